"""Tables in `.xlsx` workbooks."""

import io
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ttdjax.errors import InputError
from ttdjax.io.tables.rows import HEADER_WITHIN, Knows, Row, best_heading, sheet_of_rows
from ttdjax.io.tables.table import Sheet

_MOST_ROWS = 2**20


def sheet_of_workbook(path: Path, knows: Knows) -> Sheet | None:
    """Return the sheet that names the most known columns. In a tie, return the first."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, not of data.
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    tables = [
        (heading, sheet)
        for sheet in book.worksheets
        if (heading := best_heading(list(itertools.islice(_rows(sheet), HEADER_WITHIN)), knows))
    ]
    if not tables:
        return None
    heading, sheet = max(tables, key=lambda table: table[0][:2])
    others = ", ".join(repr(other.title) for _, other in tables if other is not sheet)
    notes = [f"Sheet {sheet.title!r} is read, and not {others}."] if others else []
    # A workbook leaves out the blank cells at a row's end.
    padded = (row + [""] * (len(heading.names) - len(row)) for row in _rows(sheet))
    below = itertools.islice(enumerate(padded, 1), heading.line, None)
    return sheet_of_rows(heading.names, below, *notes)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record wrong dimensions.
    for index, row in enumerate(sheet.iter_rows(values_only=True)):
        if index == _MOST_ROWS:
            raise InputError("It has more rows than a workbook can. Save it again.")
        yield ["" if cell is None else str(cell) for cell in row]
