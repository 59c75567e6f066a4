"""Patterns in a table with a row for each direction, or in the matrix of a measured cut."""

import re
from collections.abc import Mapping

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.hardware.far_field import (
    DIPOLE_DBI,
    VOLTS_OF_ISOTROPIC,
    FarField,
    of_rows,
    shared_out,
    warn_not_realized,
)
from ttdjax.io.hardware.grids import Line, column, lines_of, matrix_of, starts_with_number
from ttdjax.io.hardware.pattern_columns import ANGLES, SIZES, level_unit, pattern_columns
from ttdjax.io.tables.headers import HOW_TO_MAP, Header, squeezed
from ttdjax.io.tables.numbers import is_number
from ttdjax.io.tables.sheets import Content
from ttdjax.io.tables.table import ColumnTable
from ttdjax.units import UNITS, unit_factor

_POLARIZED = ("theta_", "phi_")
_VOLTS = {"volt": 1.0, "millivolt": 1e-3}


def read_pattern_table(content: Content, columns: Mapping[str, str]) -> FarField:
    """Read a table of angles and gains, or else a matrix with a column for each frequency."""
    table, unused = pattern_columns(content, columns)
    if table is not None:
        found = _of_table(_without_blank_rows(table))
        if unused:
            warn(f"Columns of the pattern that are not used: {unused}.")
        return found
    if not columns and isinstance(content, str) and (cut := _of_matrix(content)) is not None:
        return cut
    raise InputError(
        "It is no pattern of a known format. A table needs a header like: azimuth_deg, "
        "zenith_deg, frequency_ghz, gain_dbi, phase_deg. Or name its columns, by their headers "
        f"or their numbers: {HOW_TO_MAP.format('1=azimuth_deg,2', 'gain_dbi')}."
        + f" Unknown are: {unused}."
        * bool(unused)
    )


def _size(table: ColumnTable, prefix: str) -> str | None:
    """Return the column that gives the magnitude of the total field, or of one polarisation."""
    if {f"{prefix}real", f"{prefix}imaginary"} <= table.headers.keys():
        return f"{prefix}real"
    return next((prefix + name for name in SIZES if prefix + name in table.headers), None)


def _without_blank_rows(table: ColumnTable) -> ColumnTable:
    values = [x for name, x in table.columns.items() if name not in (*ANGLES, "frequency")]
    kept = np.flatnonzero(~np.isnan(values).all(axis=0))
    if len(kept) in (0, len(values[0])):
        return table
    warn(f"Rows of the pattern that have no value, and are left out: {len(values[0]) - len(kept)}.")
    cells = table.cells._replace(place=lambda row, x: table.cells.place(int(kept[row]), x))
    return ColumnTable(table.headers, {name: x[kept] for name, x in table.columns.items()}, cells)


def _of_table(table: ColumnTable) -> FarField:
    has = table.headers.keys()
    if "azimuth" not in has:
        theirs = next(table.headers[name].text for name in ANGLES if name in has)
        raise InputError(
            "It has no column phi or azimuth. For a cut along the array, name it azimuth: "
            f"{HOW_TO_MAP.format(theirs, 'azimuth_deg')}."
        )
    angles = _degrees(table)
    theta = angles.get("zenith", 90 - angles.get("elevation", 0 * angles["azimuth"]))
    band = None
    if "frequency" in has:
        is_hertz = table.columns["frequency"].min() >= 1e7  # Such large numbers must be Hz.
        band = column(table, "frequency", None if is_hertz else "frequency_ghz")
    parts, scale = _parts(table)
    found = of_rows(parts, angles["azimuth"], theta.round(6), band)
    # A table of elevations implies that the antenna faces +x, on the horizon.
    boresight = "x" if "elevation" in has and found.theta is not None else None
    return found._replace(boresight=boresight, is_volts=level_unit(scale) in _VOLTS)


def _degrees(table: ColumnTable) -> dict[str, np.ndarray]:
    """Return the angles in degrees. Angles without a unit are accepted only if some exceed 7."""
    names = [name for name in ANGLES if name in table.headers]
    bare = {name: column(table, name) for name in names if table.headers[name].unit is None}
    is_degrees = any(abs(x).max() > 7 for x in bare.values())
    return {
        name: bare[name]
        if is_degrees and name in bare
        else np.rad2deg(column(table, name, f"{name}_deg"))
        for name in names
    }


def _parts(table: ColumnTable) -> tuple[dict[str, np.ndarray], Header]:
    """Return the fields, and the column that sets their scale."""
    total = _size(table, "")
    sizes = {prefix: name for prefix in _POLARIZED if (name := _size(table, prefix))}
    has_phases = all(table.headers.keys() & {f"{x}phase", f"{x}imaginary"} for x in _POLARIZED)
    scale = table.headers[total or next(iter(sizes.values()))]
    if scale.field == "directivity" or (not total and "dir" in scale.text.lower()):
        warn_not_realized("directivity")
    elif scale.field == "ieee_gain" or (
        scale.field.endswith("_gain") and "reali" not in scale.text.lower()
    ):
        warn_not_realized("gain")
    elif not scale.field.endswith("gain") and (level_unit(scale) or "").startswith("dB"):
        warn(f"The pattern's column {scale.text!r} is taken for the realised gain in dBi.")
    if len(sizes) == 2 and has_phases:
        fields = [_field(table, prefix, name) for prefix, name in sizes.items()]
        if total:
            return shared_out(abs(_amplitudes(table, total)), *fields), scale
        return {"theta": fields[0], "phi": fields[1]}, scale
    if total:
        return {"total": _field(table, "", total)}, scale
    fields = [_field(table, prefix, name) for prefix, name in sizes.items()]
    texts = " and ".join(repr(table.headers[name].text) for name in sizes.values())
    warn(f"The pattern has no total gain, so the power of {texts} is taken for it.")
    return {"total": np.hypot(*map(abs, fields)) if len(fields) == 2 else fields[0]}, scale


def _field(table: ColumnTable, prefix: str, size: str) -> np.ndarray:
    values = _amplitudes(table, size)
    if size == f"{prefix}real" and f"{prefix}imaginary" in table.headers:
        return values + 1j * _amplitudes(table, f"{prefix}imaginary")
    if f"{prefix}phase" in table.headers:
        return values * np.exp(1j * column(table, f"{prefix}phase", f"{prefix}phase_deg"))
    return values


def _amplitudes(table: ColumnTable, name: str) -> np.ndarray:
    """Return a column as fields whose squares are gains. Volts are taken to be for 1 W."""
    header, values = table.headers[name], table.columns[name]
    unit, mend = level_unit(header) or "", HOW_TO_MAP.format(header.text, "gain_dbi")
    is_field = name.endswith(("field", "real", "imaginary"))
    if not unit and not is_field:
        raise InputError(f"The column {header.text!r} has no unit. Name it gain_dbi: {mend}.")
    if not unit and name.endswith("field") and _is_in_decibels(header, values):
        unit = "dBi"
    table.require(name, values < np.inf, "cannot stand here. Give a number")
    if unit.startswith("dB"):
        # Keep the + 1 - 1: checkpoints hold a digest of the table, which depends on its rounding.
        return 10 ** ((values + (1 + DIPOLE_DBI * (unit == "dBd")) - 1) / 20)
    table.require(name, values > -np.inf, "cannot stand here. Give a finite number")
    if unit in _VOLTS:
        return values * _VOLTS[unit] / VOLTS_OF_ISOTROPIC
    if is_field:
        return values
    table.require(name, values >= 0, f"is negative. If it is in dB, name the column so: {mend}")
    return values**0.5


def _is_in_decibels(header: Header, values: np.ndarray) -> bool:
    """Tell whether a column without a unit is in dB, from its negative values.

    A linear magnitude is never negative. A linear field can be, but only in its small side lobes.
    """
    if not (lowest := values.min()) < 0:
        return False
    is_decibels = "mag" in squeezed(header.text) or -lowest > max(3, values.max() / 2)
    if is_decibels or "field" not in squeezed(header.text):
        taken, other = ("gains in dBi", "real") if is_decibels else ("a linear field", "gain_dbi")
        warn(
            f"The pattern's column {header.text!r} has no unit and goes down to {lowest:g}, and is "
            f"taken as {taken}. Else name it {other}."
        )
    return bool(is_decibels)


def _of_matrix(text: str) -> FarField | None:
    """Read gains in dB below a row of frequencies. Each row starts with its angle in degrees."""
    lines = lines_of(text)
    data = [line for line in lines if starts_with_number(line) and len(line[1]) > 1]
    if len(data) < 3:
        return None
    count = len(data[-1][1]) - 1
    if _has_corner_cell(data[:3], count):
        data[0] = data[0][0], data[0][1][1:]
    is_heading = len(data[0][1]) == count
    above = data[0] if is_heading else ([x for x in lines if x[0] < data[0][0]] or [(0, [])])[-1]
    cells = [re.sub(r"(?i)[kmgt]?hz$", "", x) for x in above[1]]
    if len(numbers := list(filter(is_number, cells))) != count:
        return None
    header = "\n".join(text.split("\n")[: above[0]])
    stated = re.findall(r"(?i)(?<![a-z])[kmgt]?hz\b", header)
    band, rows = matrix_of([(above[0], numbers)])[0], matrix_of(data[is_heading:])
    if not stated and band.min() < 1e7:
        warn("The pattern's matrix names no unit of frequency, and is taken in GHz.")
    warn("The pattern's matrix is taken as gains in dBi, with azimuths in degrees down its side.")
    if band.min() < 1e7:
        band = band * (unit_factor(UNITS["frequency"], stated[-1] if stated else "GHz") or 1)
    band, phi = (x.ravel() for x in np.meshgrid(band, rows[:, 0]))
    return of_rows({"total": 10 ** (rows[:, 1:].ravel() / 20)}, phi, np.full(len(phi), 90.0), band)


def _has_corner_cell(lines: list[Line], count: int) -> bool:
    """Tell whether the first row holds rising frequencies, after a number that is not an angle."""
    if any(len(cells) != count + 1 or not all(map(is_number, cells)) for _, cells in lines):
        return False
    number = lambda cell: float(matrix_of([(lines[0][0], [cell.replace(",", ".")])])[0, 0])  # noqa: E731
    corner, first, second = (number(cells[0]) for _, cells in lines)
    is_rising = np.all(np.diff([0, *map(number, lines[0][1][1:])]) > 0)
    is_no_step = not np.isclose(first - corner, second - first, rtol=0.2)
    return bool(is_rising and is_no_step and (count > 1 or corner == first))
