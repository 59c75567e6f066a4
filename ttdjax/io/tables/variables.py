"""Tables in MATLAB or `.npz` files, stored as vectors, matrices, cells or structs."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.arrays import Grid
from ttdjax.io.tables.headers import Header
from ttdjax.io.tables.table import Cells, Sheet


def flattened(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables with structs replaced by their fields. A struct array gives lists."""
    variables = {}
    for name, value in arrays.items():
        if isinstance(value, list) and (records := _records(value)):
            names = dict.fromkeys(field for record in records for field in record)
            fields = {field: [record.get(field, ()) for record in records] for field in names}
        elif isinstance(value, np.ndarray) and value.dtype.names:
            fields = {field: value[field] for field in value.dtype.names}
        else:
            fields = flattened(value) if isinstance(value, dict) else {name: value}
        if twice := sorted(fields.keys() & variables.keys()):
            raise InputError(f"It holds {twice[0]} twice. Save one table in each file.")
        variables |= fields
    return variables


def _records(items: list[Any]) -> list[dict[str, Any]]:
    """Return the items if all are structs or empty. A `Grid` holds links, as `[from, to]`."""
    structs = [item for item in items if isinstance(item, dict)]
    if not structs or len(structs) < sum(not _is_empty(item) for item in items):
        return []
    if not isinstance(items, Grid):
        return [item if isinstance(item, dict) else {} for item in items]
    return [
        item | {"cell row": index % items.n_rows, "cell column": index // items.n_rows}
        for index, item in enumerate(items)
        if isinstance(item, dict)
    ]


def _is_empty(item: Any) -> bool:
    return isinstance(item, np.ndarray) and not item.size


def channel_matrix_in(variables: Mapping[str, Any]) -> str | None:
    """Return an error message if a variable looks like a channel matrix, which holds no paths."""
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.kind == "c" and value.ndim > 1:
            return (
                f"{name} {value.shape} looks like a channel matrix. Paths are needed, each with "
                "its angles, delay and gain: save those from the tool that made it."
            )
    return None


def sheet_of_variables(variables: Mapping[str, Any]) -> Sheet:
    """Make a sheet from variables. Each row of a matrix, or item of a list, is one user."""

    def read(numbers: Collection[Header], labels: Collection[Header]) -> Cells:
        parts = {}
        for header in (*numbers, *labels):
            # An unknown variable may have any shape or type, so its errors are ignored.
            with contextlib.suppress(*() if header.field else (InputError,)):
                parts[header] = _values(header.text, variables[header.text], header in labels)
        known = (part for part in parts.items() if part[0].field)
        longest, (values, counts) = max(known, key=lambda part: len(part[1][0]))
        length, is_grouped = len(values), counts.max(initial=1) > 1 or not counts.all()
        columns = {}
        for header, (values, own) in list(parts.items()):
            if len(values) == 1:
                values = np.repeat(values, length)
            elif is_grouped and len(values) == len(counts) and np.all(own == 1):
                values = np.repeat(values, counts)
            elif len(values) != length or (
                own.max(initial=1) > 1 and not np.array_equal(own, counts)
            ):
                if not header.field:
                    del parts[header]
                    continue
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
            column = columns[header.position]
            if len(empty):
                columns[header.position] = np.insert(column, empty, blank)
        groups = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
        note = f"Each of the {len(counts)} rows or items of {longest.text} is one user's paths."
        return Cells(columns, lambda i, x: f"Row {groups[i] + 1} of {x.text}", (note,), groups)

    return Sheet(list(variables), read)


def numbered_columns(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of a matrix, under their numbers from 1."""
    return {str(number): column for number, column in enumerate(matrix.T, 1)}


def _values(name: str, value: Any, is_label: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries as a flat array, and the number of entries in each row."""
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
