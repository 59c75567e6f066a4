"""Methods, designs and objectives by name."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import ttdjax as tj
from ttdjax.cli.own_code import OwnCode, names_code
from ttdjax.errors import InputError, require_choice

Rounding = Literal["compensated", "nearest"]
DesignFiles = Annotated[
    list[Path] | None,
    Parameter(help="A design made elsewhere: one for all targets, or one for each. Repeatable."),
]
Fit = Annotated[bool, Parameter(help="Round and clip those designs to the hardware.")]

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
    "codebook": lambda: tj.Codebook(tj.Refine()),
}
USUAL_METHODS = "phase_only,dpp,closed_form,centered,jpta,refine"
_OBJECTIVES = ("mean_gain", "min_gain", "frobenius")


def named_methods(
    names: Iterable[str], objective: str | None, folder: Path = Path(), **more_objectives: Any
) -> tuple[dict[str, Any], Any]:
    """The methods, and the objective if one is named. `refine` maximises it."""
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
    if sources.get("codebook") == "codebook" and objective not in more_objectives:
        methods["codebook"] = tj.Codebook(tj.Refine(goal))
    return methods, goal


def with_designs(
    methods: dict[str, Any],
    files: Iterable[Path] | None,
    systems: Iterable["tj.System"],
    batch: tuple[int, ...],
    fit: bool,
) -> dict[str, Any]:
    """Add the designs in some files. `batch` counts the targets and, for a link, the chains."""
    from ttdjax.model.devices import misfit
    from ttdjax.model.precoder import check_precoder

    methods, systems = dict(methods), list(systems) if files else []
    for file in files or ():
        if file.stem in methods:
            raise InputError(f"{file} would be named {file.stem!r}, which is taken. Rename it.")
        precoder = tj.io.load_design(file)
        if batch[1:] == (1,) and precoder.batch_shape == batch[:1]:
            precoder = precoder[:, None]
        if precoder.batch_shape not in (batch, batch[1:], (1, *batch[1:]), ()):
            axes = " and ".join(
                f"{n} {x}" for n, x in zip(batch, ("targets", "chains"), strict=False)
            )
            raise InputError(
                f"{file} holds designs of shape {precoder.batch_shape}, for {axes}. Give one for "
                "all targets, or one for each."
            )
        for system in systems:
            check_precoder(system, precoder, str(file))
            if not fit and (problem := misfit(system, precoder)):
                raise InputError(
                    f"{file} does not fit the hardware: {problem}. Give the hardware that it was "
                    "made for, or add --fit to round and clip it."
                )
        methods[file.stem] = precoder
    return methods
