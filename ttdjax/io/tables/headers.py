"""Recognition of columns and their units from the words of a header, in any order."""

import difflib
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ttdjax.errors import InputError, require_choice
from ttdjax.units import SPELLINGS, unit_factor

IGNORE = "ignore"
HOW_TO_MAP = '--column "{}={}" (columns= in Python)'

_LONGEST_HEADER = 60
_MEANINGS = {
    "departure": "aod dod dep ofdeparture emitting",
    "arrival": "aoa doa arr ofarrival",
    "azimuth": "az azi azim phi horizontal",
    "zenith": "zen",
    "elevation": "elev",
    "el": "theta vertical",
    "id": "idx index ind no nr number",
    "departure azimuth": "phit",
    "departure zenith": "zod thetat",
    "departure el": "eod",
    "arrival azimuth": "phir",
    "arrival zenith": "zoa thetar",
    "arrival el": "eoa",
    "": "in result spectrum",
}
_SYNONYMS = {word: meaning for meaning, words in _MEANINGS.items() for word in words.split()}


class Field(NamedTuple):
    """A column that a reader understands.

    Attributes:
        names: The accepted headers, each as words in lower case. A word that ends in `?` is
            optional.
        units: The value of each unit that the header may state, usually its factor to SI.
        is_label: Whether the column holds text. Several label columns may together give one field.
    """

    names: tuple[str, ...]
    units: dict[str, float] | None = None
    is_label: bool = False


Schema = dict[str, Field]


class Header(NamedTuple):
    """A header: its field, its text, its column's position from 0, and the value of its unit."""

    field: str
    text: str
    position: int
    unit: float | None


def recognize(schema: Schema, text: str, position: int = 0) -> Header | None:
    """Find the field that a header such as `Delay (ns)`, `delay_ns` or `Azimuth in [°]` names."""
    whole = squeezed(text)
    # "Delays" is a plural, not a delay in seconds.
    is_plural = re.search(r"[a-zA-Z]s\W*$|[A-Z]S\W*$", text)
    spellings = (whole.removesuffix("s"), whole) if is_plural else (whole, whole.removesuffix("s"))
    spellings += (squeezed(re.sub(r"(?i)(?<=[a-z]{4})s(?=[\W_])", "", text)),)
    for spelling in dict.fromkeys(spellings) if 0 < len(whole) <= _LONGEST_HEADER else ():
        for key, field in schema.items():
            for name in field.names:
                if (unit := _unit_beside(spelling, name, field.units or {})) is not None:
                    return Header(key, text.strip(), position, unit_factor(field.units or {}, unit))
    return None


@functools.cache
def _words_for(name: str) -> dict[str, set[str]]:
    """Map each word that may stand in such a header to the words of `name` that it means."""
    allowed = {word.rstrip("?") for word in name.split()}
    synonyms = {x: set(y.split()) for x, y in _SYNONYMS.items() if set(y.split()) <= allowed}
    return {x: {x} for x in allowed} | synonyms


def _unit_beside(text: str, name: str, units: dict[str, float]) -> str | None:
    """Return the unit in `text` (`""` for none), or `None` if its other words are not `name`."""
    words = _words_for(name)
    if not text.startswith(tuple(words)):
        return None
    needed = {word for word in name.split() if not word.endswith("?")}
    spellings = [*map(str.casefold, units), *(x for x, y in SPELLINGS.items() if y in units)]

    def rest(text: str, seen: set[str], unit: str) -> Iterator[str]:
        if not text and seen >= needed:
            yield unit
        for word, meaning in words.items():
            if text.startswith(word) and not (meaning and word in seen):
                yield from rest(text[len(word) :], seen | meaning, unit)
        for spelling in spellings if seen and not unit else ():
            if text.startswith(spelling):
                yield from rest(text[len(spelling) :], seen, spelling)

    return next(rest(text, set(), ""), None)


def renamed(names: Sequence[str], columns: Mapping[str, str]) -> dict[int, str]:
    """Map column positions to their meanings in `columns`, keyed by header or number from 1."""
    found = {}
    for theirs, ours in columns.items():
        positions = [i for i, name in enumerate(names) if name.strip() == theirs.strip()]
        alike = [i for i, name in enumerate(names) if squeezed(name) == squeezed(theirs) != ""]
        numbered = [i for i in range(len(names)) if str(i + 1) == theirs.strip()]
        if not (positions or alike or numbered):
            require_choice("column", theirs, [name.strip() for name in names if name.strip()])
        found |= dict.fromkeys(positions or alike or numbered, ours.strip())
    return found


def match_headers(
    schema: Schema, names: Sequence[str], ours: Mapping[int, str]
) -> tuple[list[Header], list[Header]]:
    """Return the known headers, and the unknown ones with an empty `field`.

    `ours` maps a column's position to a name that is matched in place of its header.
    """
    known: list[Header] = []
    others = []
    for position, text in enumerate(map(str.strip, names)):
        header = recognize(schema, ours.get(position, text), position)
        if header is not None:
            known.append(header._replace(text=text))
        elif position not in ours:
            others += [Header("", text, position, None)] if text else []
        elif ours[position].lower() != IGNORE:
            require_choice("meaning of a column", ours[position], [*_plain_names(schema), IGNORE])
    firsts: dict[str, Header] = {}
    for header in known:
        first = firsts.setdefault(header.field, header)
        if first is not header and not schema[header.field].is_label:
            raise InputError(
                f"Columns {first.text!r} and {header.text!r} both give {header.field}. Leave one "
                f"out with {HOW_TO_MAP.format(header.position + 1, IGNORE)}."
            )
    _refuse_near_misses({k: x for k, x in schema.items() if k not in firsts}, known, others)
    return known, others


def _refuse_near_misses(absent: Schema, known: list[Header], others: list[Header]) -> None:
    wanted = {squeezed(name): name for name in _plain_names(absent)}
    present = [squeezed(header.text) for header in known]
    for _, text, *_ in others:
        close = difflib.get_close_matches(squeezed(text), [*wanted, *present], n=1, cutoff=0.88)
        if close and close[0] in wanted:
            raise InputError(
                f"Column {text!r} is unknown. If it means {wanted[close[0]]}, name it so; "
                "else rename it."
            )


def _plain_names(schema: Schema) -> list[str]:
    return [
        f"{key}_{unit}".lower().rstrip("_")
        for key, field in schema.items()
        for unit in (*(field.units or ()), "")
    ]


def squeezed(text: str) -> str:
    """Return `text` in lower case and without separators, for comparing headers."""
    return re.sub(r"[\W_]", "", text.replace("°", "deg").replace("º", "deg").casefold())
