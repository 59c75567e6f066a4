"""A plan runs over a batch in stages, each a program of its own."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ttdjax._runtime.compiling import Effort, compiled
from ttdjax._runtime.memory import memory_limit
from ttdjax.methods.method import Designs, for_each
from ttdjax.methods.rounding import shifted_into_range
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, batch_shape, beams_of, is_link
from ttdjax.numerics.trees import held
from ttdjax.objectives.base import Frozen
from ttdjax.refine.likeness import follows_gain
from ttdjax.refine.problem import Plan
from ttdjax.refine.seeds import MOST_GIVEN, Seeding, Seeds
from ttdjax.refine.starts import is_tied, searched_counts

# This searches for one target, and returns what the caller wants of the result.
Search = Callable[[Plan, System, AnyTarget, Seeds], PyTree]


def run(
    search: Search,
    plan: Plan,
    seeding: Seeding,
    system: System,
    target: AnyTarget,
    own: list[Designs],
) -> tuple[PyTree, Bool[Array, "..."]]:
    """Return each target's result, and whether one of the user's `own` starts was clipped."""
    whole_link = plan.whole_link and is_link(target)
    follows = np.zeros(batch_shape(target if whole_link else beams_of(target)), bool)
    if _may_hurry(plan, seeding.n_extra) and not (whole_link or is_tied(system)):
        follows = _follow_batch(plan.objective, system, target, own[0].precoder)
    # A stage of their own serves every later objective. Too many to hold are made block by block.
    n_bytes = 16 * own[0].precoder.phases.size * (seeding.n_extra + 2 * len(own) + MOST_GIVEN)
    if n_bytes > memory_limit() / 16:
        starts, clipped = _own_starts(system, own)
        return _search_batch(search, plan, seeding, system, target, (starts, follows)), clipped
    seeds, clipped = _seed_batch(seeding, system, target, whole_link, own, follows)
    return _search_batch(search, plan, None, system, target, seeds), clipped


@compiled
def run_on_codes(
    search: Callable[..., PyTree],
    plan: Plan,
    system: System,
    target: AnyTarget,
    given: tuple[Precoder, ...],
) -> PyTree:
    """Return each target's result on devices with codes, from some given designs."""
    return for_each(eqx.Partial(search, plan), system, target, plan.whole_link, given)


def _may_hurry(plan: Plan, n_extra: int) -> bool:
    """Tell whether a race has starts to spare, if the objective turns out to follow the gain."""
    is_race = plan.screening_steps is not None and plan.screening_steps < plan.steps
    stops = plan.early_stop and plan.is_smooth and plan.optimizer.follows_progress
    return is_race and stops and n_extra > searched_counts(n_extra)[0]


@functools.partial(compiled, effort=Effort.RUNS_BRIEFLY)
def _follow_batch(
    objective: Frozen, system: System, target: AnyTarget, start: Precoder
) -> Bool[Array, "..."]:
    objective, system, target, start = held((objective, system, target, start))
    return for_each(eqx.Partial(follows_gain, objective), system, target, False, start)


def _own_starts(system: System, own: list[Designs]) -> tuple[tuple[Precoder, ...], Array]:
    """Shift the user's starts into the range, and flag the targets where one had to be clipped."""
    shifted = [shifted_into_range(system, designs) for designs in own]
    clipped = functools.reduce(jnp.logical_or, (x.clipped for x in shifted))
    return tuple(x.precoder for x in shifted), jnp.asarray(clipped)


@functools.partial(compiled, effort=Effort.RUNS_BRIEFLY)
def _seed_batch(
    seeding: Seeding,
    system: System,
    target: AnyTarget,
    whole_link: bool,
    own: list[Designs],
    follows: Bool[ArrayLike, "..."],
) -> tuple[Seeds, Array]:
    starts, clipped = _own_starts(system, own)
    return for_each(seeding, system, target, whole_link, starts, follows), clipped


@compiled
def _search_batch(
    search: Search,
    plan: Plan,
    seeding: Seeding | None,
    system: System,
    target: AnyTarget,
    begun: PyTree,
) -> PyTree:
    """Search from each target's seeds or, with a `seeding`, from what those are made of."""

    def one(
        plan: Plan, seeding: Seeding | None, system: System, target: AnyTarget, own: PyTree
    ) -> PyTree:
        seeds = own if seeding is None else seeding(system, target, *own)
        return search(plan, system, target, seeds)

    return for_each(eqx.Partial(one, plan, seeding), system, target, plan.whole_link, begun)
