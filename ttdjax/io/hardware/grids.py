"""Helpers that read blocks of plain numbers, and that put a table's rows on a grid."""

import math
import re
from collections.abc import Iterable

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.numbers import NumberParser, is_number
from ttdjax.io.tables.table import ColumnTable
from ttdjax.model.hardware.measurements import require_table_size

# A line's number and its cells.
Line = tuple[int, list[str]]


def lines_of(text: str) -> list[Line]:
    """Split the lines that are not blank. Commas separate only where nothing else does."""
    split = (
        (n, re.split(r"[\s;]+|,\s+", x.strip().strip(";")))
        for n, x in enumerate(text.split("\n"), 1)
    )
    cells = ((n, x[0].split(",") if len(x) == 1 and x[0].count(",") > 1 else x) for n, x in split)
    return [(n, [cell.strip('"') for cell in x]) for n, x in cells if any(x)]


def matrix_of(lines: Iterable[Line], width: int | None = None) -> np.ndarray:
    """Return rows of finite numbers, all of one width."""
    if not (lines := list(lines)):
        raise InputError("It holds no rows of numbers where they should be.")
    width = width or len(lines[0][1])
    for number, cells in lines:
        if len(cells) != width:
            raise InputError(
                f"Line {number} has {len(cells)} values, not {width}. Mend or remove it."
            )
    place = lambda index: f"Line {lines[index // width][0]}"  # noqa: E731
    values = (parser := NumberParser()).parse([x for _, cells in lines for x in cells], place)
    parser.finish()
    if not np.isfinite(values).all():
        raise InputError(
            f"{place(np.argmin(np.isfinite(values)))} has a blank or NaN. Give a number."
        )
    return values.reshape(-1, width)


def starts_with_number(line: Line) -> bool:
    """Tell whether a line starts with a number, and so is a row of data."""
    return is_number(line[1][0])


def column(table: ColumnTable, field: str, example: str | None = None) -> np.ndarray:
    """Return a finite column in SI. If an `example` header is given, require a stated unit."""
    header, values = table.headers[field], table.columns[field]
    if example is not None and header.unit is None:
        raise InputError(f"The column {header.text!r} has no known unit. Name it like {example}.")
    table.require(field, np.isfinite(values), "cannot stand here. Give a finite number")
    return values * (header.unit or 1)


def on_grid(values: np.ndarray, **axes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the values with an axis for each coordinate, NaN where none is given, and the axes."""
    points, places = zip(*(np.unique(x, return_inverse=True) for x in axes.values()), strict=True)
    require_table_size(math.prod(shape := tuple(map(len, points))))
    grid = np.full(shape, np.nan, values.dtype)
    grid[places] = values
    if len(
        twice := np.flatnonzero(~np.isclose(grid[places], values, 1e-3, 1e-3 * abs(values).max()))
    ):
        where = ", ".join(f"{name} {x[twice[0]]:g}" for name, x in axes.items())
        raise InputError(f"It has two different values at {where}. Keep one sweep in a file.")
    return grid, list(points)


def require_whole(grid: np.ndarray, **points: np.ndarray) -> None:
    """Raise an error that names the first grid point without a value."""
    if len(lacking := np.argwhere(np.isnan(grid))):
        pairs = zip(points.items(), lacking[0], strict=True)
        where = ", ".join(f"{name} {own[index]:g}" for (name, own), index in pairs)
        raise InputError(f"It has no value at {where}. Give every combination.")
