"""Refining one target: climb from every start, fit the hardware, and keep the best."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax.model.precoder import Precoder, Residual, matched, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import wavefronts
from ttdjax.numerics import safe
from ttdjax.objectives.base import Objective, Score
from ttdjax.solvers.closed_forms import Centered
from ttdjax.solvers.jpta import JPTA
from ttdjax.solvers.refine import discrete
from ttdjax.solvers.refine.climb import ascend
from ttdjax.solvers.refine.starts import extra_starts
from ttdjax.solvers.rounding import realize


class Plan(NamedTuple):
    """The settings of `Refine`, with every default filled in."""

    objective: Objective
    optimizer: Any
    steps: int
    starts: int
    search_sweeps: int
    n_nodes: int


class Outcome(NamedTuple):
    precoder: Precoder
    value: Score
    history: Float[Array, " steps"]
    finite: Bool[Array, ""]


def best_of_starts(plan: Plan, system: System, target: AnyTarget, initial: Precoder) -> Outcome:
    """The best design found, by the exact objective on what the hardware can be set to.

    Under `grad` the optimum keeps its residual phases and its share of the delay range. By the
    envelope theorem that gives the objective's derivative, without differentiating the climb.
    """
    fixed_system, fixed_target = _frozen(system), _frozen(target)
    best, _, history, finite = _frozen(
        _search(_frozen(plan), fixed_system, fixed_target, _frozen(initial))
    )
    residual = to_residual(fixed_system, wavefronts(fixed_system, fixed_target), best)
    share = safe.divide(best.delays, fixed_system.t_max)
    moving = matched(system, wavefronts(system, target), share * system.t_max, residual.turns)
    precoder = jax.tree.map(safe.straight_through, moving, best)
    return Outcome(precoder, plan.objective.score(system, precoder, target), history, finite)


def _search(plan: Plan, system: System, target: AnyTarget, initial: Precoder) -> Outcome:
    front = wavefronts(system, target)
    relaxed = plan.objective.relax(system, target, plan.n_nodes)
    continuous = system.replace(phase_bits=None, delay_step=None)

    def score(precoder: Precoder) -> Score:
        return plan.objective.score(system, precoder, target)

    def as_precoder(residual: Residual) -> Precoder:
        precoder = matched(system, front, residual.delays / system.carrier, residual.turns)
        return realize(continuous, precoder)

    def climb(start: Residual) -> tuple[Residual, Float[Array, " steps"]]:
        return ascend(
            system, relaxed, lambda r: score(as_precoder(r)), start, plan.optimizer, plan.steps
        )

    seeds, rivals = [initial], []
    if plan.starts > 1:
        rivals = [Centered().over_batch(system, target)[0]]
        if front.drift is not None:
            # No formula follows a moving target, so the baseline's two forms are the starts.
            updates = ("least_squares", "line_search")
            seeds += [JPTA(update=update).over_batch(system, target)[0] for update in updates]
    starts = _stack([to_residual(system, front, realize(continuous, seed)) for seed in seeds])
    if plan.starts > len(seeds):
        starts = _join(starts, extra_starts(system, front, plan.starts - len(seeds)))

    ends, histories = jax.vmap(climb)(starts)
    climbed = jax.vmap(as_precoder)(ends)
    values = _finite_or_lowest(jax.vmap(score)(climbed))
    winner = jnp.argmax(values)

    # The initialiser comes first, so that it is kept where nothing else is finite.
    others = [realize(system, precoder) for precoder in (*seeds, *rivals)]
    others += [realize(system, initial, "nearest"), realize(system, _pick(climbed, winner))]
    if plan.search_sweeps:
        others.append(
            discrete.search(system, front, relaxed, _pick(ends, winner), plan.search_sweeps)
        )
    candidates = _stack(others)
    best = jnp.argmax(_finite_or_lowest(jax.vmap(score)(candidates)))
    return Outcome(
        _pick(candidates, best), values[winner], histories[winner], jnp.isfinite(values[winner])
    )


def _frozen(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def _finite_or_lowest(values: Float[Array, " count"]) -> Float[Array, " count"]:
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _join(first: Residual, second: Residual) -> Residual:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, second)


def _pick(trees: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], trees)
