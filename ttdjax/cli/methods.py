"""Methods, designs and objectives by name."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import ttdjax as tj
from ttdjax.cli.own_code import OwnCode, names_code
from ttdjax.errors import InputError, require_choice

Rounding = Literal["compensated", "nearest"]

_BUILT_IN = {
    "phase_only": lambda: tj.PhaseOnly(),
    "dpp": lambda: tj.DPP(),
    "closed_form": lambda: tj.ClosedForm(),
    "centered": lambda: tj.Centered(),
    "jpta": lambda: tj.JPTA(),
    "refine": lambda: tj.Refine(),
    "jpta_search": lambda: tj.JPTA(update="line_search"),
    "two_stage": lambda: tj.TwoStage(),
    "alternating": lambda: tj.Alternating(),
    "lag_search": lambda: tj.LagSearch(),
    "gradient": lambda: tj.Refine(starts=1),
    "codebook": lambda: tj.Codebook(tj.Refine()),
}
USUAL_METHODS = "phase_only,dpp,closed_form,centered,jpta,refine"
_OBJECTIVES = ("mean_gain", "min_gain", "frobenius")


def named_methods(
    names: Iterable[str], objective: str | None, folder: Path = Path(), **more_objectives: Any
) -> tuple[dict[str, Any], Any]:
    """Return the methods, and the objective if one is named. The refiners maximise it."""
    code, methods, sources = OwnCode(folder), {}, {}
    for source in map(str.strip, names):
        if names_code(source):
            name, method = code.load(source)
        else:
            name = source = source.lower().replace("-", "_")
            require_choice("method", name, [*_BUILT_IN, "FILE.py:FUNCTION"])
            method = _BUILT_IN[name]()
        if sources.setdefault(name, source) != source:
            raise InputError(f"{sources[name]} and {source} are both named {name!r}. Rename one.")
        methods[name] = method
    if objective is None:
        return methods, None
    if names_code(objective):
        goal = code.load(objective)[1]
    else:
        known = {key: getattr(tj.objectives, key) for key in _OBJECTIVES} | more_objectives
        require_choice("objective", objective.lower(), [*known, "FILE.py:FUNCTION"])
        goal = known[objective.lower()]
    if sources.get("refine") == "refine":
        methods["refine"] = tj.Refine(goal)
    if sources.get("gradient") == "gradient":
        methods["gradient"] = tj.Refine(goal, starts=1)
    if sources.get("codebook") == "codebook" and objective not in more_objectives:
        methods["codebook"] = tj.Codebook(tj.Refine(goal))
    return methods, goal
