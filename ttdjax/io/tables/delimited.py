"""Tables in text files, with any of the usual separators."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from ttdjax.errors import InputError
from ttdjax.io.tables.rows import HEADER_WITHIN, Knows, Row, best_heading, sheet_of_rows
from ttdjax.io.tables.table import Sheet

_SEPARATORS = ";\t,|"
_LONGEST_HEADER = 100_000


def sheet_of_text(text: str, knows: Knows) -> Sheet | None:
    """Return the table in `text`, or `None` if no line near the top names a known column."""
    stream = io.StringIO(text)
    head = list(itertools.islice(stream, HEADER_WITHIN))
    found = [
        (heading, separator)
        for separator in _SEPARATORS + " "
        if (heading := best_heading([_cells(x, separator, knows) for x in head], knows))
    ]
    if not found:
        return None
    heading, separator = max(found, key=lambda x: (*x[0][:2], len(x[0].names), x[0].earliness))
    names, below = heading.names, head[heading.line :]
    if separator == " " and heading.n_known:
        names = _with_spaces_inside(names, head[heading.line - 1], below)
    rest = itertools.chain(below, stream)
    return sheet_of_rows(names, _rows(rest, heading.line, separator, len(names)))


def _with_spaces_inside(names: Row, header: str, below: list[str]) -> Row:
    """Split the header only at runs of spaces, if that gives one name for each cell of a row."""
    width = next((len(line.split()) for line in below if line.strip()), 0)
    wide = re.split(r" {2,}", header.lstrip("#% ").strip())
    return wide if len(wide) == width < len(names) else names


def _cells(line: str, separator: str, knows: Knows) -> Row:
    """Split a line that may be the header. Spaces separate only where nothing else does."""
    line = line.rstrip("\n")[:_LONGEST_HEADER]
    if separator == "," and re.match(r"\s*[-+]?\d+,\d+[\s;]+[-+]?\d+,\d", line):
        return [line]  # These commas are decimal marks.
    if separator == " ":
        if re.search(r"[;\t|]|,(?!\d)", line) or knows(line):
            return [line]
        # A unit in brackets belongs to the word before it. CST pads it with spaces.
        line = re.sub(r"(?<=[(\[])[^()\[\]]*(?=[)\]])", lambda x: "_".join(x[0].split()), line)
        line = re.sub(r" +(?=[(\[])", "_", line.strip().removeprefix("# ").removeprefix("% "))
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _rows(
    lines: Iterable[str], skipped: int, separator: str, width: int
) -> Iterator[tuple[int, Row]]:
    reader, end = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            line, end = skipped + end + 1, reader.line_num
            if skipped + end > line and any(
                cell.count(separator) >= width - 1 > 0 and "\n" in cell for cell in row
            ):
                raise InputError(
                    f"Line {line} opens a quote that swallows the next rows. Close or remove it."
                )
            yield line, row
    except csv.Error as error:
        raise InputError(
            f"Line {skipped + end + 1}: {error}. Look for an unclosed quote."
        ) from None
