"""Projected gradient ascent from several starts, by successive halving.

A climb is the ascent from one start. Every climb takes the screening steps, and only the best
climbs continue to the final round. The merit is the scaled score plus the constraint terms.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ttdjax._runtime.batching import map_starts
from ttdjax.numerics import loops
from ttdjax.numerics.trees import choose, join, pick, stack
from ttdjax.optimize.optimizers import Adam, Optimizer, Score
from ttdjax.optimize.problem import ByConstraint, Evaluation, Problem, Scales, augmented_lagrangian

# A symmetric start is often a stationary point, so each start is perturbed by this many units.
_NUDGE = 5e-4
# After the screening, one climb in this many continues.
_STARTS_PER_FINALIST = 6
# The final round begins at this progress, where the steps are shorter and a surrogate is sharper.
_RESTART = 0.125
# A step stalls if it gains less than this fraction of the steepest slope so far,
_WORTHWHILE = 1e-6
# and if its own slope is below this fraction of the steepest. At a kink the slope stays larger.
_GENTLE = 0.3
# Each stall adds this to the progress, so that a climb that ends early still decays its steps.
_HURRY = 0.015
# A climb aims this far inside the scaled constraints, so that it ends within them.
_SLACK = 1e-3
# The penalty on a violation rises from 1 to this, so that early steps can cross a constraint.
_LAST_PENALTY = 10.0
# Long steps cross a tight constraint at random, which would inflate its multiplier. So each
# multiplier decays by this fraction in the first step, falling to no decay in the last step.
_FORGOTTEN = 0.2
# The decay is smaller for a constraint with more room (see `Scales`), and zero from this room on.
_ROOMY = 0.2
# A climb that violates a constraint is repeated (repaired) up to this often, from this progress.
_REPAIRS, _REPAIR_FROM = 5, 0.6
# Each repair has this fraction of the previous one's remaining progress, so its steps are shorter.
_FINER = 0.8
# Each repair aims further inside the constraint, by this multiple of the violation.
_OVERSHOOT = 1.5


class Settings(eqx.Module):
    """Settings of the gradient ascent. They are the arguments of `maximize` with these names."""

    optimizer: Optimizer
    steps: int
    screening_steps: int | None
    early_stop: bool
    keep_history: bool
    keep_path: bool
    score_range: tuple[ArrayLike, ArrayLike] | None


class Climber(NamedTuple):
    """The state of the climb from one start.

    Attributes:
        slacks: How far inside each scaled constraint the climb aims.
        step: The steps taken so far, in all rounds.
        progress: The fraction of this round that is done.
        record: The highest merit so far. If the merit function changes from step to step, the
            latest merit.
        best: The variables at which the merit was `record`.
        steepest: The largest sum of the slopes' magnitudes so far.
    """

    variables: PyTree
    state: PyTree
    multipliers: ByConstraint
    slacks: ByConstraint
    step: Int[Array, ""]
    progress: Score
    record: Score
    best: PyTree
    steepest: Score
    history: Float[Array, " _"]


class Optimum(NamedTuple):
    """The best parameters, with the state of the best climb and the scales that it used.

    Attributes:
        finite: Whether any climb stayed finite.
    """

    parameters: PyTree
    evaluation: Evaluation
    finite: Bool[Array, ""]
    climber: Climber
    scales: Scales


def ascend(
    problem: Problem, settings: Settings, given: PyTree, n_starts: int
) -> tuple[Optimum, PyTree]:
    """Climb from the first `n_starts` given points. Return the best point, and the path if kept."""
    # The given points score well and a random point scores badly, so together they set the scales.
    scattered = problem.space.scattered(pick(given, 0), math.pi)
    probes = problem.evaluate_each(join(given, stack([scattered])))
    scales = Scales.of(probes)
    if settings.score_range is not None:
        bad, good = (jnp.asarray(x, float) for x in settings.score_range)
        scales = scales._replace(value=good - bad, offset=bad / (good - bad))
    ascent = _Ascent(problem, settings, scales)
    finalists, trails = ascent.halve(jax.vmap(ascent.begin)(pick(given, slice(n_starts))))
    # A climb's last point has not been evaluated yet, and may be better or worse than its best.
    points = join(finalists.variables, finalists.best)
    ends = map_starts(ascent.result, join(finalists, finalists), points)
    leader = choose(ends, scales.best(ends.evaluation, ends.finite))
    leader = ascent.repair(leader) if problem.constraints else leader

    # The climb comes first, so it wins a tie when a large offset hides differences in the score.
    parameters, evaluations = join(stack([leader[:2]]), (given, pick(probes, slice(-1))))
    best = jnp.where(leader.finite, scales.best(evaluations), 1)
    found = leader._replace(
        parameters=choose(parameters, best), evaluation=choose(evaluations, best)
    )
    return found, ascent.path(
        given, pick(probes, slice(-1)), trails
    ) if settings.keep_path else None


class _Ascent(NamedTuple):
    problem: Problem
    settings: Settings
    scales: Scales

    def begin(self, start: PyTree) -> Climber:
        space, settings, zero = self.problem.space, self.settings, jnp.zeros(())
        # A parameter at a limit is not perturbed: leaving the limit would be a first-order loss.
        nudged = lambda x, y, low, high: jnp.where((low < x) & (x < high), y, x)  # noqa: E731
        beside = jax.tree.map(nudged, start, space.scattered(start, _NUDGE), space.low, space.high)
        variables = space.to_variables(beside)
        margins = jax.eval_shape(self.problem.smooth, start, zero).margins
        return Climber(
            variables,
            settings.optimizer.init(variables),
            multipliers=tuple(jnp.zeros(x.shape) for x in margins),
            slacks=tuple(jnp.full_like(x, _SLACK) for x in self.scales.margins),
            step=jnp.zeros((), int),
            progress=zero,
            record=zero - jnp.inf,
            best=variables,
            steepest=zero,
            history=jnp.zeros(settings.steps if settings.keep_history else 0),
        )

    def halve(self, climbers: Climber) -> tuple[Climber, list[PyTree]]:
        """Run the screening steps for all climbs, and then the remaining steps for the best few.

        With `keep_path`, also return each round's variables as `[climb, step]`.
        """
        count, steps, trails = len(climbers.step), self.settings.steps, []

        def advanced(climbers: Climber, length: int) -> Climber:
            climbers = map_starts(
                lambda x: self.climb(x, length, self.settings.keep_path), climbers
            )
            if not self.settings.keep_path:
                return climbers
            trails.append(pick(climbers.variables, (slice(None), slice(1, None))))
            return pick(climbers, (slice(None), -1))

        screening = self.settings.screening_steps or steps
        if count > 1 and screening < steps:
            climbers = advanced(climbers, screening)
            records = jnp.where(jnp.isfinite(climbers.record), climbers.record, -jnp.inf)
            # Under `vmap`, `top_k` would gather a sharded batch onto every device.
            best = jnp.argsort(-records)[: math.ceil(count / _STARTS_PER_FINALIST)]
            climbers = _restarted(choose(climbers, best), _RESTART)
            steps -= screening
        return advanced(climbers, steps), trails

    def climb(self, climber: Climber, length: int, keep_all: bool = False) -> Climber:
        """Take up to `length` steps, over which the progress reaches 1."""

        def goes_on(now: Climber) -> Bool[Array, ""]:
            return (now.step - climber.step < length) & (now.progress < 1)

        step = partial(self._step, until=climber.step + length)
        return loops.iterate(length, step, climber, lambda x: x, keep_all, goes_on)

    def path(self, given: PyTree, probes: Evaluation, trails: list[PyTree]) -> PyTree:
        """Return the best of the given points, and then the best point so far after each step."""
        space = self.problem.space

        def best_of(points: PyTree, evaluations: Evaluation) -> tuple[PyTree, Evaluation]:
            return choose((points, evaluations), self.scales.best(evaluations))

        def after_step(best: tuple, variables: PyTree) -> tuple[tuple, PyTree]:
            points = jax.vmap(lambda x: space.clip(space.to_parameters(x)))(variables)
            best = best_of(*join(stack([best]), (points, self.problem.evaluate_each(points))))
            return best, best[0]

        best = best_of(given, probes)
        path = stack([best[0]])
        for trail in trails:
            best, points = loops.scan(
                after_step, best, jax.tree.map(lambda x: x.swapaxes(0, 1), trail)
            )
            path = join(path, points)
        return path

    def result(self, climber: Climber, variables: PyTree) -> Optimum:
        parameters = self.problem.space.clip(self.problem.space.to_parameters(variables))
        evaluation = self.problem.evaluate(parameters)
        leaves = jax.tree.leaves((evaluation, climber.variables))
        finite = jnp.stack([jnp.isfinite(x).all() for x in leaves]).all()
        return Optimum(parameters, evaluation, finite, climber, self.scales)

    def repair(self, found: Optimum) -> Optimum:
        """Repeat the end of a climb, aiming further inside each constraint that it violates."""
        length = math.ceil((1 - _REPAIR_FROM) * self.settings.steps)

        def attempt(state: tuple[Array, Optimum, Optimum]) -> tuple[Array, Optimum, Optimum]:
            count, last, best = state
            margins = self.scales.scaled(last.evaluation).margins
            further = lambda slack, margin: slack + _OVERSHOOT * jax.nn.relu(-margin)  # noqa: E731
            slacks = jax.tree.map(further, last.climber.slacks, margins)
            climber = _restarted(
                last.climber, 1 - (1 - _REPAIR_FROM) * _FINER ** count.astype(float)
            )
            climber = self.climb(climber._replace(slacks=slacks), length)
            both = stack([last := self.result(climber, climber.variables), best])
            return count + 1, last, choose(both, self.scales.best(both.evaluation))

        def misses(state: tuple[Array, Optimum, Optimum]) -> Bool[Array, ""]:
            return (state[0] < _REPAIRS) & (state[1].evaluation.violation > 0)

        return loops.while_loop(misses, attempt, (jnp.zeros((), int), found, found))[2]

    def _step(self, climber: Climber, until: Int[Array, ""]) -> Climber:
        (problem, settings, scales), space = self, self.problem.space
        before, state, multipliers, slacks, step, progress, record, best, steepest, history = (
            climber
        )

        def merit_of(parameters: PyTree) -> tuple[Score, ByConstraint]:
            scaled = scales.scaled(problem.smooth(parameters, progress))
            return augmented_lagrangian(scaled, multipliers, slacks, _LAST_PENALTY**progress)

        parameters = space.to_parameters(before)
        (merit, updated), slope = jax.value_and_grad(merit_of, has_aux=True)(parameters)
        share = _FORGOTTEN * (1 - progress) ** 2
        forget = lambda x, room: x * (1 - share * jax.nn.relu(1 - room / _ROOMY))  # noqa: E731
        updated = jax.tree.map(forget, updated, scales.rooms)
        after, state = settings.optimizer.step(
            space, before, state, lambda x: merit_of(x)[0], merit, slope, progress
        )
        if settings.keep_history:
            value = problem.score.exact(space.to_parameters(after))
            history = jnp.where(jnp.arange(settings.steps) >= step, value, history)
        progress += (1 - progress) / (until - step).astype(float)
        # If the merit function changes from step to step, a stall does not indicate convergence.
        if settings.early_stop and problem.is_steady and isinstance(settings.optimizer, Adam):
            size = _free_slope(problem, before, slope)
            steepest = jnp.maximum(steepest, size)
            stalls = (merit <= record + _WORTHWHILE * steepest) & (size <= _GENTLE * steepest)
            progress += jnp.where(stalls, _HURRY, 0)
        is_record = (merit >= record) | (not problem.is_steady)
        record, best = jax.tree.map(partial(jnp.where, is_record), (merit, before), (record, best))
        return Climber(
            after, state, updated, slacks, step + 1, progress, record, best, steepest, history
        )


def _restarted(climber: Climber, progress: Score | float) -> Climber:
    return climber._replace(
        variables=climber.best, progress=jnp.full_like(climber.progress, progress)
    )


def _free_slope(problem: Problem, variables: PyTree, slope: PyTree) -> Score:
    """Return the sum of the slopes' magnitudes, counting only moves that the limits allow."""
    moved = jax.tree.map(lambda x, g, unit: x + g * unit, variables, slope, problem.space.units)
    moves = jax.tree.map(lambda x, y: abs(x - y).sum(), problem.space.project(moved), variables)
    return jnp.stack([x.astype(float) for x in jax.tree.leaves(moves)]).sum()
