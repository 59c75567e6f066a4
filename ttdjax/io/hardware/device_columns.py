"""The columns of a device's table, as labs, network analysers and solvers name them."""

import re
from collections.abc import Mapping

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import (
    IGNORE,
    Field,
    Schema,
    match_headers,
    recognize,
    renamed,
    squeezed,
)
from ttdjax.io.tables.sheets import Content, sheet_of
from ttdjax.io.tables.table import ColumnTable
from ttdjax.units import UNITS

_SCHEMA: Schema = {
    "code": Field(("code id?", "state id?", "setting")),
    "bit": Field(("bit id?",)),
    "device": Field(("device id?", "antenna id?", "element id?", "channel id?")),
    "frequency": Field(("frequency", "freq", "f"), UNITS["frequency"]),
    "gain": Field(
        (
            *("s21? insertion? gain", "s21", "s21? transmission", "s21? amplitude", "s21? amp"),
            *("s21? log? magnitude", "s21? log? mag"),
        ),
        {"dB": 1.0, "lin": -1.0, "linear": -1.0},
    ),
    "phase": Field(
        ("s21? insertion? unwrapped? phase shift?", "s21? angle", "s21"), UNITS["angle"]
    ),
    "delay": Field(("s21? group? time? delay",), UNITS["time"]),
    "loss": Field(("s21? insertion? ins? loss", "il", "attenuation", "atten", "att"), {"dB": 1.0}),
    "real": Field(("s21? real", "s21? re")),
    "imaginary": Field(("s21? imaginary", "s21? imag", "s21? im")),
}
# HFSS and ADS name a column after a function of S21, as in `dB(S(2,1)) []`.
_FUNCTION_OF_S21 = re.compile(r"c?(db|mag|ang)(deg|rad)?st?(?:port|p)?2(?:port|p)?1(deg|rad)?")
_MEASURED = re.compile(r"(?i)(?<![a-z])(measured|meas(?![a-z])|actual)")


def device_table(content: Content, columns: Mapping[str, str]) -> tuple[ColumnTable, list[str]]:
    """Return the known columns of a device's table, and the headers of the unused columns."""
    mapped = set(map(squeezed, columns)) - {""}
    sheet = sheet_of(content, lambda x: squeezed(x) in mapped or _field_of(x) is not None)
    if sheet is None:
        raise InputError(
            "No header or variable names a known column. Name them like code, frequency_ghz, "
            "phase_deg and loss_db, or say what they are with columns= in Python."
        )
    given = renamed(sheet.names, columns)
    ours = {at: _respelled(name) for at, name in enumerate(sheet.names) if _field_of(name)} | given
    # If several columns give one field, prefer the user's choice, and then a measured column.
    ranks = {at: (at in given, bool(_MEASURED.search(sheet.names[at]))) for at in ours}
    fields = {at: _field_of(name) for at, name in ours.items()}
    outranked = [
        at for at in ours if any(fields[x] == fields[at] and ranks[x] > ranks[at] for x in ours)
    ]
    known, others = match_headers(_SCHEMA, sheet.names, ours | dict.fromkeys(outranked, IGNORE))
    unused = [x.text for x in others] + [sheet.names[at].strip() for at in outranked]
    return ColumnTable.of(sheet, _SCHEMA, known), unused


def _field_of(header: str) -> str | None:
    found = recognize(_SCHEMA, _respelled(header))
    return found and found.field


def _respelled(header: str) -> str:
    """Return the header in words that the schema knows."""
    header = _MEASURED.sub("", header)
    if not (match := _FUNCTION_OF_S21.fullmatch(squeezed(header))):
        return header
    # The unit in brackets is that of the numbers, whatever the function's name says.
    phase = f"phase_{match[3] or match[2] or ''}"
    return {"db": "gain_db", "mag": "gain_lin", "ang": phase}[match[1]]
