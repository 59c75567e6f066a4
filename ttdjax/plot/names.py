"""The names of methods and values in figures and tables, and the escaping of users' text."""

import contextlib
import json
from collections.abc import Mapping

import matplotlib as mpl
import xarray as xr
from matplotlib.mathtext import MathTextParser

from ttdjax.errors import InputError
from ttdjax.units import format_si

Labels = Mapping[str, str] | None


class Math(str):
    r"""A label in which the text between dollar signs is maths. Any other label is plain text.

    Examples:
        >>> import ttdjax as tj
        >>> labels = {"t_max": tj.plot.Math(r"$t_{\max}$")}
    """

    def __new__(cls, text: str) -> "Math":
        if not mpl.rcParams["text.usetex"]:
            try:
                MathTextParser("path").parse(text)
            except ValueError as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(
                    f"The label {text!r} is not maths that Matplotlib can draw: {cause}. Close "
                    "each $ and each brace, and write a plain dollar as \\$."
                ) from None
        return super().__new__(cls, text)


METHODS = {
    "phase_only": "Phase only",
    "dpp": "DPP",
    "closed_form": "Theorem 1",
    "centered": "Centered",
    "jpta": "JPTA",
    "refine": "Refine",
}
BOUNDS = {
    "fully_digital": "Fully digital",
    "digital": "Fully digital",
    "upper_bound": "Upper bound",
}
_OTHERS = {
    "jpta_search": "JPTA, line search",
    "two_stage": "Two-stage",
    "alternating": "Alternating",
    "codebook": "Codebook",
    "lag_search": "Lag search",
    "gradient": "Gradient ascent",
    "sohrabi_yu": "Sohrabi and Yu",
    "pe_altmin": "PE-AltMin",
    "mo_altmin": "MO-AltMin",
    "omp": "OMP",
}
# Results store 0 for these settings if the hardware is continuous.
GRIDS = ("phase_bits", "delay_step")
# Results store these settings as JSON.
_DESCRIBED = [
    end + name
    for end in ("", "receiver_")
    for name in ("array", "losses", "pattern", "coupling", "phase_shifter", "ttd")
]
_USUAL = {"spacing": 0.5, "orientation": [0, 0, 0], "subarray_rows": 1, "by": "user"}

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
    """Return the user's label for `name`, or else the built-in label, or else `name` itself."""
    known = {**METHODS, **BOUNDS, **_OTHERS, **(labels or {})}
    method, *settings = str(name).split("@")  # A method with a system of its own.
    usual = ", ".join([known[method], *settings]) if settings and method in known else name
    text = known.get(str(name), usual)
    return text if isinstance(text, Math) else str(text)


def label(text: object, labels: Labels = None) -> str:
    """Return the label for `text`, escaped so that Matplotlib prints it literally."""
    if isinstance(name := named(text, labels), Math):
        return name
    return latex(name) if mpl.rcParams["text.usetex"] else name.replace("$", r"\$")


def latex(text: str) -> str:
    """Escape `text` so that LaTeX prints it literally, unless it is a `Math` label."""
    return text if isinstance(text, Math) else text.translate(str.maketrans(_LATEX))


def value_of(point: xr.DataArray) -> str:
    """Format one entry of a coordinate, with its unit."""
    if point.name in GRIDS and point.item() == 0:
        return "continuous"
    if point.name in _DESCRIBED:
        with contextlib.suppress(ValueError, TypeError):
            return _in_brief(json.loads(point.item()))
    return format_si(point.item(), point.attrs.get("units"))


def _in_brief(described: object) -> str:
    """Shorten the JSON of an array or a device to its type and its non-default settings."""
    if isinstance(described, list):
        return " ".join(map(_in_brief, described))
    if not isinstance(described, dict):
        return f"{described:.4g}" if isinstance(described, float) else str(described or "none")
    if "sha256" in described:
        return f"#{described['sha256'][:4]}"
    kind = str(described.pop("type", described.pop("function", ""))).removesuffix("Array")
    own = [f"{k} {_in_brief(x)}" for k, x in described.items() if x and _USUAL.get(k) != x]
    return ", ".join([kind, *own])


def title_of(data: xr.DataArray) -> str:
    """Return the title of a variable or a coordinate."""
    return str(data.attrs.get("long_name", data.name or ""))
