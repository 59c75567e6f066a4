"""The reader of study files, which describe a sweep in TOML."""

import tomllib
from typing import Any

from ttdjax.errors import InputError, require_choice
from ttdjax.io.files import Location, reading, require_version
from ttdjax.io.tables.text import read_text
from ttdjax.units import ERROR_KINDS, parse_count, parse_quantity

FORMAT_VERSION = 4

# Each key maps to a kind of quantity, or to the type of a plain value.
_SYSTEM: dict[str, Any] = {
    "n_antennas": int,
    "n_ttd": int,
    "t_max": "time",
    "carrier": "frequency",
    "bandwidth": "frequency",
    "n_subcarriers": int,
    "phase_bits": int,
    "delay_step": "time",
    "wiring": str,
    "device_db": "level",
    "db_per_ns": "number",
}
_FIXED: dict[str, Any] = {"n_groups": int, "group_t_max": "time", "equalize": bool}
_FILES = ("designs", "pattern", "coupling", "phase_shifter", "ttd")
_FIXED |= dict.fromkeys((*_FILES[1:], "polarization", "boresight", "origin", "feed"), str)
_FIXED |= dict.fromkeys(("pattern_columns", "phase_shifter_columns", "ttd_columns"), str)
_FIXED |= {"pattern_power": "power", "realized": bool}
_ARRAY: dict[str, Any] = {
    "rows": int,
    "subarray_rows": int,
    "spacing": "number",
    "orientation": ["angle"],
}
_SWEPT = (
    _SYSTEM
    | ERROR_KINDS
    | {
        "spacing": "number",
        "rows": int,
        "subarray_rows": int,
        "group_t_max": "time",
        "n_groups": int,
    }
)
_STUDY: dict[str, Any] = {
    "format_version": int,
    "methods": [str],
    "designs": [str],
    "objective": str,
    "rounding": str,
    "samples": int,
    "seed": int,
    "psi": ["number"],
    **ERROR_KINDS,
    "quantiles": ["number"],
    "keep_samples": bool,
    "system": _SYSTEM | _FIXED,
    "array": _ARRAY,
    "sweep": {name: [kind] for name, kind in _SWEPT.items()},
}
_MAY_BE_CONTINUOUS = ("phase_bits", "delay_step")
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u2018\u2019\u2212", "\"\"''-")


def read_study(path: Location) -> dict[str, Any]:
    """Return the file's settings under lower-case keys, with quantities in SI."""
    with reading(path, "study") as file:
        text = read_text(file)
        try:
            document = _parse(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{error}. In TOML, text and quantities take quotes, and comments a #."
            ) from None
        study = _convert("study", document, _STUDY)
        require_version(study.get("format_version", 1), FORMAT_VERSION)
        if not study.get("sweep"):
            raise InputError(
                'It has no [sweep] table. Add one, with a line like t_max = ["200ps", "320ps"].'
            )
        return study


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # A word processor may have replaced the straight quotes by curly ones.
        return tomllib.loads(text.translate(_TYPOGRAPHY))


def _convert(name: str, value: Any, kind: Any) -> Any:
    if isinstance(kind, dict):
        return _table(name, value, kind)
    if isinstance(value, list) and not isinstance(kind, list) and name in _SWEPT:
        raise InputError(f"{name} is a list. Move it under [sweep], or give one value.")
    if isinstance(kind, list):
        items = value if isinstance(value, list) else [value]
        return [_convert(name, item, kind[0]) for item in items]
    if name in _MAY_BE_CONTINUOUS and str(value).strip().lower() == "continuous":
        return None
    if kind is bool:
        if not isinstance(value, bool):
            raise InputError(f"{name} = {value!r} must be true or false, without quotes.")
        return value
    if kind is str:
        if not isinstance(value, str):
            raise InputError(f"{name} = {value!r} must be text in quotes.")
        names_file = name in _FILES or ".py" in value.lower()
        return value.strip() if names_file else value.strip().lower()
    return parse_count(name, value) if kind is int else parse_quantity(name, value, kind)


def _table(name: str, value: Any, keys: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table: put its keys under a line [{name}].")
    table = {}
    for written, item in value.items():
        key = written.strip().lower().replace("-", "_")
        if key not in keys and (key in _STUDY or key in _SYSTEM):
            home = "above the first table" if key in _STUDY else "under [system] or [sweep]"
            raise InputError(f"The key {written!r} is misplaced. Move it {home}.")
        require_choice(f"{name} key", key, keys)
        if key in table:
            raise InputError(f"The key {key!r} is given twice, in different spellings. Keep one.")
        table[key] = _convert(key, item, keys[key])
    return table
