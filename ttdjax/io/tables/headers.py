"""Recognising columns and their units by their headers."""

import difflib
import re
from collections.abc import Iterable
from typing import NamedTuple

from ttdjax.errors import InputError
from ttdjax.units import unit_factor


class Field(NamedTuple):
    """A column that a reader understands.

    Attributes:
        names: Its headers, in lower case and without separators.
        units: What each unit that may follow the name stands for.
        is_label: Whether it holds text.
    """

    names: tuple[str, ...]
    units: dict[str, float] | None = None
    is_label: bool = False


Schema = dict[str, Field]


class Header(NamedTuple):
    """A recognised header: its field, its text, its column from 0, and the value of its unit."""

    field: str
    text: str
    position: int
    unit: float | None


def recognize(schema: Schema, text: str, position: int = 0) -> Header | None:
    """The field that a header such as `Delay (ns)`, `delay_ns` or `delayNs` names."""
    whole = _squeezed(text)
    for key, field in schema.items():
        for name in field.names:
            if whole.startswith(name):
                rest = whole.removeprefix(name)
                unit = unit_factor(field.units or {}, rest)
                # "Delays" is a plural, not a delay in seconds.
                plural = rest == "s" and re.search(r"[a-zA-Z]s\W*$|[A-Z]S\W*$", text)
                if plural or not rest or unit is not None:
                    return Header(key, text.strip(), position, None if plural else unit)
    return None


def match_headers(schema: Schema, texts: Iterable[str]) -> tuple[dict[str, Header], list[str]]:
    """Known headers by field, and the others. A near miss of an absent field is an error."""
    found: dict[str, Header] = {}
    others = []
    for position, text in enumerate(texts):
        header = recognize(schema, text, position)
        if header is None:
            others += [text.strip()] if text.strip() else []
        elif header.field in found:
            raise InputError(
                f"Columns {found[header.field].text!r} and {header.text!r} both give "
                f"{header.field}. Remove or rename one."
            )
        else:
            found[header.field] = header
    absent = {
        _squeezed(key + unit): f"{key}_{unit}".lower().rstrip("_")
        for key, field in schema.items()
        if key not in found
        for unit in (*(field.units or ()), "")
    }
    present = [_squeezed(header.text) for header in found.values()]
    for text in others:
        close = difflib.get_close_matches(_squeezed(text), [*absent, *present], n=1, cutoff=0.88)
        if close and close[0] in absent:
            raise InputError(
                f"Column {text!r} is unknown. If it means {absent[close[0]]}, name it so; "
                "else rename it."
            )
    return found, others


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", text.replace("°", "deg").replace("º", "deg").casefold())
