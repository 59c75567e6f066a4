"""Designs made elsewhere, and checks that they match the system and the targets of a run."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import ttdjax as tj
from ttdjax.cli.output import tell
from ttdjax.errors import InputError

if TYPE_CHECKING:
    from ttdjax.io.saved.designs import StatedDesign
    from ttdjax.model.targets.base import AnyTarget

DesignFiles = Annotated[
    list[Path] | None,
    Parameter(help="A design made elsewhere: one for all targets, or one for each. Repeatable."),
]
Fit = Annotated[bool, Parameter(help="Round and clip those designs to the hardware.")]

# A file may keep only four decimals.
_SAME_PSI = 2e-4


def stated_targets(files: Iterable[Path] | None) -> "AnyTarget | None":
    """Return the targets of the first file that states any, as a list."""
    from ttdjax.io.saved.designs import load_stated

    found = (_target_of(load_stated(file)) for file in files or ())
    return next((x for x in found if x is not None), None)


def with_designs(
    methods: dict[str, Any],
    files: Iterable[Path] | None,
    systems: Iterable["tj.System"],
    batch: tuple[int, ...],
    fit: bool,
    targets: Callable[["tj.System"], "AnyTarget"],
) -> dict[str, Any]:
    """Add the files' designs to `methods`. `batch` counts the targets and any RF chains."""
    from ttdjax.io.saved.designs import load_stated
    from ttdjax.model.hardware.settings import misfit
    from ttdjax.model.precoder import check_scored

    methods, systems = dict(methods), list(systems) if files else []
    for file in files or ():
        if file.stem in methods:
            raise InputError(f"{file} would be named {file.stem!r}, which is taken. Rename it.")
        precoder = (design := load_stated(file)).precoder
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
            check_scored(system, precoder, str(file))
            if (
                isinstance(precoder, tj.Precoder)
                and not fit
                and (problem := misfit(system, precoder))
            ):
                raise InputError(
                    f"{file} does not fit the hardware: {problem}. Give the hardware that it was "
                    "made for, or add --fit to round and clip it."
                )
        if design.system is not None:
            _check_system(file, design.system, systems)
        if (stated := _target_of(design)) is not None:
            _check_targets(file, systems[0], stated, precoder.batch_shape, targets(systems[0]))
        methods[file.stem] = precoder
    return methods


def _target_of(design: "StatedDesign") -> "AnyTarget | None":
    import numpy as np

    stated = {name: values.ravel() for name, values in design.targets.items()}
    if "azimuth" in stated and "psi" not in stated:
        return tj.Direction(stated["azimuth"], stated.get("zenith", np.pi / 2))
    return stated.get("psi")  # pyright: ignore[reportReturnType]


def _check_targets(
    file: Path,
    system: "tj.System",
    stated: "AnyTarget",
    shape: tuple[int, ...],
    targets: "AnyTarget",
) -> None:
    import jax
    import numpy as np

    from ttdjax.model.targets.base import as_target, batch_shape, beams_of
    from ttdjax.model.targets.wavefront import local_direction

    def across_the_array(target: "AnyTarget", shape: tuple[int, ...]) -> np.ndarray:
        """Return each direction's y and z in the array's frame; for a linear array only y (psi)."""
        own = batch_shape(target)
        flat = target[np.unravel_index(np.arange(np.prod(own)), own)]
        found = np.asarray(jax.vmap(lambda one: local_direction(system, one))(flat))
        return found.reshape(*shape, 3)[..., 1 : 2 if system.array.is_linear else 3]

    beams = beams_of(system, as_target(targets))
    theirs, ours = np.broadcast_arrays(
        across_the_array(stated, shape), across_the_array(beams, batch_shape(beams))
    )
    if len(wrong := np.argwhere(~(abs(theirs - ours).max(axis=-1) <= _SAME_PSI))):
        first = (*wrong[0], 0)
        raise InputError(
            f"{file} was made for other targets: target {first[0]} has psi {theirs[first]:.4f} "
            f"there, and {ours[first]:.4f} here. Give its targets; compare takes them from the "
            "file if you name no targets and no --samples."
        )


def _check_system(file: Path, stated: dict[str, Any], systems: list["tj.System"]) -> None:
    """Refuse another carrier or geometry, which invalidates the phases. Note any other change."""
    from ttdjax.studies.engine.plain_data import describe

    def fields(described: dict[str, Any]) -> dict[str, Any]:
        array = dict(described.get("array", {}))
        return described | {"orientation": array.pop("orientation", None), "array": array}

    theirs, changed = fields(stated), {}
    for ours in map(fields, map(describe, systems)):
        changed |= {
            x: ours.get(x) for x in (*theirs, *ours) if not _is_same(theirs.get(x), ours.get(x))
        }
    for name in changed.keys() & {"carrier", "array"}:
        raise InputError(
            f"{file} was made for the {name} {theirs[name]}, and this one is {changed[name]}. Give "
            "its system; or, to score it on another on purpose, save it as .csv, which states none."
        )
    if changed:
        tell(f"Note: {file} was made for a system that differs in {', '.join(changed)}.")


def _is_same(first: object, second: object) -> bool:
    """Tell whether two settings agree, as far as float32 can tell."""
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-6 * abs(first)
    return first == second
