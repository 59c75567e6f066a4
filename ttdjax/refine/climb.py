"""This module climbs the merit from one start, and races several."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ttdjax._runtime.batching import is_accelerated, map_batch, map_starts
from ttdjax.model.precoder import Residual
from ttdjax.numerics import loops, safe
from ttdjax.numerics.trees import pick
from ttdjax.objectives.base import Score, Scores
from ttdjax.optimize.optimizers import Optimizer
from ttdjax.refine.merit import Merit
from ttdjax.refine.tuning import TUNING
from ttdjax.refine.variables import Box, Variables


class Climber(NamedTuple):
    """This is a climb so far.

    Attributes:
        merit: Before the last step.
        record: The highest merit yet.
        steepest: The most that a radian on every phase could have changed it yet.
    """

    variables: Variables
    state: PyTree
    multipliers: tuple[Scores, ...]
    step: Int[Array, ""]
    progress: Score
    merit: Score
    record: Score
    steepest: Score
    history: Float[Array, " _"]


class Schedule(NamedTuple):
    """This says how a race goes.

    Attributes:
        steps: Those of each start's screening. Starts that take none come last.
        begins: The progress at which each joins. Later, its steps are shorter.
        final: The progress at which the leader starts over.
        until: The step by which the leader ends.
    """

    steps: Int[Array | np.ndarray, " start"]
    begins: Float[Array, " start"]
    final: Score
    until: int | Int[Array, ""]


class Climb(NamedTuple):
    """This says how to climb.

    Attributes:
        steps: The most that one climb takes.
        early_stop: Whether it ends sooner once it has settled.
        watch: What to keep in the history after each step, if anything.
    """

    merit: Merit
    box: Box
    optimizer: Optimizer
    steps: int
    early_stop: bool
    watch: Callable[[Residual], Score] | None

    def begin(self, start: Residual) -> Climber:
        variables, lowest = self.box.to_variables(start), jnp.full((), -jnp.inf, float)
        state, multipliers = self.optimizer.init(variables), self.merit.no_multipliers(start)
        step, zero, history = (
            jnp.zeros((), int),
            jnp.zeros(()),
            jnp.zeros(self.steps if self.watch else 0),
        )
        return Climber(variables, state, multipliers, step, zero, lowest, lowest, zero, history)

    def advance(self, climber: Climber, until: int | Array, most: int | None = None) -> Climber:
        """Go on to step `until`, by which the progress reaches 1. It is at most `most`."""
        most = most or self.steps

        def unfinished(climber: Climber) -> Array:
            return (climber.step < jnp.minimum(until, most)) & (climber.progress < 1)

        return loops.while_loop(unfinished, lambda x: self._step(x, until), climber)

    def each(self, starts: Residual, large_steps: bool) -> Climber:
        """Take every start all the way. With large steps, half of them begin further on."""
        count = len(starts.delays)
        is_held = large_steps & (jnp.arange(count) % 4 >= 2)
        begins = jnp.where(is_held, TUNING.held_back, 0.0).astype(float)

        def one(start: Residual, progress: Score) -> Climber:
            return self.advance(self.begin(start)._replace(progress=progress), self.steps)

        return map_batch(one, (starts, (count,)), (begins, (count,)))

    def race(self, starts: Residual, schedule: Schedule, screening_steps: int) -> Climber:
        """Take each start through a whole climb in a few steps, and then the leader to the end."""
        count, steps, begins = len(starts.delays), *map(jnp.asarray, schedule[:2])

        def entrant(index: Array) -> Climber:
            return self.begin(pick(starts, index))._replace(progress=begins[index])

        def finalist(leader: Climber) -> Climber:
            return leader._replace(progress=schedule.final, record=jnp.full((), -jnp.inf, float))

        if is_accelerated():
            screened = lambda i: self.advance(entrant(i), steps[i], screening_steps)  # noqa: E731
            ends = map_starts(screened, jnp.arange(count))
            best = jnp.argmax(jnp.nan_to_num(ends.merit, nan=-jnp.inf, posinf=-jnp.inf))
            return self.advance(finalist(pick(ends, best)), schedule.until)

        # A CPU runs the legs one after another, so that the objective is compiled once.
        last = safe.batch_max(jnp.sum(steps > 0))

        def leg(index: Array, leader: Climber) -> Climber:
            is_final = index == last
            climber = loops.cond(is_final, lambda: finalist(leader), lambda: entrant(index))
            climber = self.advance(climber, jnp.where(is_final, schedule.until, steps[index]))
            leads = is_final | (climber.merit > leader.merit) | ~jnp.isfinite(leader.merit)
            return jax.tree.map(lambda *x: jnp.where(leads, *x), climber, leader)

        nobody = self.begin(jax.tree.map(jnp.zeros_like, pick(starts, 0)))
        return loops.repeat(last + 1, count + 1, leg, nobody)

    def _step(self, climber: Climber, until: int | Array) -> Climber:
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
        if self.early_stop:
            # At a kink the merit stalls too, but its slope stays.
            stalls = -value <= record + TUNING.worthwhile * steepest
            is_gentle = slope <= TUNING.gentle * steepest
            onward += jnp.where(stalls & is_gentle, TUNING.progress_of_a_stall, 0)
        record = jnp.maximum(record, -value)
        return Climber(moved, state, updated, step + 1, onward, -value, record, steepest, history)
