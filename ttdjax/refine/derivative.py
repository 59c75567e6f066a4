"""This module differentiates a refined design without differentiating the search.

At an optimum, moving the design changes nothing to first order (the envelope theorem). So the
design keeps its residual phases and its share of each range, and the best value changes as the
Lagrangian does. A worst case or a constraint is stationary only in that Lagrangian, so there the
phases also move along the objective's gradient, by just enough to give the objective that change.
"""

import equinox as eqx
import equinox.internal
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ttdjax.model.network import network_of
from ttdjax.model.precoder import Precoder, Residual, from_residual, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import wavefronts
from ttdjax.numerics import safe
from ttdjax.objectives.base import Score
from ttdjax.refine.problem import Plan
from ttdjax.refine.search import Optimum, search
from ttdjax.refine.seeds import Seeds

_FIRST_ONLY = (
    "Refine has a first derivative only: it holds its optimum fixed, so a second would be wrong. "
    "Take differences of the first, or use a closed form."
)


def differentiable_search(plan: Plan, system: System, target: AnyTarget, seeds: Seeds) -> Optimum:
    """Run `search`, and give its precoder and value the first derivative of the objective."""
    inputs, fixed = eqx.partition((plan, system, target), eqx.is_inexact_array)
    plan, system, target = eqx.combine(jax.lax.stop_gradient(inputs), fixed)
    found = search(plan, system, target, jax.lax.stop_gradient(seeds))
    precoder, value = _optimum(inputs, fixed, found)
    return found._replace(precoder=precoder, value=value)


@eqx.filter_custom_jvp
def _optimum(inputs: PyTree, fixed: PyTree, found: Optimum) -> tuple[Precoder, Score]:
    return found.precoder, found.value


@_optimum.def_jvp
def _envelope(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
    inputs, fixed, found = primals
    # Only what changes is differentiated: a user's objective may not allow the rest.
    changes = jax.tree.map(lambda _, change: change, inputs, tangents[0])
    moving, still = eqx.partition(inputs, jax.tree.map(lambda _, x: x is not None, inputs, changes))
    moving = equinox.internal.nondifferentiable(moving, msg=_FIRST_ONLY)
    plan, system, target = eqx.combine(moving, still, fixed)
    turns = to_residual(system, wavefronts(system, target), found.precoder).turns
    settings = network_of(system).settings(found.precoder.delays)
    share = safe.divide(settings, jnp.broadcast_to(network_of(system).ranges, settings.shape))

    def held(moving: PyTree) -> tuple[Precoder, Score, Score]:
        plan, system, target = eqx.combine(moving, still, fixed)
        network = network_of(system)
        delays = network.delays(share * jnp.broadcast_to(network.ranges, share.shape))
        precoder = from_residual(system, wavefronts(system, target), delays, turns)
        value = plan.objective.score(system, precoder, target)
        if plan.is_smooth:
            return precoder, value, value
        at = Residual(turns, delays * system.carrier)
        merit = plan.merit(system, target, found.scales)
        return precoder, value, merit.lagrangian(at, found.multipliers)

    precoder, held_change, change = jax.jvp(held, (moving,), (changes,))[1]
    if not plan.is_smooth:
        slope = jax.grad(lambda x: plan.objective.score(system, x, target))(found.precoder).phases
        size = abs(slope).max()
        way = safe.divide(slope, size)
        step = safe.divide(way, size * jnp.sum(way**2)) * (change - held_change)
        precoder = eqx.tree_at(lambda x: x.phases, precoder, precoder.phases + step)
    return _optimum(eqx.combine(moving, still), fixed, found), (precoder, change)
