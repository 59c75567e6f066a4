"""This module names methods and values in figures and tables. Users' text stays text."""

from collections.abc import Mapping

import matplotlib as mpl
import xarray as xr

from ttdjax.units import format_si

Labels = Mapping[str, str] | None

METHODS = {
    "phase_only": "Phase only",
    "dpp": "DPP",
    "closed_form": "Theorem 1",
    "centered": "Centered",
    "jpta": "JPTA",
    "refine": "Refine",
}
BOUNDS = {"fully_digital": "Fully digital", "upper_bound": "Upper bound"}
_OTHERS = {
    "jpta_search": "JPTA, line search",
    "two_stage": "Two-stage",
    "alternating": "Alternating",
    "codebook": "Codebook",
}
# Results hold 0 where these are continuous.
GRIDS = ("phase_bits", "delay_step")

_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "°": r"\textdegree{}",
    "\n": " ",
}


def named(name: object, labels: Labels = None) -> str:
    """Return the user's label for it, or else ours, or else itself."""
    return str({**METHODS, **BOUNDS, **_OTHERS, **(labels or {})}.get(str(name), name))


def label(text: object, labels: Labels = None) -> str:
    """Return its name in a form that Matplotlib prints as it is."""
    name = named(text, labels)
    return latex(name) if mpl.rcParams["text.usetex"] else name.replace("$", r"\$")


def latex(text: str) -> str:
    """Escape it, so that LaTeX prints it as it is."""
    return text.translate(str.maketrans(_LATEX))


def value_of(point: xr.DataArray) -> str:
    """Format one entry of a coordinate, with its unit."""
    if point.name in GRIDS and point.item() == 0:
        return "continuous"
    return format_si(point.item(), point.attrs.get("units"))


def title_of(data: xr.DataArray) -> str:
    """Return the title of a variable or a coordinate."""
    return str(data.attrs.get("long_name", data.name or ""))
