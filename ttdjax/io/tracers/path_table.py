"""A table with a row for each path."""

from pathlib import Path

import numpy as np

from ttdjax.errors import InputError, require_choice
from ttdjax.io.tables.headers import Field, Schema
from ttdjax.io.tables.table import Table, read_table
from ttdjax.model.paths import Paths, collect_paths
from ttdjax.units import UNITS, unit_factor

# What to add for dB relative to a transmitter of 1 W.
_DECIBELS = {"dB": 0.0, "dBW": 0.0, "dBm": -30.0}
_OPTIONS = {"angle_unit": UNITS["angle"], "delay_unit": UNITS["time"], "power_unit": _DECIBELS}
_VERTICALS = ("zenith", "elevation")


def _angle(*names: str) -> Field:
    return Field(names, UNITS["angle"])


_SCHEMA: Schema = {
    "user": Field(
        ("user", "userid", "userindex", "ue", "ueid", "rx", "rxid", "receiver"), is_label=True
    ),
    "aod_azimuth": _angle("aodazimuth", "aodaz", "aodphi", "azimuth", "az", "aod", "angle", "phit"),
    "aod_zenith": _angle("aodzenith", "zenith", "zod", "thetat"),
    "aod_elevation": _angle("aodelevation", "elevation"),
    # Tools disagree on whether these count from the horizon or from the zenith.
    "aod_el": _angle("aodel", "aodtheta", "el", "theta", "eod"),
    "aoa_azimuth": _angle("aoaazimuth", "aoaaz", "aoaphi", "aoa", "phir"),
    "aoa_zenith": _angle("aoazenith", "zoa", "thetar"),
    "aoa_elevation": _angle("aoaelevation"),
    "aoa_el": _angle("aoael", "aoatheta", "eoa"),
    "psi": Field(("psi",)),
    "delay": Field(("delay", "tau", "toa"), UNITS["time"]),
    "power": Field(("power", "pathgain", "gain"), _DECIBELS),
    "phase": _angle("phase"),
    "carrier": Field(("carrier", "frequency"), UNITS["frequency"]),
}


def read_path_table(path: Path, units: dict[str, str | None], vertical: str | None) -> Paths:
    """Read the table. `units` holds, by option name, those for columns whose header has none."""
    if vertical is not None:
        require_choice("vertical", vertical, _VERTICALS)
    table = read_table(path, _SCHEMA)
    if ("aod_azimuth" in table.columns) == ("psi" in table.columns):
        raise InputError(
            " ".join(["It needs one column of departures: aod_azimuth_deg or psi.", *table.notes])
        )
    real = _real_rows(table)
    fields = {
        name: _in_si(table, name, real, units)
        for name in table.columns
        if name not in ("user", "carrier")
    }
    for end in ("aod", "aoa"):
        fields |= _zenith(table, fields, end, vertical, real)
    if "psi" in fields:
        table.require(
            "psi", ~real | (abs(fields["psi"]) <= 1), "is outside [-1, 1]. psi is sin(AoD)"
        )
    if "delay" in fields:
        plausible = (fields["delay"] >= 0) & (fields["delay"] < 0.1)
        table.require("delay", ~real | plausible, "is negative or above 0.1 s. Check its unit")
    if "power" in fields:
        table.require(
            "power", ~real | (abs(fields["power"]) < 600), "is beyond 600 dB. Check its unit"
        )
        fields["amplitude"] = 10 ** (np.where(real, fields.pop("power"), 0) / 20)

    labels, user = _users(table, len(real))
    notes = table.notes + (() if real.all() else (f"Rows without a path: {np.sum(~real)}.",))
    if "aoa_azimuth" in fields and ("aod_zenith" in fields) != ("aoa_zenith" in fields):
        notes += ("Only one end has a zenith or elevation; the other is on the horizon.",)
    fields = {name: values[real] for name, values in fields.items()}
    return collect_paths(labels, user[real], fields, _carrier(table, real), notes)


def _real_rows(table: Table) -> np.ndarray:
    """A row of blanks or NaN, or of no power, says that there is no path. Half a row is damage."""
    values = {name: x for name, x in table.columns.items() if name not in ("user", "carrier")}
    real = ~np.all([np.isnan(x) for x in values.values()], axis=0)
    if "power" in values:
        real &= ~np.isneginf(values["power"])
    for name, column in values.items():
        table.require(
            name,
            ~real | np.isfinite(column),
            "stands in a path. Fill it in, or blank the whole path",
        )
    return real


def _in_si(table: Table, name: str, real: np.ndarray, units: dict[str, str | None]) -> np.ndarray:
    header, values = table.headers[name], table.columns[name]
    option = next((key for key, known in _OPTIONS.items() if known is _SCHEMA[name].units), None)
    if option is None:
        return values
    known, given, flag = _OPTIONS[option], units[option], "--" + option.replace("_", "-")
    unit = header.unit if given is None else unit_factor(known, given)
    if unit is None:
        require_choice(option, given or next(iter(known)), known)
        raise InputError(
            f"Column {header.text!r} has no unit. Add it to the header, or give {flag} "
            f"({option}= in Python): one of {', '.join(known)}."
        )
    # A phase may be in other units than the angles, so there its header simply wins.
    if header.unit is not None and header.unit != unit and name != "phase":
        raise InputError(f"Column {header.text!r} conflicts with {flag} {given}. Drop the flag.")
    unit = unit if header.unit is None else header.unit
    if option == "angle_unit" and name != "phase":
        table.require(
            name,
            ~real | (abs(values * unit) <= 2 * np.pi + 1e-4),
            "is more than a turn. Check its unit",
        )
    return values + unit if option == "power_unit" else values * unit


def _zenith(
    table: Table, fields: dict[str, np.ndarray], end: str, vertical: str | None, real: np.ndarray
) -> dict[str, np.ndarray]:
    names = [name for name in (f"{end}_zenith", f"{end}_elevation", f"{end}_el") if name in fields]
    if not names:
        return {}
    texts = [repr(table.headers[name].text) for name in names]
    if len(names) > 1:
        raise InputError(f"Columns {' and '.join(texts)} give the same angle. Remove one.")
    kind = names[0].removeprefix(f"{end}_")
    if kind == "el" and vertical is None:
        raise InputError(
            f"Column {texts[0]} may count from the zenith or from the horizon. Give --vertical "
            "zenith or --vertical elevation (vertical= in Python)."
        )
    if kind != "el" and vertical not in (None, kind):
        raise InputError(
            f"Column {texts[0]} conflicts with --vertical {vertical}. Drop the flag, or rename it."
        )
    zenith = fields[names[0]] if (vertical or kind) == "zenith" else np.pi / 2 - fields[names[0]]
    problem = f"is no {vertical or kind}. In degrees, zenith is 0 to 180 and elevation -90 to 90"
    table.require(names[0], ~real | (abs(zenith - np.pi / 2) <= np.pi / 2 + 1e-4), problem)
    return {f"{end}_zenith": zenith}


def _users(table: Table, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Labels and each row's index into them. Without a user column, each row is a user."""
    if "user" not in table.columns:
        return np.arange(n_rows), np.arange(n_rows)
    column = table.columns["user"]
    named = np.isfinite(column) if column.dtype.kind == "f" else (column != "") & (column != "NaN")
    table.require("user", named, "names no user. Repeat the user on each of its rows")
    try:
        # As numbers, 1 and 1.0 are one user and 10 follows 9; long IDs would lose digits.
        numbers = (
            np.char.replace(column, ",", ".") if column.dtype.kind == "U" else column
        ).astype(float)
        if np.all((abs(numbers) < 2**53) & (numbers == np.round(numbers))):
            column = numbers.astype(np.int64)
    except ValueError:
        pass
    return np.unique(column, return_inverse=True)


def _carrier(table: Table, real: np.ndarray) -> float | None:
    if "carrier" not in table.columns or not real.any():
        return None
    header, values = table.headers["carrier"], table.columns["carrier"]
    if header.unit is None:
        raise InputError(f"Column {header.text!r} has no unit. Name it carrier_ghz or carrier_hz.")
    first = values[np.argmax(real)]
    table.require(
        "carrier", ~real | (values == first), "is not the first row's. A table has one carrier"
    )
    return float(first * header.unit)
