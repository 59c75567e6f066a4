"""A table as the variables of a MATLAB or `.npz` file: vectors, matrices, cells or structs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import Header
from ttdjax.io.tables.table import Cells, Sheet


def flattened(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The variables and the fields of their structs. Those of an array of structs are lists."""
    variables = {}
    for name, value in arrays.items():
        if isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            fields = {field: [record.get(field) for record in value] for field in value[0]}
        elif isinstance(value, np.ndarray) and value.dtype.names:
            fields = {field: value[field] for field in value.dtype.names}
        else:
            fields = flattened(value) if isinstance(value, dict) else {name: value}
        if twice := sorted(fields.keys() & variables.keys()):
            raise InputError(f"It holds {twice[0]} twice. Save one table in each file.")
        variables |= fields
    return variables


def sheet_of_variables(variables: Mapping[str, Any]) -> Sheet:
    """A matrix has a row for each user; a list has an item for each."""

    def read(numbers: Collection[Header], labels: Collection[Header]) -> Cells:
        parts = {x: _values(x.text, variables[x.text], x in labels) for x in (*numbers, *labels)}
        longest, (values, counts) = max(parts.items(), key=lambda part: len(part[1][0]))
        length, is_grouped = len(values), counts.max(initial=1) > 1 or not counts.all()
        columns = {}
        for header, (values, own) in parts.items():
            if len(values) == 1:
                values = np.repeat(values, length)
            elif is_grouped and len(values) == len(counts) and np.all(own == 1):
                values = np.repeat(values, counts)
            elif len(values) != length or (
                own.max(initial=1) > 1 and not np.array_equal(own, counts)
            ):
                raise InputError(
                    f"{header.text} has {len(values)} entries in {len(own)} rows, and "
                    f"{longest.text} has {length} in {len(counts)}. Give them one shape."
                )
            columns[header.position] = values
        if not is_grouped:
            return Cells(columns, lambda row, header: f"Row {row + 1} of {header.text}")
        # A user without a path keeps one blank row, so that it is counted.
        empty = np.cumsum(counts)[counts == 0]
        for header, (values, _) in parts.items():
            is_own = header in labels and len(values) in (1, len(counts))
            blank = np.broadcast_to(values, len(counts))[counts == 0] if is_own else np.nan
            columns[header.position] = np.insert(columns[header.position], empty, blank)
        groups = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
        note = f"Each of the {len(counts)} rows or items of {longest.text} is one user's paths."
        return Cells(columns, lambda i, x: f"Row {groups[i] + 1} of {x.text}", (note,), groups)

    return Sheet(list(variables), read)


def numbered_columns(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a matrix, under their numbers from 1."""
    return {str(number): column for number, column in enumerate(matrix.T, 1)}


def _values(name: str, value: Any, is_label: bool) -> tuple[np.ndarray, np.ndarray]:
    """The entries one after another, and how many of them each row holds."""
    if isinstance(value, list):
        items = [np.ravel(item) for item in value]
        values = np.concatenate([item for item in items if len(item)] or [np.empty(0)])
        counts = np.array(list(map(len, items)), int)
    else:
        values = np.asarray(value)
        is_matrix = values.ndim == 2 and min(values.shape) > 1
        if not is_matrix and values.size != max(values.shape, default=1) and values.size:
            raise InputError(f"{name} has shape {values.shape}. Make it [path] or [user, path].")
        counts = np.full(len(values), values.shape[1]) if is_matrix else np.ones(values.size, int)
    if values.dtype.kind not in ("iufbUS" if is_label else "iuf"):
        raise InputError(f"{name} holds {values.dtype}. It must hold real numbers.")
    is_text = values.dtype.kind in "US" or (values.dtype.kind in "iu" and is_label)
    return values.ravel().astype(str if is_text else float), counts
