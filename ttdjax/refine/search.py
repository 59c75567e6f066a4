"""The refinement of one target: gather the starts, call `maximize`, and round."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax._runtime.batching import map_starts
from ttdjax.checks import require_scalar
from ttdjax.methods.closed_forms import Centered
from ttdjax.methods.lag_search.dense import code_search
from ttdjax.methods.rounding import is_finite, realize
from ttdjax.metrics.gain import array_gain
from ttdjax.metrics.response import gain_on_nodes
from ttdjax.model.hardware.network import network_of, vmap_chains
from ttdjax.model.precoder import Precoder, Residual, from_residual, to_residual
from ttdjax.model.system import (
    System,
    has_codes,
    is_quantized,
    on_band,
    without_codes,
    without_grids,
)
from ttdjax.model.targets.base import AnyTarget, beams_of, is_link, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics import safe
from ttdjax.numerics.trees import held, join, pick, stack, unstack
from ttdjax.objectives.base import Frozen, Score, Scores
from ttdjax.optimize.maximize import maximize
from ttdjax.optimize.optimizers import Optimizer
from ttdjax.optimize.problem import Evaluation, Scales
from ttdjax.refine.rerouting import rerouted
from ttdjax.refine.rounding import coordinate_search, rounded, unrounded
from ttdjax.refine.scan import scanned_starts
from ttdjax.refine.starts import Starts
from ttdjax.refine.variables import Variables, limits_of, units_of


class Refinement(eqx.Module):
    """The result of `Refine.solve` for each target.

    Attributes:
        precoder: The design, as `design` returns it.
        value: The objective's value at `precoder`.
        history: The objective after each step of the best ascent, before rounding, with shape
            `[..., steps]`. An ascent that stopped early repeats its last value.
        converged: Whether the objective changed, over the last quarter of `history`, by less than
            0.1% of the gap between a good and a random design. A decaying step size also flattens
            the history, so this flag does not prove an optimum.
        finite: False where every ascent gave NaN or infinity. `precoder` is then an unrefined
            start.
        feasible: Whether the rounded precoder meets every constraint.
        violation: How far the worst constraint is below 0, in its own units; 0 where feasible.
    """

    precoder: Precoder
    value: Float[Array, "..."]
    history: Float[Array, "... steps"]
    converged: Bool[Array, "..."]
    finite: Bool[Array, "..."]
    feasible: Bool[Array, "..."]
    violation: Float[Array, "..."]


class Plan(eqx.Module):
    """The settings of `Refine`, with its functions frozen and its defaults filled in.

    Attributes:
        goals: The objective and then each constraint, for the system without its measured devices.
        real_goals: The objective and the constraints for the system with its measured devices.
        ascent: The arguments for `maximize` that set the effort.
        n_scanned: The number of starts that the scan of directions gives.
    """

    goals: tuple[Frozen, ...]
    real_goals: tuple[Frozen, ...]
    optimizer: Optimizer | None
    ascent: dict[str, float | bool | None]
    n_scanned: int
    n_nodes: int
    search_sweeps: int
    whole_link: bool


def refine(
    plan: Plan, system: System, target: AnyTarget, starts: Starts, own: tuple[Precoder, ...]
) -> Refinement | Precoder:
    """Refine one target. The ascent replaces measured devices by ideal ones of the same range.

    If the plan keeps the path, return the precoders along it, from `own[0]` to the result, instead.
    """
    ideal, smooth = without_codes(system), without_grids(system)
    front = wavefronts(system, target)

    def goal_of(frozen: Frozen, hardware: System) -> _Goal:
        settings = lambda x: realize(hardware, x.precoder(ideal, front))  # noqa: E731
        climbed = _climbed(frozen, ideal, target, plan.n_nodes)
        return _Goal(
            lambda x: frozen.score(ideal, settings(x), target),
            lambda x, *y: climbed(x.residual(ideal), *y),
        )

    # The constraints are judged after rounding, so that `maximize` aims far enough inside them.
    score, constraints = goal_of(plan.goals[0], smooth), [goal_of(x, ideal) for x in plan.goals[1:]]
    per_second = 1 / units_of(ideal, by_curvature=True)[1]
    found = maximize(
        score,
        _all_starts(*held((plan, ideal, target, starts))),
        limits_of(ideal),
        constraints,
        plan.optimizer,
        candidates=unstack(starts.rivals),
        units=units_of(ideal, plan.optimizer is not None and plan.optimizer.searches_lines),
        score_range=plan.optimizer and _range_of_the_gain(*held((plan, ideal, target, starts.own))),
        outputs=lambda x: (
            jax.lax.collapse(x.phases, x.phases.ndim - 2),
            network_of(ideal).delays(x.delays) * per_second,
        ),
        **plan.ascent,  # pyright: ignore[reportArgumentType]
    )
    value, finite, violation = found.value, found.finite, found.violation
    best = realize(smooth, held(found.parameters.precoder(ideal, front)))
    if is_quantized(system):
        optimum = found.parameters.residual(system)
        best = _best_settings(*held((plan, system, target, optimum, starts, own)))
    variables = rerouted(found.parameters, *held((plan.goals[0], ideal, target, best)))
    precoder = realize(smooth, variables.precoder(ideal, front))
    if is_quantized(system):
        precoder, evaluation = _with_derivatives(plan, system, target, best, precoder, value)
        value, violation = evaluation.value, evaluation.violation
        finite = (finite | has_codes(system)) & is_finite(precoder).all() & evaluation.is_finite
    if found.path is not None:
        on_the_way = jax.vmap(lambda x: realize(system, x.precoder(ideal, front)))(found.path)
        is_only_start = len(own) == 1 and starts.rivals is None
        on_the_way = pick(on_the_way, slice(int(is_only_start), -1))
        return join(stack([realize(system, own[0])]), on_the_way, stack([precoder]))
    return Refinement(
        precoder, value, found.history, found.converged, finite, violation == 0, violation
    )


class _Goal(NamedTuple):
    """An objective or a constraint in the form that `maximize` takes."""

    exact: Callable[[Variables], Scores]
    smooth: Callable[[Variables, Score], Scores]

    def __call__(self, variables: Variables) -> Scores:
        return self.exact(variables)


def _climbed(
    goal: Frozen, system: System, target: AnyTarget, n_nodes: int
) -> Callable[[Residual, Score], Scores]:
    """Return the fastest or smoothest form of a goal, as a function of design and progress."""
    is_one_beam = not is_link(target) and not isinstance(without_data(target), SubBands)
    if (of_gain := goal.of_gain) is not None and is_one_beam:
        gains, shares = gain_on_nodes(system, target, n_nodes)
        return lambda at, _: jnp.sum(jax.vmap(of_gain)(gains(at)) * shares)
    front = wavefronts(system, target)

    def climbed(at: Residual, progress: Score) -> Scores:
        precoder = from_residual(system, front, at.delays / system.carrier, at.turns)
        if goal.smooth is None:
            return goal.score(system, precoder, target)
        return goal.smooth(system, precoder, target, progress)

    return climbed


def _evaluated(
    goals: tuple[Frozen, ...], system: System, target: AnyTarget, precoder: Precoder
) -> Evaluation:
    value, *margins = (goal.score(system, precoder, target) for goal in goals)
    return Evaluation(require_scalar(value), tuple(margins))


def _all_starts(plan: Plan, system: System, target: AnyTarget, starts: Starts) -> list[Variables]:
    """List the user's starts, the searched ones, and the peaks of the scan."""
    found, front = [*unstack(starts.own), *unstack(starts.searched)], wavefronts(system, target)
    if not plan.n_scanned:
        return found

    def evaluate(variables: Variables) -> Evaluation:
        return _evaluated(plan.goals, system, target, variables.precoder(system, front))

    return found + unstack(scanned_starts(system, front, evaluate, plan.n_scanned))


def _range_of_the_gain(
    plan: Plan, system: System, target: AnyTarget, own: Variables
) -> tuple[Score, Score]:
    """Return the objective's values that match gains of 0 and 1, from good and random designs.

    A user's optimiser then takes the same steps on any objective as on the mean gain.
    """
    front, centered = wavefronts(system, target), Centered().design_batch(system, target).precoder
    noise = np.random.default_rng(0).uniform(0, 2 * np.pi, centered.phases.shape)
    designs = [centered, Precoder(centered.phases + noise, centered.delays)]
    designs = stack(designs + [x.precoder(system, front) for x in unstack(own)])
    values = Scales.of(map_starts(partial(_evaluated, plan.goals[:1], system, target), designs))
    gains = Scales.of(
        Evaluation(map_starts(lambda x: array_gain(system, x, target).mean(), designs), ())
    )
    bad = (values.offset - gains.offset) * values.value
    return bad, bad + values.value / gains.value


def _best_settings(
    plan: Plan,
    system: System,
    target: AnyTarget,
    optimum: Residual,
    starts: Starts,
    own: tuple[Precoder, ...],
) -> Precoder:
    """Round the optimum and each rival, search the hardware's settings, and return the best."""
    front, sampled, is_constrained = (
        wavefronts(system, target),
        on_band(system),
        len(plan.goals) > 1,
    )
    evaluate = partial(_evaluated, plan.real_goals, system, target)
    rivals = unstack(starts.rivals)
    unset = [from_residual(system, front, optimum.delays / system.carrier, optimum.turns), *own]
    designs = [realize(system, x) for x in (*unset, *(x.precoder(system, front) for x in rivals))]
    designs.append(realize(system, own[0], "nearest"))
    if has_codes(system) and rivals:
        search = partial(vmap_chains, code_search) if is_link(target) else code_search
        designs.append(search(sampled, beams_of(system, target), designs[0]))
    evaluations = map_starts(evaluate, designs := stack(designs))
    scales = Scales.of(evaluations)
    usable = is_finite(designs).reshape(len(evaluations.value), -1).all(axis=1)
    best = pick(designs, scales.best(evaluations, usable))
    if not plan.search_sweeps:
        return best

    judge = evaluate
    if has_codes(system):
        optimum = unrounded(system, front, best)
    elif not is_constrained:
        climbed = _climbed(plan.goals[0], system, target, plan.n_nodes)
        judge = lambda x: Evaluation(climbed(to_residual(system, front, x), jnp.ones(())), ())  # noqa: E731
    best_of = lambda trials: scales.best(jax.vmap(judge)(trials))  # noqa: E731
    searched = coordinate_search(
        sampled, front, best_of, optimum, plan.search_sweeps, is_constrained
    )
    both = stack([searched, best])
    return pick(both, scales.best(map_starts(evaluate, both)))


def _with_derivatives(
    plan: Plan, system: System, target: AnyTarget, best: Precoder, optimum: Precoder, value: Score
) -> tuple[Precoder, Evaluation]:
    """Give the rounded settings and their value the derivatives of the unrounded optimum."""
    if has_codes(system):
        # The codes stay. A continuous phase follows the wavefront and its TTD, as at an optimum.
        front = wavefronts(system, target)
        following = Residual(
            held(unrounded(system, front, best).turns), best.delays * system.carrier
        )
        best = jax.tree.map(safe.straight_through, rounded(system, front, following), best)
        return best, _evaluated(plan.real_goals, system, target, best)
    if system.delay_step is not None:  # The rounding errors grow with the step, as in `design`.
        growth = safe.growing_with(system.delay_step, best.delays - optimum.delays)
        turned = 2 * jnp.pi * held(system.carrier) * growth[..., None]
        best = Precoder(best.phases + turned, best.delays + growth)
    evaluation = _evaluated(held(plan.goals), held(system), held(target), best)
    best, value = jax.tree.map(
        lambda x, y: x + (y - held(y)), (best, evaluation.value), (optimum, value)
    )
    return best, evaluation._replace(value=value)
