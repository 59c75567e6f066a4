"""Tables with a row for each user, and numbered columns such as `aod_1` for the user's paths."""

import re
from collections.abc import Collection

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import Header
from ttdjax.io.tables.table import Cells, Sheet

# A family is the columns whose headers differ only by a number: {stem: {number: position}}.
Families = dict[str, dict[int, int]]

_NUMBER = re.compile(r"(?i)(?:(?:path|ray|mpc)[\s_]*)?[(\[]?(\d+)[)\]]?")


def stem_of(name: str) -> str:
    """Return a header without its number, such as `aod_deg` for `aod_2_deg` or `path2_aod_deg`."""
    return re.sub(r"([\s_.])[\s_.]+", r"\1", _NUMBER.sub("", name, count=1)).strip(" _.")


def families_of(names: list[str]) -> Families:
    """Find the headers that differ by a number alone."""
    found: Families = {}
    for position, name in enumerate(names):
        if (number := _NUMBER.search(name)) and (stem := stem_of(name)):
            found.setdefault(stem, {})[int(number[1])] = position
    return {stem: members for stem, members in found.items() if len(members) > 1}


def stacked(sheet: Sheet, families: Families) -> Sheet:
    """Stack each family into one column, named by its stem, so that each number has its own row."""
    (first, numbers), *others = ((stem, sorted(members)) for stem, members in families.items())
    for stem, own in others:
        if own != numbers:
            raise InputError(
                f"The columns {first} are numbered {numbers}, and {stem} {own}. Give each path all "
                "of its columns."
            )
    names, members = list(sheet.names), {}
    for stem, family in families.items():
        members[family[numbers[0]]] = positions = [family[number] for number in numbers]
        for position in positions:
            names[position] = stem if position == positions[0] else ""

    def each_path(header: Header) -> list[Header]:
        positions = members.get(header.position, [header.position] * len(numbers))
        return [header._replace(position=x, text=sheet.names[x].strip()) for x in positions]

    def read(values: Collection[Header], labels: Collection[Header]) -> Cells:
        wanted = (
            dict.fromkeys(x for own in part for x in each_path(own)) for part in (values, labels)
        )
        cells = sheet.read(*wanted)
        columns = {
            header.position: np.stack([cells.columns[x.position] for x in each_path(header)], 1)
            for header in (*values, *labels)
        }
        n_rows = len(next(iter(columns.values())))
        note = f"Each row is one user, and columns such as {first} number its paths."

        def place(row: int, header: Header) -> str:
            return cells.place(row // len(numbers), each_path(header)[row % len(numbers)])

        flat = {position: column.ravel() for position, column in columns.items()}
        return Cells(flat, place, (*cells.notes, note), np.repeat(np.arange(n_rows), len(numbers)))

    return Sheet(names, read)
