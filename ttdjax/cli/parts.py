"""This module finds real antennas and devices by name, for flags and study files alike."""

from pathlib import Path
from typing import Any

import ttdjax as tj
from ttdjax.cli.own_code import OwnCode, names_code
from ttdjax.errors import InputError
from ttdjax.units import parse_list, parse_quantity

# Each part, with the settings that belong to it.
_PARTS = {
    "pattern": ("polarization", "boresight", "origin"),
    "coupling": ("feed",),
    "phase_shifter": (),
    "ttd": (),
}
PART_SETTINGS = tuple(name for part, own in _PARTS.items() for name in (part, *own))


def part_fields(settings: dict[str, Any], code: OwnCode, folder: Path = Path()) -> dict[str, Any]:
    """Take `PART_SETTINGS` out of `settings`, and return the `System` fields that they give."""
    if "ttd" in settings and "t_max" in settings:
        raise InputError("The ttd's own delays set its range. Leave out t_max.")
    fields = {}
    for part, own in _PARTS.items():
        options = {name: settings.pop(name).strip().lower() for name in own if name in settings}
        if (text := settings.pop(part, None)) is None:
            if options:
                raise InputError(f"{next(iter(options))} belongs to a {part}. Give that too.")
        elif names_code(text):
            fields[part] = code.load(text, part)[1]
        else:
            fields[part] = _built_in(part, text, options) or _read(part, text, options, folder)
    return fields


def _built_in(part: str, text: str, options: dict[str, str]) -> object:
    name, _, rest = text.strip().lower().partition(":")
    if part == "pattern" and name in ("cosine", "tr38901"):
        if options:
            raise InputError(f"{next(iter(options))} belongs to a pattern's file. Leave it out.")
        exponent = parse_quantity("The cosine's exponent", rest or 1, "number")
        return tj.patterns.Cosine(exponent) if name == "cosine" else tj.patterns.TR38901()
    if part in ("phase_shifter", "ttd") and name in ("lines", "none"):
        return tj.Device.lines(parse_list(part, rest, "time") if name == "lines" else [0.0])
    return None


def _read(part: str, text: str, options: dict[str, str], folder: Path) -> object:
    names = [text] if (folder / text).exists() else text.split(",")
    paths = [folder / Path(name.strip()).expanduser() for name in names]
    if part == "coupling":
        return tj.io.read_coupling(folder / Path(text).expanduser(), **options)
    if part != "pattern":
        return tj.io.read_device(paths)
    if not paths[0].exists():
        raise InputError(
            f"{paths[0]} does not exist. Give a file, tr38901, or one like cosine:1.5."
        )
    return tj.io.read_pattern(paths if len(paths) > 1 else paths[0], **options)
