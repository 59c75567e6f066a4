"""The reader of a table with a row for each path. Tools differ only in their column names."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ttdjax.errors import InputError, require_choice
from ttdjax.io.tables.headers import HOW_TO_MAP, IGNORE, match_headers, recognize, renamed, squeezed
from ttdjax.io.tables.numbered import families_of, stacked
from ttdjax.io.tables.table import ColumnTable, Sheet
from ttdjax.io.tables.variables import channel_matrix_in, flattened
from ttdjax.io.tracers.columns import DECIBELS, SCHEMA, STRENGTHS, looks_like
from ttdjax.io.tracers.keys import Key, key_of, question, refuse_hidden_keys
from ttdjax.io.tracers.source import Rays, Source, as_carrier, choose, option
from ttdjax.units import UNITS, format_quantity, unit_factor

NAME = "a path table (text, .xlsx, .mat or .npz)"
_UNIT_OPTIONS = {"angle_unit": UNITS["angle"], "delay_unit": UNITS["time"], "power_unit": DECIBELS}
OPTIONS = ("transmitter", "time_step", "columns", "transmit_power", "vertical", *_UNIT_OPTIONS)
OPTIONS += ("azimuth", "one_user")

_OF_THE_LINK = ("user", "transmitter", "time_step", "carrier", "transmit_power")
# The row and column of a MATLAB cell of links give the transmitter and the user.
_LINKS = {"cellrow": "transmitter", "cellcolumn": "user"}
_DEPARTURES = ("aod_azimuth", "psi")
_EXAMPLES = {"angle": "aod_elevation_deg", "power": "power_db"}


class PathTable(NamedTuple):
    """A table, a mask of its chosen rows, and their users. If `user` is `None`, each row is one."""

    table: ColumnTable
    rows: np.ndarray
    user: Key | None
    notes: list[str]


def claims(source: Source) -> bool:
    return source.sheet is not None


def read(source: Source) -> Rays:
    return rays_of(source, load(source))


def load(
    source: Source,
    names: Mapping[str, str] | None = None,
    sheet: Sheet | None = None,
    is_one_link: bool = False,
) -> PathTable:
    """Read the table. `names` maps the start of a tool's squeezed header to our column name."""
    sheet = sheet or source.sheet
    assert sheet is not None
    columns = source.columns or {}
    if names is None:
        sheet, columns = _with_a_row_for_each_path(sheet, columns)
    ours = {
        position: meaning
        for position, name in enumerate(sheet.names)
        for start, meaning in (names or _LINKS).items()
        if squeezed(name).startswith(start)
    }
    ours |= renamed(sheet.names, columns)
    known, others = match_headers(SCHEMA, sheet.names, ours)
    fields = {header.field for header in known}
    doubtful = {x: kind for x in others if (kind := looks_like(x.text, fields))}
    for header, kind in doubtful.items():
        if kind in _EXAMPLES:
            raise InputError(question(header, kind, _EXAMPLES[kind]))
    unused = [f"Columns not used: {', '.join(repr(x.text) for x in others)}."] if others else []
    if ("aod_azimuth" in fields) == ("psi" in fields):
        raise InputError(
            channel_matrix_in(flattened(source.arrays))
            or "It needs one column of departures, aod_azimuth_deg or psi. Name it so, or give "
            + " ".join([f"{HOW_TO_MAP.format('its name', 'aod_azimuth_deg')}.", *unused])
        )
    table = ColumnTable.of(sheet, SCHEMA, known, *doubtful)
    rows, notes = np.ones(len(table.columns[known[0].field]), bool), [*table.cells.notes, *unused]
    if "cell row" in sheet.names:
        notes.append(
            "The cell's rows are taken for transmitters, and its columns for users. Both count "
            "from 0, so MATLAB's row 2 is transmitter 1."
        )
    keys = {
        name: key_of(table, [header for header in known if header.field == name], notes)
        for name in sorted(fields)
        if SCHEMA[name].is_label
    }
    rows &= _at_one_carrier(table, source.carrier, notes)
    for name in ("transmitter", "time_step"):
        labels, index = keys.get(name, Key(np.zeros(1, int), np.zeros(len(rows), int)))
        present = np.unique(index[rows])
        rows &= index == present[choose(source, name, labels[present].tolist(), notes)]
    groups = np.zeros(len(rows), int) if is_one_link or source.one_user else table.cells.groups
    if source.one_user and "user" in keys:
        raise InputError(
            f"Column {table.headers['user'].text!r} names users. Leave out {option('one_user')}."
        )
    user = keys.get("user", None if groups is None else Key(np.arange(groups[-1] + 1), groups))
    refuse_hidden_keys(table, doubtful, rows, user)
    if user is None and rows.sum() > 1 and fields & {"delay", *STRENGTHS}:
        notes.append(
            f"No column names a user, so each of the {rows.sum():,} rows is one. If they are the "
            f"paths of one link, give {option('one_user')}."
        )
    return PathTable(table, rows, user, notes)


def _with_a_row_for_each_path(
    sheet: Sheet, columns: Mapping[str, str]
) -> tuple[Sheet, Mapping[str, str]]:
    """Stack the numbered columns if the departure angles are among them.

    `columns` may name a family of numbered columns by its stem or by any of its members.
    """
    given = {squeezed(theirs): ours for theirs, ours in columns.items()}
    families, meanings, fields = {}, {}, set()
    for stem, members in families_of(sheet.names).items():
        spellings = [stem, *(sheet.names[position] for position in members.values())]
        said = {given[x] for x in map(squeezed, spellings) if x in given}
        header = recognize(SCHEMA, min(said, default=stem))
        is_of_paths = said or looks_like(stem, ()) in _EXAMPLES
        if len(said) < 2 and (header.field not in _OF_THE_LINK if header else is_of_paths):
            families[stem] = members
            meanings |= {stem: min(said)} if said else {}
            fields |= {header.field} if header else set()
    if fields.isdisjoint(_DEPARTURES):
        return sheet, columns
    taken = {squeezed(sheet.names[x]) for members in families.values() for x in members.values()}
    others = {theirs: ours for theirs, ours in columns.items() if squeezed(theirs) not in taken}
    return stacked(sheet, families), others | meanings


def rays_of(source: Source, loaded: PathTable) -> Rays:
    """Return the paths in the chosen rows, in SI."""
    table, rows, user, notes = loaded
    real = _real_rows(table, rows)
    fields = {x: _in_si(table, x, real, source) for x in table.columns if x not in _OF_THE_LINK}
    for end in ("aod", "aoa"):
        fields |= _zenith(table, fields, end, source.vertical, real)
    if source.azimuth == "compass":
        bearings = {name: x for name, x in fields.items() if name.endswith("azimuth")}
        fields |= {name: (np.pi / 2 - x) % (2 * np.pi) for name, x in bearings.items()}
    if "psi" in fields:
        within = abs(fields["psi"]) <= 1
        table.require("psi", ~real | within, "is outside [-1, 1]. psi is sin(AoD)")
    if "delay" in fields:
        plausible = (fields["delay"] >= 0) & (fields["delay"] < 0.1)
        table.require("delay", ~real | plausible, "is negative or above 0.1 s. Check its unit")
    fields |= _strength(source, table, fields, real, notes)

    if not real[rows].all():
        notes.append(f"Rows without a path: {np.sum(rows & ~real)}.")
    if "aoa_azimuth" in fields and ("aod_zenith" in fields) != ("aoa_zenith" in fields):
        notes.append("Only one end has a zenith or elevation; the other is on the horizon.")
    labels, index = user or Key(np.arange(rows.sum()), np.cumsum(rows) - 1)
    present = np.unique(index[rows])
    kept = {name: values[real] for name, values in fields.items()}
    own = np.searchsorted(present, index[real])
    return Rays(labels[present], own, kept, _carrier(table, real), notes=tuple(notes))


def _real_rows(table: ColumnTable, rows: np.ndarray) -> np.ndarray:
    """Flag the rows that hold a path. Skip blank rows and zero power; refuse half-filled rows."""
    values = {name: x for name, x in table.columns.items() if name not in _OF_THE_LINK}
    real = rows & ~np.all([np.isnan(x) for x in values.values()], axis=0)
    nothing = {"power": -np.inf, "path_loss": np.inf, "linear_power": 0, "amplitude": 0}
    for name in values.keys() & nothing.keys():
        real &= values[name] != nothing[name]
    # Grouped tables may be padded with zeros, or with zeros and NaN.
    if table.cells.groups is not None and values.keys() & STRENGTHS:
        real &= np.any([np.nan_to_num(x) != 0 for x in values.values()], axis=0)
    for name, column in values.items():
        problem = "stands in a path. Fill it in, or blank the whole path"
        table.require(name, ~real | np.isfinite(column), problem)
    return real


def _in_si(table: ColumnTable, name: str, real: np.ndarray, source: Source) -> np.ndarray:
    header, values = table.headers[name], table.columns[name]
    kind = next((key for key, known in _UNIT_OPTIONS.items() if known is SCHEMA[name].units), None)
    if kind is None:
        return values * (header.unit or 1)
    known, given = _UNIT_OPTIONS[kind], getattr(source, kind)
    unit = header.unit if given is None else unit_factor(known, given)
    if unit is None:
        require_choice(kind, given or next(iter(known)), known)
        raise InputError(
            f"Column {header.text!r} has no unit. Add it to the header, or give {option(kind)}: "
            f"one of {', '.join(known)}."
        )
    # The phase may have another unit than the angles, so its header wins without an error.
    if (
        header.unit is not None
        and header.unit != unit
        and name.startswith(("ao", "delay", "power"))
    ):
        raise InputError(f"Column {header.text!r} conflicts with {option(kind, given)}. Drop that.")
    unit = unit if header.unit is None else header.unit
    if name.startswith("ao"):
        within = abs(values * unit) <= 2 * np.pi + 1e-4
        table.require(name, ~real | within, "is more than a turn. Check its unit")
    return values + unit if kind == "power_unit" else values * unit


def _strength(
    source: Source,
    table: ColumnTable,
    fields: dict[str, np.ndarray],
    real: np.ndarray,
    notes: list[str],
) -> dict[str, np.ndarray]:
    """Return the amplitude, from the first of the columns that can give it."""
    if ("gain_real" in fields) != ("gain_imag" in fields):
        raise InputError("It has one of gain_real and gain_imag. Add the other.")
    name, *others = [name for name in STRENGTHS if name in fields] or [None]
    if name is None:
        return {}
    if others:
        notes.append(f"Powers are from {table.headers[name].text!r}, and from no other column.")
    values = np.where(real, fields[name], 1)
    if name == "gain_real":
        gains = values + 1j * fields["gain_imag"]
        return {"amplitude": abs(gains), "phase": np.angle(gains)}
    if name in ("power", "path_loss"):
        table.require(name, abs(values) < 600, "is beyond 600 dB. Check its unit")
    if name != "power":
        problem = "is negative. If the column is a gain in dB, say so: "
        mend = HOW_TO_MAP.format(table.headers[name].text, "power_db")
        table.require(name, values >= 0, problem + mend)
    if name in ("path_loss", "amplitude"):
        return {"amplitude": values if name == "amplitude" else 10 ** (-values / 20)}
    amplitude = 10 ** (values / 20) if name == "power" else values**0.5
    unit = f"{table.headers[name].text} {source.power_unit or ''}"
    is_gain = name == "power" and squeezed(unit).endswith("db")
    if "transmit_power" in table.columns and not is_gain:
        sent = _in_si(table, "transmit_power", real, source)
        table.require("transmit_power", ~real | (abs(sent) < 600), "is no power. Fill it in")
        return {"amplitude": amplitude / 10 ** (np.where(real, sent, 0) / 20)}
    return {"amplitude": amplitude / (source.transmit_power or 1) ** 0.5}


def _zenith(
    table: ColumnTable,
    fields: dict[str, np.ndarray],
    end: str,
    vertical: str | None,
    real: np.ndarray,
) -> dict[str, np.ndarray]:
    names = [name for name in (f"{end}_zenith", f"{end}_elevation", f"{end}_el") if name in fields]
    if not names:
        return {}
    texts = [table.headers[name].text for name in names]
    if len(names) > 1:
        raise InputError(
            f"Columns {texts[0]!r} and {texts[1]!r} give the same angle. Leave one out with "
            f"{HOW_TO_MAP.format(texts[1], IGNORE)}."
        )
    kind = names[0].removeprefix(f"{end}_")
    if kind == "el" and vertical is None:
        raise InputError(
            f"Column {texts[0]!r} may count from the zenith or from the horizon. Give --vertical "
            f"zenith or {option('vertical', 'elevation')}."
        )
    if kind != "el" and vertical not in (None, kind):
        raise InputError(
            f"Column {texts[0]!r} conflicts with --vertical {vertical}. Drop the flag, or give "
            f"{HOW_TO_MAP.format(texts[0], f'{end}_{vertical}_deg')}."
        )
    zenith = fields[names[0]]
    if (vertical or kind) == "elevation":
        # Some tools give every angle from 0 to 360 degrees, so that 357 is 3 below the horizon.
        zenith = np.pi / 2 - np.where(zenith > np.pi, zenith - 2 * np.pi, zenith)
    problem = f"is no {vertical or kind}. In degrees, zenith is 0 to 180 and elevation -90 to 90"
    table.require(names[0], ~real | (abs(zenith - np.pi / 2) <= np.pi / 2 + 1e-4), problem)
    return {f"{end}_zenith": zenith}


def _carriers(table: ColumnTable) -> np.ndarray:
    """Return each row's carrier in Hz. Values of 1e7 or more need no unit: they must be Hz."""
    header, values = table.headers["carrier"], table.columns["carrier"]
    if header.unit is None and np.any(values < 1e7):
        raise InputError(
            f"Column {header.text!r} has no unit. Give "
            f"{HOW_TO_MAP.format(header.text, 'carrier_ghz')} or carrier_hz, or {IGNORE} it."
        )
    return values * (header.unit or 1)


def _at_one_carrier(
    table: ColumnTable, wanted: float | None, notes: list[str]
) -> np.ndarray | bool:
    """Choose the rows of the `wanted` carrier, where the table has several."""
    values = _carriers(table) if "carrier" in table.columns else np.zeros(0)
    if len(found := np.unique(values[values > 0])) < 2:
        return True
    rows = np.isclose(values, wanted or 0, rtol=1e-6) & (values > 0)
    if not rows.any():
        listed = ", ".join(format_quantity(x, "frequency", 7) for x in found[:12])
        raise InputError(
            f"It holds several carriers: {listed}. Choose one with {option('carrier')}."
        )
    notes.append(f"Rows at other carriers are left out: {np.sum(~rows):,}.")
    return rows


def _carrier(table: ColumnTable, real: np.ndarray) -> float | None:
    if "carrier" not in table.columns or not real.any():
        return None
    values = _carriers(table)
    first = values[np.argmax(real)]
    problem = "is not the first row's. Give each path its carrier"
    table.require("carrier", ~real | np.isclose(values, first, rtol=2e-6), problem)
    return as_carrier(first)
