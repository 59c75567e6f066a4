"""Real antennas and devices by name, for both flags and study files."""

import re
from pathlib import Path
from typing import Any

import ttdjax as tj
from ttdjax.cli.output import tell
from ttdjax.cli.own_code import OwnCode, names_code
from ttdjax.errors import InputError
from ttdjax.units import parse_list, parse_quantity

# Each part, with the settings that belong to it.
_PARTS = {
    "pattern": ("polarization", "boresight", "origin", "pattern_columns"),
    "coupling": ("feed", "realized"),
    "phase_shifter": ("phase_shifter_columns",),
    "ttd": ("ttd_columns",),
}
PART_SETTINGS = tuple(name for part, own in _PARTS.items() for name in (part, *own))


def part_fields(settings: dict[str, Any], code: OwnCode, folder: Path = Path()) -> dict[str, Any]:
    """Take `PART_SETTINGS` and `pattern_power` out of `settings`; return `System`'s fields."""
    if "ttd" in settings and "t_max" in settings:
        raise InputError("The ttd's own delays set its range. Leave out t_max.")
    fields, is_unsaid = {}, "realized" not in settings
    for part, own in _PARTS.items():
        options = {name: settings.pop(name) for name in own if name in settings}
        options = {k: x.strip().lower() if isinstance(x, str) else x for k, x in options.items()}
        if part == "pattern" and "pattern_power" in settings:
            options["pattern_power"] = settings.pop("pattern_power")
        if (text := settings.pop(part, None)) is None:
            if options:
                raise InputError(f"{next(iter(options))} belongs to a {part}. Give that too.")
        elif names_code(text):
            fields[part] = code.load(text, part)[1]
        else:
            fields[part] = _built_in(part, text, options) or _read(part, text, options, folder)
    if is_unsaid and "coupling" in fields and isinstance(fields.get("pattern"), tj.patterns.Table):
        tell(
            "Note: if the pattern is a realised one, give --realized, or its mismatch counts twice."
        )
    return fields


def _built_in(part: str, text: str, options: dict[str, Any]) -> object:
    name, _, rest = text.strip().lower().partition(":")
    if part == "pattern" and name in ("cosine", "tr38901"):
        if options:
            raise InputError(f"{next(iter(options))} belongs to a pattern's file. Leave it out.")
        exponent = parse_quantity("The cosine's exponent", rest or 1, "number")
        return tj.patterns.Cosine(exponent) if name == "cosine" else tj.patterns.TR38901()
    if part in ("phase_shifter", "ttd") and name in ("lines", "none"):
        if options:
            raise InputError(f"{next(iter(options))} belongs to a table. Leave it out.")
        return tj.Device.lines(parse_list(part, rest, "time") if name == "lines" else [0.0])
    return None


def _read(part: str, text: str, options: dict[str, Any], folder: Path) -> object:
    names = [text] if (folder / text).exists() else text.split(",")
    paths = [folder / Path(name.strip()).expanduser() for name in names]
    if part == "coupling":
        return tj.io.read_coupling(folder / Path(text).expanduser(), **options)
    if part == "pattern" and not paths[0].exists():
        raise InputError(
            f"{paths[0]} does not exist. Give a file, tr38901, or one like cosine:1.5."
        )
    given: dict[str, Any] = {name.removeprefix(f"{part}_"): x for name, x in options.items()}
    flag = f"--{part.replace('_', '-')}-columns"
    if "columns" in given:
        given["columns"] = _renamings(flag, given["columns"])
    if "power" in given:
        given["power"] = parse_quantity("pattern_power", given["power"], "power")
    try:
        if part != "pattern":
            return tj.io.read_device(paths, **given)
        return tj.io.read_pattern(paths if len(paths) > 1 else paths[0], **given)
    except InputError as error:  # The table reader suggests --column, which is for path tables.
        raise InputError(str(error).replace('--column "', f'{flag} "')) from None


def _renamings(flag: str, text: str) -> dict[str, str]:
    """Split `theirs=ours,theirs=ours`. The file's column names may hold commas; ours never do."""
    pair = r"(.+?)=([^=,']+)(?:,|$)"
    if re.sub(pair, "", text) or not text:
        raise InputError(f'{flag} {text!r} must be like "pan=azimuth_deg,2=gain_dbi".')
    return dict(re.findall(pair, text))
