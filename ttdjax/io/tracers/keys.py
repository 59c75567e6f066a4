"""The user, transmitter and time step of each row of a path table."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import HOW_TO_MAP, IGNORE, Header
from ttdjax.io.tables.table import ColumnTable

_NO_LABEL = ("", "NaN", "nan", "n/a", "N/A", "#N/A")


class Key(NamedTuple):
    """The sorted distinct labels of a column, and each row's index into them."""

    labels: np.ndarray
    index: np.ndarray


def key_of(table: ColumnTable, headers: Sequence[Header], notes: list[str]) -> Key:
    """Combine columns into one key. Keep the first's labels unless the others split its groups."""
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
        notes += _lookalikes(header, keys[-1].labels)
    first = keys[0]
    for other in keys[1:]:
        joint = _key(first.index * len(other.labels) + other.index)
        if len(joint.labels) > len(first.labels):
            first = Key(np.arange(len(joint.labels)), joint.index)
    return first


def refuse_hidden_keys(
    table: ColumnTable, doubtful: dict[Header, str], rows: np.ndarray, user: Key | None
) -> None:
    """Raise an error if an unused column would group the chosen `rows` differently."""
    for header, kind in doubtful.items():
        # The variable does not have one entry for each path.
        if header.position not in table.cells.columns:
            continue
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
    """Return an error message that asks what a column means."""
    compass = " Bearings also need --azimuth compass." if "bearing" in header.text.lower() else ""
    return (
        f"Column {header.text!r} may give the {kind.replace('_', ' ')}, and would change the "
        f"answer. Say what it is, as in {HOW_TO_MAP.format(header.text, example)}, or give "
        f'--column "{header.text}={IGNORE}".{compass}'
    )


def _lookalikes(header: Header, labels: np.ndarray) -> list[str]:
    """Return a note on the first two labels that may be two spellings of the same label."""
    seen: dict[str, str] = {}
    for label in labels.tolist() if labels.dtype.kind == "U" else ():
        folded = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        if seen.setdefault(folded, label) != label:
            what = header.field.replace("_", " ")
            return [
                f"{seen[folded]!r} and {label!r} in column {header.text!r} count as two {what}s, "
                "but differ only in case, spacing or form. If they are one, spell them alike."
            ]
    return []


def _key(column: np.ndarray) -> Key:
    labels, index = np.unique(column, return_inverse=True)
    try:
        text = np.char.replace(labels, ",", ".") if labels.dtype.kind == "U" else labels
        numbers = text.astype(float)
    except ValueError:
        # Unicode stores an accented letter as one character or as two. Treat both as equal.
        composed = [unicodedata.normalize("NFC", label) for label in labels.tolist()]
        labels, merged = np.unique(composed, return_inverse=True)
        return Key(labels, merged[index])
    # As numbers, 1 and 1.0 are one user and 10 sorts after 9. Long IDs stay text, to keep all their
    # digits.
    if not np.all(abs(numbers) < 2**53):
        return Key(labels, index)
    labels, merged = np.unique(numbers, return_inverse=True)
    return Key(labels.astype(np.int64) if np.all(labels % 1 == 0) else labels, merged[index])
