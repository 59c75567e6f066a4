"""Flags for the appearance of figures and tables."""

from dataclasses import dataclass
from typing import Any, Literal

from cyclopts import Group, Parameter

import ttdjax as tj
from ttdjax.errors import InputError


@Parameter(name="*", group=Group("Figures and tables", sort_key=5))
@dataclass(frozen=True, kw_only=True)
class FigureFlags:
    width: Literal["column", "page"] | None = None
    """Draw at an IEEE journal's width, with text of 8 points (default for a screen)."""
    db: bool = False
    """Show gains in dB."""
    label: list[str] | None = None
    """NAME=TEXT: your own label for a method or an axis. Repeatable."""
    math: bool = False
    """Typeset the text between dollar signs in a --label as maths."""

    def __post_init__(self) -> None:
        for text in self.label or ():
            if "=" not in text:
                raise InputError(f'--label {text!r} must be like "closed_form=Nguyen and Kim".')
        if self.math:  # Refuse a bad label now, and not after the run has finished.
            _ = self.wording

    @property
    def wording(self) -> dict[str, Any]:
        """Return the options that figures and tables both take."""
        pairs = (text.partition("=") for text in self.label or ())
        kind = tj.plot.Math if self.math else str
        return {"db": self.db, "labels": {name.strip(): kind(text) for name, _, text in pairs}}


DEFAULT_LOOK = FigureFlags()
