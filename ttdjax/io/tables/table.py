"""Containers for a table before and after its columns are read."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import Header, Schema


class Cells(NamedTuple):
    """The columns that have been read, keyed by position. Blank numbers are NaN.

    Attributes:
        place: A function of a row and a header that describes the cell's location for a message.
        groups: The user of each row, if the table's layout groups the rows, and otherwise `None`.
    """

    columns: dict[int, np.ndarray]
    place: Callable[[int, Header], str]
    notes: tuple[str, ...] = ()
    groups: np.ndarray | None = None


class Sheet(NamedTuple):
    """An unread table: its headers, and a function that reads columns as numbers or as labels."""

    names: list[str]
    read: Callable[[Collection[Header], Collection[Header]], Cells]


class ColumnTable(NamedTuple):
    """The recognised columns of a table, keyed by field."""

    headers: dict[str, Header]
    columns: dict[str, np.ndarray]
    cells: Cells

    @classmethod
    def of(cls, sheet: Sheet, schema: Schema, known: list[Header], *more: Header) -> "ColumnTable":
        """Read the `known` columns. Read the `more` columns as labels, into `cells` only."""
        labels = [header for header in known if schema[header.field].is_label]
        cells = sheet.read([x for x in known if x not in labels], [*labels, *more])
        if not any(map(len, cells.columns.values())):
            raise InputError("It has a header but no rows.")
        headers = {header.field: header for header in reversed(known)}
        return cls(headers, {key: cells.columns[x.position] for key, x in headers.items()}, cells)

    def require(self, field: str, holds: np.ndarray, problem: str) -> None:
        """Raise an error that names the first cell of a column where `holds` is false."""
        if not holds.all():
            row = int(np.argmin(holds))
            value = self.columns[field][row].item()
            shown = "a blank or NaN" if value != value or isinstance(value, str) else f"{value:.9g}"
            raise InputError(f"{self.cells.place(row, self.headers[field])}: {shown} {problem}.")
