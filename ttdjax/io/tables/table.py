"""Columns of numbers from delimited text or a MATLAB file."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.files import read_arrays
from ttdjax.io.tables.headers import Header, Schema, match_headers, recognize
from ttdjax.io.tables.numbers import NumberParser
from ttdjax.io.tables.text import read_text

_DELIMITERS = (";", "\t", ",", "|", " ")
_HEADER_WITHIN = 200
# So few that a block is freed before it wakes the garbage collector, which would triple the time.
_BLOCK_ROWS = 150
_ONLY_NUMBERS = re.compile(r"[-+.,;|\s\deE]*\d[-+.,;|\s\deE]*")


class Table(NamedTuple):
    """Recognised columns by field. Blank cells are NaN. `lines` is `None` for a MATLAB file."""

    headers: dict[str, Header]
    columns: dict[str, np.ndarray]
    lines: np.ndarray | None
    notes: tuple[str, ...]

    def require(self, field: str, holds: np.ndarray, problem: str) -> None:
        """Name the first cell of a column where `holds` is false."""
        if not holds.all():
            row, header = int(np.argmin(holds)), self.headers[field]
            value = self.columns[field][row].item()
            shown = "a blank or NaN" if value != value or isinstance(value, str) else f"{value:.9g}"
            where = (
                f"Row {row + 1} of {header.text}"
                if self.lines is None
                else _place(self.lines[row], header)
            )
            raise InputError(f"{where}: {shown} {problem}.")


def read_table(path: Path, schema: Schema) -> Table:
    """The columns of `schema` that the file has."""
    table = (
        _from_matlab(path, schema) if path.suffix.lower() == ".mat" else _from_text(path, schema)
    )
    if not len(next(iter(table.columns.values()))):
        raise InputError("It has a header but no rows.")
    return table


def _place(line: Any, header: Header) -> str:
    return f"Line {line}, column {header.position + 1} ({header.text})"


def _ignored(names: list[str]) -> tuple[str, ...]:
    return (f"Columns not used: {', '.join(map(repr, names))}.",) if names else ()


def _from_text(path: Path, schema: Schema) -> Table:
    stream = io.StringIO(read_text(path))
    head = list(itertools.islice(stream, _HEADER_WITHIN))
    start, delimiter = _find_header(head, schema)
    names = _cells(head[start], delimiter)
    headers, others = match_headers(schema, names)
    if delimiter == " ":
        names = [name for name in names if name]
    comments: list[int] = []
    rows = _rows(itertools.chain(head[start + 1 :], stream), start + 1, delimiter, names, comments)

    parser = NumberParser()
    blocks: dict[str, list[np.ndarray]] = {field: [] for field in headers}
    lines: list[int] = []
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        numbers, cells = zip(*block, strict=True)
        lines += numbers
        for field, header in headers.items():
            column = [row[header.position] for row in cells]
            if schema[field].is_label:
                blocks[field].append(np.array([cell.strip() for cell in column]))
            else:
                blocks[field].append(
                    parser.parse(column, lambda i, n=numbers, h=header: _place(n[i], h))
                )
    parser.finish()
    columns = {field: np.concatenate(parts or [np.empty(0)]) for field, parts in blocks.items()}
    notes = (
        (f"Comment lines skipped: {len(comments)}, from line {comments[0]}.",) if comments else ()
    )
    return Table(headers, columns, np.array(lines), notes + _ignored(others))


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(head: list[str], schema: Schema) -> tuple[int, str]:
    """The line and delimiter that name the most known columns; titles above it name fewer."""
    best, found = (0, 0, 0), None
    for index, line in enumerate(head):
        # Of two lines that tie, the later is the header, unless rows of data lie between them.
        after_data = any(re.search(r"\d", between) for between in head[best[1] + 1 : index])
        for delimiter in _DELIMITERS:
            if delimiter == " " and recognize(schema, line):
                continue  # "AoD (deg)" is one header.
            cells = _cells(line, delimiter)
            known = sum(recognize(schema, cell) is not None for cell in cells)
            score = (known, index, 0 if delimiter == " " else len(cells))
            if known > best[0] or (known and score > best and not after_data):
                best, found = score, (index, delimiter)
    if found is None:
        raise InputError(
            f"No header names a known column in the first {_HEADER_WITHIN} lines. Known are: "
            f"{', '.join(schema)}, each with its unit, as in delay_ns."
        )
    start, delimiter = found
    width = len(_cells(head[start], delimiter))
    for index, line in enumerate(head[:start]):
        if _ONLY_NUMBERS.fullmatch(line) and len(_cells(line, delimiter)) == width:
            raise InputError(
                f"Line {index + 1} holds numbers above the header on line {start + 1}. "
                "Move or remove it."
            )
    return found


def _rows(
    lines: Iterator[str], skipped: int, delimiter: str, names: list[str], comments: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers. Comment lines go to `comments`."""
    needed = max(position for position, name in enumerate(names) if name.strip()) + 1
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    end = 0
    try:
        for row in reader:
            line, end = skipped + end + 1, reader.line_num
            if skipped + end > line and any(
                cell.count(delimiter) >= needed - 1 > 0 and "\n" in cell for cell in row
            ):
                raise InputError(
                    f"Line {line} opens a quote that swallows the next rows. Close or remove it."
                )
            if not row or not (row[0].strip() or "".join(row).strip()):
                continue
            if row[0].startswith(("#", "%")) and (len(row) != len(names) or row[0][1:2] in " "):
                comments.append(line)
            elif len(row) < needed or (
                len(row) > len(names) and "".join(row[len(names) :]).strip()
            ):
                raise InputError(
                    f"Line {line}, column {min(len(row), len(names)) + 1}: the row has "
                    f"{len(row)} cells and the header {len(names)}. "
                    f"Look for a lost or stray {delimiter!r}."
                )
            else:
                yield line, row
    except csv.Error as error:
        raise InputError(
            f"Line {skipped + end + 1}: {error}. Look for an unclosed quote."
        ) from None


def _from_matlab(path: Path, schema: Schema) -> Table:
    variables = {}
    for name, value in read_arrays(path).items():
        records = np.ravel(value)
        if len(records) and (fields := getattr(records[0], "_fieldnames", None)):
            variables |= {
                f: np.concatenate([np.ravel(getattr(r, f)) for r in records]) for f in fields
            }
        else:
            variables[name] = value
    headers, others = match_headers(schema, variables)
    if not headers:
        raise InputError(
            f"No variable names a known column ({', '.join(schema)}). Save each as a vector, or "
            "in a struct; for a MATLAB table use table2struct."
        )
    columns = {}
    for field, header in headers.items():
        values = np.asarray(variables[header.text])
        if values.dtype.kind not in "iuf" or values.size != max(values.shape):
            raise InputError(
                f"{header.text} is {values.dtype} {values.shape}; it must be a real vector."
            )
        columns[field] = values.ravel().astype(float)
    length = max(map(len, columns.values()))
    for field, values in columns.items():
        if len(values) != length and (len(values), field) != (1, "carrier"):
            raise InputError(
                f"{headers[field].text} has {len(values)} entries, and another has {length}."
            )
    return Table(
        headers, {f: np.broadcast_to(v, length) for f, v in columns.items()}, None, _ignored(others)
    )
