"""This module differentiates a refined design without differentiating the search.

The best value changes as the Lagrangian does at a fixed design (the envelope theorem), which is
cheap. The precoder moves as `implicit.py` finds, and only a derivative that reads it pays for that.
"""

import equinox as eqx
import equinox.internal
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, Residual, from_residual, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics import safe
from ttdjax.numerics.newton import Vector
from ttdjax.numerics.trees import held
from ttdjax.objectives.base import Score
from ttdjax.refine.implicit import Polished
from ttdjax.refine.landscape import Landscape, Rebuild
from ttdjax.refine.polish import polished_search
from ttdjax.refine.problem import Plan
from ttdjax.refine.search import Optimum
from ttdjax.refine.seeds import Seeds
from ttdjax.refine.tuning import TUNING

_FIRST_ONLY = (
    "Refine has a first derivative only. Take differences of the first, or use a closed form."
)


def differentiable_search(plan: Plan, system: System, target: AnyTarget, seeds: Seeds) -> Optimum:
    """Run `search`, and give its precoder and its value their first derivatives."""
    found = polished_search(*held((plan, system, target, seeds)))
    precoder, value = _optimum(*eqx.partition((plan, system, target), eqx.is_inexact_array), found)
    return found._replace(precoder=precoder, value=value)


def has_derivative(plan: Plan, system: System, target: AnyTarget, seeds: Seeds) -> Bool[Array, ""]:
    """Run `search`, and tell whether it reached an optimum that is not degenerate."""
    plan, system, target, seeds = held((plan, system, target, seeds))
    found = polished_search(plan, system, target, seeds)
    return Polished.of(Landscape.around(lambda _: (plan, system, target), (), found)).is_regular()


@eqx.filter_custom_jvp
def _optimum(inputs: PyTree, fixed: PyTree, found: Optimum) -> tuple[Precoder, Score]:
    return found.precoder, found.value


@_optimum.def_jvp
def _changes(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
    inputs, fixed, found = primals
    # Only what changes is differentiated: a user's objective may not allow the rest.
    changes = jax.tree.map(lambda _, change: change, inputs, tangents[0])
    moving, still = eqx.partition(inputs, jax.tree.map(lambda _, x: x is not None, inputs, changes))
    moving = equinox.internal.nondifferentiable(moving, msg=_FIRST_ONLY)

    def rebuild(moving: PyTree) -> tuple[Plan, System, AnyTarget]:
        return eqx.combine(moving, still, fixed)

    # The checkpoint defers this work to the backward pass, which skips it for the value alone.
    of_precoder = jax.checkpoint(lambda *x: _precoder_change(rebuild, found, *x))
    result = _optimum(eqx.combine(moving, still), fixed, found)
    return result, (of_precoder(moving, changes), _value_change(rebuild, found, moving, changes))


def _value_change(rebuild: Rebuild, found: Optimum, inputs: PyTree, changes: PyTree) -> Score:
    """The design keeps its residual phases, and each device its share of its range."""
    _, system, target = rebuild(inputs)
    turns = to_residual(system, wavefronts(system, target), found.precoder).turns
    settings = network_of(system).settings(found.precoder.delays)
    share = safe.divide(settings, jnp.broadcast_to(network_of(system).ranges, settings.shape))

    def value(inputs: PyTree) -> Score:
        plan, system, target = rebuild(inputs)
        network = network_of(system)
        delays = network.delays(share * jnp.broadcast_to(network.ranges, share.shape))
        delays = _with_step(system, found, delays)
        if plan.is_smooth:
            precoder = from_residual(system, wavefronts(system, target), delays, turns)
            return plan.objective.score(system, precoder, target)
        merit = plan.merit(system, target, found.scales)
        return merit.lagrangian(Residual(turns, delays * system.carrier), found.multipliers)

    return jax.jvp(value, (inputs,), (changes,))[1]


def _precoder_change(rebuild: Rebuild, found: Optimum, inputs: PyTree, changes: PyTree) -> Precoder:
    landscape, (plan, system, target) = Landscape.around(rebuild, inputs, found), rebuild(inputs)
    if not landscape.has_hessian(changes):
        return _undefined(found.precoder, changes)
    turns = to_residual(system, wavefronts(system, target), found.precoder).turns
    unmoved = landscape.joined(0.0, 0.0)

    def moved(x: Vector, inputs: PyTree) -> Precoder:
        (_, system, target), (more_turns, more_delays) = rebuild(inputs), landscape.design(x)
        delays = _with_step(system, found, found.precoder.delays + more_delays)
        return from_residual(system, wavefronts(system, target), delays, turns + more_turns)

    def is_objectives(slope: Vector) -> Bool[Array, ""]:
        """Tell whether a gradient is a smooth objective's own, or the noise that is left of one."""
        is_noise = abs(slope).max() <= 10 * jnp.finfo(slope.dtype).eps
        if not plan.is_smooth:
            return is_noise
        own = jax.grad(lambda x: plan.objective.score(system, moved(x, inputs), target))(unmoved)

        def is_parallel(among: Bool[Array, " n"]) -> Bool[Array, ""]:
            parts = (jnp.where(among, x, 0) for x in (own, slope))
            a, b = (safe.divide(x, abs(x).max()) for x in parts)
            return jnp.minimum(abs(a - b).max(), abs(a + b).max()) < TUNING.same_slope

        # On a tree `design` clips the delays once more, which can reroute their gradient.
        phases = landscape.joined(1.0, float(network_of(system).is_parallel)) > 0
        return is_noise | is_parallel(polished.is_free) | is_parallel(polished.is_free & phases)

    polished = Polished.of(landscape)
    return jax.jvp(moved, (unmoved, inputs), (polished.change(changes, is_objectives), changes))[1]


def _undefined(precoder: Precoder, changes: PyTree) -> Precoder:
    total = sum(jnp.sum(x.real).astype(float) for x in jax.tree.leaves(changes))
    return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan) * total, precoder)


def _with_step(system: System, found: Optimum, delays: Array) -> Array:
    """Let the delays' rounding errors grow with the step, as they do in `design`."""
    if system.delay_step is None:
        return delays
    errors = found.precoder.delays - found.unrounded.delays / system.carrier
    return delays + safe.growing_with(system.delay_step, errors)
