"""The search for a table in a text file, a workbook or a file of arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.arrays import container_of, read_arrays
from ttdjax.io.tables.delimited import sheet_of_text
from ttdjax.io.tables.headers import Schema, match_headers, recognize
from ttdjax.io.tables.rows import HEADER_WITHIN, Knows
from ttdjax.io.tables.table import ColumnTable, Sheet
from ttdjax.io.tables.text import read_text
from ttdjax.io.tables.variables import flattened, numbered_columns, sheet_of_variables
from ttdjax.io.tables.workbook import sheet_of_workbook

Content = str | Mapping[str, Any] | Path


def content_of(path: Path) -> Content:
    """Return a file's text or variables. For a workbook, return the path, which is read later."""
    container = container_of(path)
    if container == "xlsx":
        return path
    return read_text(path) if container == "text" else read_arrays(path)


def sheet_of(content: Content, knows: Knows) -> Sheet | None:
    """Return the table, if there is one with a known column."""
    if isinstance(content, str):
        return sheet_of_text(content, knows)
    if isinstance(content, Path):
        return sheet_of_workbook(content, knows)
    variables = flattened(content)
    matrices = [x for x in variables.values() if isinstance(x, np.ndarray) and x.ndim == 2]
    if len(matrices) == 1 and not any(map(knows, variables)):
        variables = numbered_columns(matrices[0])
    return sheet_of_variables(variables) if any(map(knows, variables)) else None


def read_table(path: Path, schema: Schema, content: Content | None = None) -> ColumnTable:
    """Return the columns of `schema` that the file has."""
    content = content_of(path) if content is None else content
    sheet = sheet_of(content, lambda name: recognize(schema, name) is not None)
    if sheet is None:
        raise InputError(
            f"No header or variable names a known column (in text, within {HEADER_WITHIN} lines). "
            f"Known are: {', '.join(schema)}, each with its unit, as in delay_ns."
        )
    return ColumnTable.of(sheet, schema, match_headers(schema, sheet.names, {})[0])
