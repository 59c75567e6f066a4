"""This module reads a pattern from a plain table, an HFSS report, or a measured cut's matrix."""

import re

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.hardware.far_field import FarField, of_rows
from ttdjax.io.hardware.grids import column, lines_of, matrix_of, starts_with_number
from ttdjax.io.tables.headers import Field, Schema, match_headers, recognize
from ttdjax.io.tables.numbers import is_number
from ttdjax.io.tables.sheets import Content, sheet_of
from ttdjax.io.tables.table import ColumnTable
from ttdjax.units import UNITS, unit_factor

# A gain's unit says what to add in dB, or that it is a plain ratio.
_LINEAR = -1.0
_GAINS = {"dBi": 1.0, "dB": 1.0, "dBd": 3.15, "lin": _LINEAR, "linear": _LINEAR}
_SCHEMA: Schema = {
    "azimuth": Field(("azimuth", "angle"), UNITS["angle"]),
    "zenith": Field(("zenith", "theta"), UNITS["angle"]),
    "elevation": Field(("elevation",), UNITS["angle"]),
    "frequency": Field(("frequency", "freq", "f"), UNITS["frequency"]),
    "gain": Field(("realized? gain total?", "realised gain total?"), _GAINS),
    "field": Field(("field", "amplitude", "magnitude")),
    "phase": Field(("phase",), UNITS["angle"]),
    "real": Field(("real", "re")),
    "imaginary": Field(("imaginary", "imag", "im")),
}


def read_pattern_table(content: Content) -> FarField:
    """Read rows of angles and gains or, failing that, a matrix with frequencies across."""
    sheet = sheet_of(content, lambda name: recognize(_SCHEMA, _plain(name)) is not None)
    known = [] if sheet is None else match_headers(_SCHEMA, list(map(_plain, sheet.names)), {})[0]
    fields = {header.field for header in known}
    if (
        sheet is None
        or not fields & {"gain", "field", "real"}
        or not fields & {"azimuth", "zenith"}
    ):
        if isinstance(content, str) and (cut := _of_matrix(content)) is not None:
            return cut
        raise InputError(
            "It is no pattern of a known format. A table needs a header like: azimuth_deg, "
            "zenith_deg, frequency_ghz, gain_dbi, phase_deg."
        )
    named = [header._replace(text=sheet.names[header.position].strip()) for header in known]
    return _of_table(ColumnTable.of(sheet, _SCHEMA, named))


def _plain(name: str) -> str:
    """Respell HFSS's headers, in which empty brackets mean a ratio, and `dB(...)` decibels."""
    name = re.sub(r"(?i)^\s*dB\((.*)\)\s*(\[\s*\])?\s*$", r"\1 dB", name)
    return re.sub(r"(?i)(gain\w*)[\s_]*\[\s*\]", r"\1 linear", name)


def _of_table(table: ColumnTable) -> FarField:
    has = table.headers.keys()

    def degrees(name: str) -> np.ndarray:
        return np.rad2deg(column(table, name, f"{name}_deg"))

    if "azimuth" not in has:
        raise InputError(
            "It has no column phi or azimuth. For a cut along the array, name it azimuth."
        )
    if "real" in has and "imaginary" in has:
        values = column(table, "real") + 1j * column(table, "imaginary")
    elif "gain" in has:
        values = _amplitudes(table)
    else:
        values = column(table, "field" if "field" in has else "real")
    if "phase" in has and not np.iscomplexobj(values):
        values = values * np.exp(1j * column(table, "phase", "phase_deg"))
    theta = 90 - degrees("elevation") if "elevation" in has else np.full(len(values), 90.0)
    theta = degrees("zenith") if "zenith" in has else theta
    band = column(table, "frequency", "frequency_ghz") if "frequency" in has else None
    found = of_rows({"total": values}, degrees("azimuth"), theta.round(6), band)
    # An elevation counts from a horizon, on which the antenna looks ahead.
    return found._replace(boresight="x") if "elevation" in has else found


def _amplitudes(table: ColumnTable) -> np.ndarray:
    gains, unit = table.columns["gain"], table.headers["gain"].unit
    if unit is None:
        raise InputError(
            f"The column {table.headers['gain'].text!r} has no unit. Name it gain_dbi."
        )
    table.require("gain", gains < np.inf, "cannot stand here. Give a number")
    if unit != _LINEAR:
        return 10 ** ((gains + unit - 1) / 20)
    table.require("gain", gains >= 0, "is negative. If it is in dB, name the column gain_dbi")
    return gains**0.5


def _of_matrix(text: str) -> FarField | None:
    """Read dB under a row of frequencies, with an angle in degrees at the start of each row."""
    lines = lines_of(text)
    data = [line for line in lines if starts_with_number(line) and len(line[1]) > 1]
    if len(data) < 3:
        return None
    count = len(data[-1][1]) - 1
    is_heading = len(data[0][1]) == count
    above = data[0] if is_heading else ([x for x in lines if x[0] < data[0][0]] or [(0, [])])[-1]
    cells = [re.sub(r"(?i)[kmgt]?hz$", "", x) for x in above[1]]
    if len(numbers := list(filter(is_number, cells))) != count:
        return None
    header = "\n".join(text.split("\n")[: above[0]])
    stated = re.findall(r"(?i)(?<![a-z])[kmgt]?hz\b", header)
    if not stated:
        warn("The pattern's matrix names no unit of frequency, and is taken in GHz.")
    warn("The pattern's matrix is taken as gains in dBi, with azimuths in degrees down its side.")
    unit = unit_factor(UNITS["frequency"], stated[-1] if stated else "GHz") or 1
    band, rows = matrix_of([(above[0], numbers)])[0] * unit, matrix_of(data[is_heading:])
    band, phi = (x.ravel() for x in np.meshgrid(band, rows[:, 0]))
    return of_rows({"total": 10 ** (rows[:, 1:].ravel() / 20)}, phi, np.full(len(phi), 90.0), band)
