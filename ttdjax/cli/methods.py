"""Methods, designs and objectives by name."""

import re
from collections.abc import Callable, Iterable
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
    "sohrabi_yu": lambda: tj.SohrabiYu(),
    "pe_altmin": lambda: tj.AltMin(),
    "mo_altmin": lambda: tj.AltMin(update="manifold"),
    "omp": lambda: tj.OMP(),
    "digital": lambda: tj.FullyDigital(),
}
USUAL_METHODS = "phase_only,dpp,closed_form,centered,jpta,refine"
_OBJECTIVES = ("mean_gain", "min_gain", "frobenius")
# A path may hold an @ too.
_SETTING = re.compile(r"@(?=\s*[A-Za-z_-]+\s*(?:=|@|$))")


def named_methods(
    names: Iterable[str],
    objective: str | None,
    folder: Path = Path(),
    own_system: "Callable[[list[str]], tj.System] | None" = None,
    **more_objectives: Any,
) -> tuple[dict[str, Any], Any]:
    """Return the methods, and the objective if one is named. `Refine` maximises it.

    A name like `jpta@t-max=80ps` gives a pair `(system, method)`. `own_system` builds that system
    from the settings after the `@`.
    """
    code, methods, sources, goal = OwnCode(folder), {}, {}, None
    if objective is not None and names_code(objective):
        goal = code.load(objective)[1]
    elif objective is not None:
        known = {key: getattr(tj.objectives, key) for key in _OBJECTIVES} | more_objectives
        require_choice("objective", objective.lower(), [*known, "FILE.py:FUNCTION"])
        goal = known[objective.lower()]
    built_in = dict(_BUILT_IN)
    if goal is not None:
        built_in |= {
            "refine": lambda: tj.Refine(goal),
            "gradient": lambda: tj.Refine(goal, starts=1),
        }
        if objective not in more_objectives:
            built_in["codebook"] = lambda: tj.Codebook(tj.Refine(goal))
    for text in names:
        source, *settings = map(str.strip, _SETTING.split(text))
        if names_code(source):
            name, method = code.load(source)
        else:
            name = source = source.lower().replace("-", "_")
            require_choice("method", name, [*built_in, "FILE.py:FUNCTION"])
            method = built_in[name]()
        if settings and own_system is None:
            raise InputError(
                f"{text.strip()} has a system of its own, which only compare and rate take."
            )
        if settings and own_system is not None:
            name, method = "@".join([name, *settings]), (own_system(settings), method)
        if sources.setdefault(name, source) != source:
            raise InputError(f"{sources[name]} and {source} are both named {name!r}. Rename one.")
        methods[name] = method
    return methods, goal
