"""Parsing of numbers as spreadsheets and MATLAB write them."""

import re
from collections.abc import Callable

import numpy as np

from ttdjax.errors import InputError

_BLANKS = {"", "na", "n/a", "#n/a", "null", "none"}
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_MAYBE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")


class NumberParser:
    """A parser of one file's cells, which requires the same decimal mark throughout the file."""

    def __init__(self) -> None:
        self._first_with: dict[str, str] = {}
        self._comma_is_decimal = False

    def parse(self, cells: list[str], place: Callable[[int], str]) -> np.ndarray:
        """Return the cells as float64, NaN where blank. `place(i)` locates cell `i` for errors."""
        joined = "\0".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self._first_with:
                index = joined.count("\0", 0, joined.index(mark))
                self._first_with[mark] = f"{place(index)}: {cells[index].strip()!r}"
        plain = cells
        if "," in joined:
            plain = joined.replace(",", ".").split("\0")
            self._comma_is_decimal = self._comma_is_decimal or any(
                "," in cell and not _MAYBE_THOUSANDS.fullmatch(cell) for cell in cells
            )
        try:
            if "_" in joined:  # Python would read 1_000.
                raise ValueError
            return np.fromiter(map(float, plain), float, len(plain))
        except ValueError:
            values = list(map(_unusual, plain))
        if None in values:
            index = values.index(None)
            raise InputError(
                f"{place(index)}: {cells[index].strip()[:40]!r} is not a number. Write it without "
                "units or thousands separators, or remove the row."
            )
        return np.array(values)

    def finish(self) -> None:
        """Refuse a file whose commas might separate thousands."""
        if len(self._first_with) == 2:
            raise InputError(
                f"{self._first_with[',']} has a comma, but elsewhere a point is the decimal mark "
                f"({self._first_with['.']}). Use one mark, and no thousands separators."
            )
        if "," in self._first_with and not self._comma_is_decimal:
            raise InputError(
                f"{self._first_with[',']} is ambiguous: every comma might separate thousands. "
                "Save the file with decimal points."
            )


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number, with either decimal mark."""
    return bool(cell.strip()) and _unusual(cell.replace(",", ".")) is not None


def _unusual(cell: str) -> float | None:
    text = cell.strip().lstrip("'").replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if text.lower() in _BLANKS:
        return np.nan
    try:
        return None if "_" in text else float(_FORTRAN_EXPONENT.sub("e", text))
    except ValueError:
        return None
