"""The columns of a pattern's table, under the names that solvers and test ranges give them."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import (
    IGNORE,
    Field,
    Header,
    Schema,
    match_headers,
    recognize,
    renamed,
    squeezed,
)
from ttdjax.io.tables.numbered import stacked
from ttdjax.io.tables.sheets import Content, sheet_of
from ttdjax.io.tables.table import Cells, ColumnTable, Sheet
from ttdjax.units import UNITS, parse_quantity

ANGLES = ("azimuth", "zenith", "elevation")
# The columns that can give the magnitude of a field, in order of preference.
SIZES = ("gain", "ieee_gain", "directivity", "field", "level", "real")
# These units are not plain factors, so `Header.unit` holds the unit's index in this list, from 1.
_LEVELS = ("dBi", "dB", "dBd", "dBm", "lin", "linear", "volt", "millivolt")
_LEVEL = {name: float(place) for place, name in enumerate(_LEVELS, 1)}
_VOLTS = {name: x for name, x in _LEVEL.items() if name.endswith("volt")}


def _polarized(name: str, letter: str) -> Schema:
    """Return one polarisation's columns. V and H count only in complex parts.

    In the header of a gain, V and H may instead name a vertical and a horizontal cut.
    """

    def names(*words: str) -> tuple[str, ...]:
        return tuple(f"{name} {word}" for word in words)

    real, imaginary = (f"tot? e? {letter} {part}" for part in ("real", "imag"))
    gains = names("gain realized? realised? abs?", "dir abs?", "directivity", "abs")
    return {
        f"{name}_gain": Field(gains, _LEVEL),
        f"{name}_field": Field(names("field", "e abs? mag?", "e? magnitude", "mag"), _LEVEL),
        f"{name}_phase": Field(names("e? phase"), UNITS["angle"]),
        f"{name}_real": Field((*names("e? real", "e? re"), real), _VOLTS),
        f"{name}_imaginary": Field((*names("e? imaginary", "e? imag", "e? im"), imaginary), _VOLTS),
    }


_SCHEMA: Schema = {
    "azimuth": Field(("azimuth angle?", "angle"), UNITS["angle"]),
    "zenith": Field(("zenith angle?", "theta angle?"), UNITS["angle"]),
    "elevation": Field(("elevation angle?",), UNITS["angle"]),
    "frequency": Field(("frequency", "freq", "f"), UNITS["frequency"]),
    "gain": Field(
        ("gain", "realized gain total? abs?", "realised gain total? abs?", "grlz abs?"), _LEVEL
    ),
    # A solver's plain gain refers to the power that the port accepts, so it excludes the mismatch.
    "ieee_gain": Field(("ieee gain", "gain total abs?", "gain abs"), _LEVEL),
    "directivity": Field(("directivity total? abs?", "dir total abs?", "dir abs"), _LEVEL),
    "field": Field(
        ("field", "amplitude", "magnitude", "mag", "e total abs? mag?", "e abs"), _LEVEL
    ),
    "level": Field(("level", "received? power", "s21 mag? magnitude?"), _LEVEL),
    "phase": Field(("s21? phase",), UNITS["angle"]),
    "real": Field(("real", "re"), _VOLTS),
    "imaginary": Field(("imaginary", "imag", "im"), _VOLTS),
    **_polarized("theta", "v"),
    **_polarized("phi", "h"),
}
# Pairs of a solver's spelling and ours. Empty brackets mean a linear ratio; HFSS's rE is the field.
_RESPELLINGS = (
    (r"\s+-\s.*='.*", ""),
    (r"(?i)^\s*el(?![a-z])", "elevation"),
    (r"\brE(?=[A-Z])", "E"),
    (r"(?i)^\s*c?ang_(deg|rad)\((.*)\).*", r"phase \2 \1"),
    (r"(?i)^\s*dB\((.*)\)[\s_]*(\[\s*\])?\s*$", r"\1 dB"),
    (r"(?i)^\s*(?:abs|mag)\(((?:realized)?(?:gain|dir)[a-z]+)\)[\s_]*(\[\s*\])?\s*$", r"\1 linear"),
    (r"(?i)((?:gain|dir|abs).*)\[\s*\]", r"\1 linear"),
    (r"\[V(/m)?\s*\]", " volt"),
    (r"\[mV(/m)?\s*\]", " millivolt"),
)
# HFSS writes the variables of a family of curves into their headers, as in `- Phi='90deg'`.
_SWEPT = {"freq": ("frequency", "Hz"), "phi": ("angle", "rad"), "theta": ("angle", "rad")}


def pattern_columns(content: Content, columns: Mapping[str, str]) -> tuple[ColumnTable | None, str]:
    """Return the known columns (`None` without an angle and a magnitude), and unused headers."""
    given = set(map(squeezed, columns))
    sheet = sheet_of(content, lambda x: squeezed(_stem(x)) in given or bool(_recognized(x)))
    if sheet is None:
        return None, ""
    sheet = _with_a_row_for_each_curve(sheet)
    ours = renamed(sheet.names, {_stem(theirs): meaning for theirs, meaning in columns.items()})
    taken = {header.field for x in ours.values() if (header := _recognized(x))}
    for position, name in enumerate(sheet.names):
        if position not in ours and (header := _recognized(name)):
            ours[position] = IGNORE if header.field in taken else _plain(name)
    known, others = match_headers(_SCHEMA, sheet.names, ours)
    fields, unused = {header.field for header in known}, ", ".join(repr(x.text) for x in others)
    if fields.isdisjoint(ANGLES) or not any(field.endswith(SIZES) for field in fields):
        return None, unused
    return ColumnTable.of(sheet, _SCHEMA, known), unused


def level_unit(header: Header) -> str | None:
    """Return the name of the unit of a gain or a field."""
    return None if header.unit is None else _LEVELS[int(header.unit) - 1]


def _recognized(name: str) -> Header | None:
    return recognize(_SCHEMA, _plain(name))


def _plain(name: str) -> str:
    for theirs, ours in _RESPELLINGS:
        name = re.sub(theirs, ours, name[:1000])
    return name


def _stem(name: str) -> str:
    return re.sub(*_RESPELLINGS[0], name[:1000]).strip()


def _with_a_row_for_each_curve(sheet: Sheet) -> Sheet:
    """Stack the columns of an HFSS family, and make a column of each variable in their headers."""
    curves: dict[tuple[tuple[str, str], ...], int] = {}
    families: dict[str, dict[int, int]] = {}
    for position, name in enumerate(sheet.names):
        if settings := tuple(re.findall(r"(\w+)='([^']*)'", name.lower())):
            curve = curves.setdefault(settings, len(curves))
            families.setdefault(_stem(name), {})[curve] = position
    if not curves:
        return sheet
    if any(len(members) < len(curves) for members in families.values()):
        raise InputError("Its quantities are given on different cuts. Export one of them alone.")
    inner, each = stacked(sheet, families), list(map(dict, curves))
    added = {
        f"{name} [{unit}]": [parse_quantity(name, own[name], kind) for own in each]
        for name, (kind, unit) in _SWEPT.items()
        if all(name in own for own in each)
    }

    def read(numbers: Collection[Header], labels: Collection[Header]) -> Cells:
        cells = inner.read([x for x in numbers if x.position < len(inner.names)], labels)
        n_rows = max(map(len, cells.columns.values()), default=0) // len(curves)
        more = {at: np.tile(x, n_rows) for at, x in enumerate(added.values(), len(inner.names))}
        return cells._replace(columns=cells.columns | more)

    return Sheet([*inner.names, *added], read)
