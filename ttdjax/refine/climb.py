"""Climbing the merit from one start, and racing several."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ttdjax._runtime.batching import map_batch
from ttdjax.model.precoder import Residual
from ttdjax.numerics import safe
from ttdjax.objectives.base import Score, Scores
from ttdjax.refine.merit import Merit
from ttdjax.refine.optimizers import Optimizer
from ttdjax.refine.variables import Box, Variables

# A step stalls if it beats no earlier one by this share of the steepest slope, and its own slope
# is gentle. That brings the end of a hurried climb nearer.
_WORTHWHILE, _GENTLE, _HURRY = 1e-4, 0.3, 0.03
# The winner starts over with long steps, from this many times its heat's share of the climb.
_HEAT_CREDIT = 1.6
# Long steps find other optima, but can also lose the one that a start was in.
_HELD_BACK = 0.5


class Climber(NamedTuple):
    """A climb so far.

    Attributes:
        merit: Before the last step.
        record: The highest merit yet.
        steepest: The most that a radian on every phase could have changed it yet.
    """

    variables: Variables
    state: Any
    multipliers: tuple[Scores, ...]
    step: Int[Array, ""]
    progress: Score
    merit: Score
    record: Score
    steepest: Score
    history: Float[Array, " _"]


class Climb(NamedTuple):
    """How to climb.

    Attributes:
        steps: The most that one climb takes.
        hurries: Whether it ends sooner once it has settled.
        watch: What to keep in the history after each step, if anything.
    """

    merit: Merit
    box: Box
    optimizer: Optimizer
    steps: int
    hurries: bool
    watch: Callable[[Residual], Score] | None

    def begin(self, start: Residual) -> Climber:
        variables, lowest = self.box.to_variables(start), jnp.full((), -jnp.inf, float)
        return Climber(
            variables,
            self.optimizer.init(variables),
            self.merit.no_multipliers(start),
            jnp.zeros((), int),
            jnp.zeros(()),
            lowest,
            lowest,
            jnp.zeros(()),
            jnp.zeros(0 if self.watch is None else self.steps),
        )

    def advance(self, climber: Climber, until: Any) -> Climber:
        """Go on to step `until`, by which the progress reaches 1."""

        def unfinished(climber: Climber) -> Array:
            return (climber.step < jnp.minimum(until, self.steps)) & (climber.progress < 1)

        return jax.lax.while_loop(unfinished, lambda x: self._step(x, until), climber)

    def each(self, starts: Residual, roams: bool) -> Climber:
        """Every start, all the way. Where the steps are long enough to roam, half begin later."""
        count = len(starts.delays)
        begins = jnp.where(roams & (jnp.arange(count) % 4 >= 2), _HELD_BACK, 0.0).astype(float)

        def one(start: Residual, progress: Score) -> Climber:
            return self.advance(self.begin(start)._replace(progress=progress), self.steps)

        return map_batch(one, (starts, (count,)), (begins, (count,)))

    def race(self, starts: Residual, heat: int) -> Climber:
        """Each start through a whole climb in `heat` steps, and then the leader to the end.

        The legs run one after another, so that the objective is compiled once.
        """
        count, credit = len(starts.delays), min(_HEAT_CREDIT * heat / self.steps, 0.5)

        def leg(index: Array, leader: Climber) -> Climber:
            is_final = index == count
            entrant = jax.lax.cond(
                is_final,
                lambda: leader._replace(progress=jnp.full((), credit), record=nobody.record),
                lambda: self.begin(jax.tree.map(lambda x: x[index], starts)),
            )
            climber = self.advance(entrant, jnp.where(is_final, self.steps, heat))
            leads = is_final | (climber.merit > leader.merit) | ~jnp.isfinite(leader.merit)
            return jax.tree.map(lambda *both: jnp.where(leads, *both), climber, leader)

        nobody = self.begin(jax.tree.map(lambda x: jnp.zeros_like(x[0]), starts))
        return jax.lax.fori_loop(0, count + 1, leg, nobody)

    def _step(self, climber: Climber, until: Any) -> Climber:
        variables, state, multipliers, step, progress, _, record, steepest, history = climber

        def loss(variables: Variables) -> tuple[Score, tuple[Scores, ...]]:
            merit, updated = self.merit(self.box.to_residual(variables), progress, multipliers)
            return -merit, updated

        (value, updated), grad = jax.value_and_grad(loss, has_aux=True)(variables)
        slope = abs(grad.phases).sum()
        steepest = jnp.maximum(steepest, slope)
        if self.optimizer.follows_progress:  # Adam would square a gradient of 1e-20 to nothing.
            grad = jax.tree.map(lambda x: safe.divide(x, steepest), grad)
        change, state = self.optimizer.update(
            variables, state, value, grad, lambda variables: loss(variables)[0], progress
        )
        moved = self.box.project(jax.tree.map(jnp.add, variables, change))
        if self.watch is not None:
            later = jnp.arange(self.steps) >= step
            history = jnp.where(later, self.watch(self.box.to_residual(moved)), history)
        onward = progress + (1 - progress) / (until - step).astype(float)
        if self.hurries:
            # At a kink the merit stalls too, but its slope stays.
            stalls = -value <= record + _WORTHWHILE * steepest
            onward += jnp.where(stalls & (slope <= _GENTLE * steepest), _HURRY, 0)
        record = jnp.maximum(record, -value)
        return Climber(moved, state, updated, step + 1, onward, -value, record, steepest, history)
