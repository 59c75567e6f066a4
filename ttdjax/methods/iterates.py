"""The intermediate designs of an iterative method, for a batch and fitted to the hardware."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ttdjax._runtime.compiling import compiled
from ttdjax.errors import InputError
from ttdjax.methods.method import Designs, for_each
from ttdjax.methods.rounding import fitted
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.precoder import Precoder, check_scored
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target, batch_shape, beams_shape
from ttdjax.numerics.trees import stack

# A function of one beam or one whole link, whose precoders have a first axis over the iterations.
Trail = Callable[[System, AnyTarget], Precoder]


def iterates_of(trail: Trail, system: System, target: TargetLike, whole_link: bool) -> Precoder:
    """Check the arguments of a method's `iterates`, and run its `trail` as one compiled program."""
    check_system(system)
    check_target(system, target := as_target(target))
    return _compiled_iterates(trail, system, target, whole_link)


def mapped_iterates(trail: Trail, system: System, target: AnyTarget, whole_link: bool) -> Precoder:
    """Return `[iteration, *batch]` precoders that the hardware can be set to."""

    def checked(system: System, target: AnyTarget) -> Precoder:
        if isinstance(found := trail(system, target), list | tuple):
            found = stack(list(found))
        check_scored(system, found, "The result of iterates")
        if not found.batch_shape or found.batch_shape[1:] != beams_shape(target):
            raise InputError(
                f"iterates returned precoders of the batch shape {found.batch_shape}. Stack one "
                "for each iteration along a first axis, with the start first."
            )
        return found

    return iterations_first(
        system, for_each(checked, system, target, whole_link), target, whole_link
    )


def iterations_first(
    system: System, each: Precoder, target: AnyTarget, whole_link: bool
) -> Precoder:
    """Move the iterations in front of the axes that `for_each` added, and fit the hardware."""
    axis = len(batch_shape(target) if whole_link else beams_shape(target))
    moved = jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), each)
    return fitted(system, Designs(moved), "compensated").precoder


_compiled_iterates = compiled(mapped_iterates)
