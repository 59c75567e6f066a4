"""The search for the header and the columns in rows of text cells."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import Header
from ttdjax.io.tables.numbers import NumberParser, is_number
from ttdjax.io.tables.table import Cells, Sheet

HEADER_WITHIN = 200
# Small blocks are freed before they trigger the garbage collector, which would triple the time.
_BLOCK_ROWS = 150
_SUMMARIES = {"total", "totals", "grand total", "sum", "average"}
# A line of its own between two users' rows, such as `<ue>`, `User 2` or `-----`.
_DIVIDER = re.compile(r"(?i)<[a-z][\w ]*>|(ue|user|rx|receiver)[\s_#:]*\d+:?|-{3,}|={3,}")

Row = list[str]
# Whether a header is one that the reader understands.
Knows = Callable[[str], bool]


class Heading(NamedTuple):
    """A candidate for the header row. Candidates compare as tuples, and the largest is chosen."""

    n_known: int
    has_numbers_below: bool
    earliness: int
    names: Row

    @property
    def line(self) -> int:
        return -self.earliness


def best_heading(head: list[Row], knows: Knows) -> Heading | None:
    """Return the row that names the most known columns, and so skip any title lines.

    If no row names a known column, but `knows` accepts a column number, name the columns by their
    numbers from 1 and start at the first row of data.
    """
    filled = [(line, row) for line, row in enumerate(head, 1) if "".join(row).strip()]
    filled = [(line, row) for line, row in filled if not _is_divider(row)]
    headings = [
        Heading(
            sum(knows(x) for x in row if not is_number(x)), any(map(is_number, below)), -line, row
        )
        for (line, row), (_, below) in itertools.pairwise([*filled, (0, [])])
    ]
    if headings and (best := max(headings)).n_known:
        for line, row in filled:
            if line < best.line and len(row) == len(best.names) and all(map(is_number, row)):
                raise InputError(
                    f"Line {line} holds numbers above the header on line {best.line}. "
                    "Move or remove it."
                )
        return best
    for line, row in filled:
        names = [str(position + 1) for position in range(len(row))]
        if 2 * sum(map(is_number, row)) >= len(row) and any(map(knows, names)):
            return Heading(0, True, 1 - line, names)
    return None


def sheet_of_rows(names: Row, rows: Iterable[tuple[int, Row]], *notes: str) -> Sheet:
    """Make a sheet from the rows below the header, with their line numbers."""

    def read(numbers: Collection[Header], labels: Collection[Header]) -> Cells:
        comments: list[int] = []
        dividers: list[int] = []
        lines: list[int] = []
        data, parser = _data(names, rows, comments, dividers), NumberParser()
        blocks: dict[int, list[np.ndarray]] = {x.position: [] for x in (*numbers, *labels)}
        while block := list(itertools.islice(data, _BLOCK_ROWS)):
            own, cells = zip(*block, strict=True)
            lines += own
            for header in numbers:
                column = [row[header.position] for row in cells]
                parsed = parser.parse(column, lambda i, n=own, h=header: _place(n[i], h))
                blocks[header.position].append(parsed)
            for _, _, position, _ in labels:
                blocks[position].append(np.array([row[position].strip()[:200] for row in cells]))
        parser.finish()
        columns = {at: np.concatenate(parts or [np.empty(0)]) for at, parts in blocks.items()}
        skipped = [f"Comment lines skipped: {len(comments)}, from line {x}." for x in comments[:1]]
        groups = np.searchsorted(dividers, lines) if dividers and lines else None
        if groups is not None:
            groups -= groups[0]
            skipped.append(f"Lines like line {dividers[0]} divide it into {groups[-1] + 1} blocks.")
        return Cells(columns, lambda i, x: _place(lines[i], x), (*notes, *skipped), groups)

    return Sheet(names, read)


def _is_divider(row: Row) -> bool:
    """Tell whether a row only separates two blocks. The row may be padded, or split at a space."""
    return bool(_DIVIDER.fullmatch(" ".join(row).strip()))


def _place(line: int, header: Header) -> str:
    return f"Line {line}, column {header.position + 1} ({header.text})"


def _data(
    names: Row, rows: Iterable[tuple[int, Row]], comments: list[int], dividers: list[int]
) -> Iterator[tuple[int, Row]]:
    """Yield the rows that hold data, and list the other lines. A repeated header is a comment."""
    needed = max(position for position, name in enumerate(names) if name.strip()) + 1
    for line, row in rows:
        if not row or not (row[0].strip() or "".join(row).strip()):
            continue
        is_comment = row[0].startswith(("#", "%", "```")) and (
            len(row) != len(names) or row[0][1:2] in " "
        )
        if is_comment or (row == names and not is_number(row[0])):
            comments.append(line)
        elif row[0].strip().lower() in _SUMMARIES:
            raise InputError(f"Line {line} is a row of {row[0].strip()!r}, and no data. Remove it.")
        elif (len(row) < needed or not row[-1]) and _is_divider(row):
            dividers.append(line)
        elif len(row) < needed or (len(row) > len(names) and "".join(row[len(names) :]).strip()):
            raise InputError(
                f"Line {line}, column {min(len(row), len(names)) + 1}: the row has {len(row)} "
                f"cells and the header {len(names)}. Look for a lost or stray separator or cell."
            )
        else:
            yield line, row
