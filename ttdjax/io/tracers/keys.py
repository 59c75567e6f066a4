"""Which user, transmitter and time step each row of a path table belongs to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import HOW_TO_MAP, IGNORE, Header
from ttdjax.io.tables.table import Table

_NO_LABEL = ("", "NaN", "nan", "n/a", "N/A", "#N/A")


class Key(NamedTuple):
    """Sorted labels, and each row's index into them."""

    labels: np.ndarray
    index: np.ndarray


def key_of(table: Table, headers: Sequence[Header]) -> Key:
    """What some columns say together. The first gives the labels if the others add nothing."""
    keys = []
    for header in headers:
        column = table.cells.columns[header.position]
        blank = ~np.isfinite(column) if column.dtype.kind == "f" else np.isin(column, _NO_LABEL)
        if blank.any():
            what = header.field.replace("_", " ")
            raise InputError(
                f"{table.cells.place(int(np.argmax(blank)), header)}: a blank or NaN names no "
                f"{what}. Repeat the {what} on each of its rows."
            )
        keys.append(_key(column))
    first = keys[0]
    for other in keys[1:]:
        joint = _key(first.index * len(other.labels) + other.index)
        if len(joint.labels) > len(first.labels):
            first = Key(np.arange(len(joint.labels)), joint.index)
    return first


def refuse_hidden_keys(
    table: Table, doubtful: dict[Header, str], rows: np.ndarray, user: Key | None
) -> None:
    """Stop where a column that is passed over would group the chosen `rows` differently."""
    for header, kind in doubtful.items():
        index = _key(table.cells.columns[header.position][rows]).index
        count = index.max() + 1
        if kind == "transmitter":
            matters = count > 1
        elif user is None:
            matters = count < len(index) and (kind == "user" or count > 1)
        else:
            own = user.index[rows]
            matters = len(np.unique(own * count + index)) > len(np.unique(own))
        if matters:
            raise InputError(question(header, kind, kind))


def question(header: Header, kind: str, example: str) -> str:
    """Ask what a column means."""
    return (
        f"Column {header.text!r} may give the {kind.replace('_', ' ')}, and would change the "
        f"answer. Say what it is, as in {HOW_TO_MAP.format(header.text, example)}, or give "
        f'--column "{header.text}={IGNORE}".'
    )


def _key(column: np.ndarray) -> Key:
    labels, index = np.unique(column, return_inverse=True)
    try:
        text = np.char.replace(labels, ",", ".") if labels.dtype.kind == "U" else labels
        numbers = text.astype(float)
    except ValueError:
        return Key(labels, index)
    # As numbers, 1 and 1.0 are one user and 10 follows 9; long IDs would lose digits.
    if not np.all(abs(numbers) < 2**53):
        return Key(labels, index)
    labels, merged = np.unique(numbers, return_inverse=True)
    return Key(labels.astype(np.int64) if np.all(labels % 1 == 0) else labels, merged[index])
