"""Where a design misses a constraint, the end of its climb is repeated further inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ttdjax.model.precoder import Precoder
from ttdjax.numerics import loops
from ttdjax.numerics.trees import join, pick, stack
from ttdjax.objectives.base import Scores
from ttdjax.refine.climb import Climb, Climber
from ttdjax.refine.merit import worst
from ttdjax.refine.problem import Problem
from ttdjax.refine.tuning import TUNING


class _Repair(NamedTuple):
    count: Array
    climber: Climber
    slacks: tuple[Scores, ...]
    best: Precoder


def repaired(problem: Problem, climb: Climb, winner: Climber) -> Precoder:
    """Aim further inside by what was missed: that covers rounding, and a surrogate's error."""
    scales, first = climb.merit.scales, int(TUNING.repair_from * climb.steps)

    def attempt(state: _Repair) -> _Repair:
        inside = climb._replace(merit=climb.merit._replace(slacks=state.slacks), watch=None)
        climber = inside.advance(state.climber, climb.steps)
        designs = join(problem.fitted(inside, climber), stack([state.best]))
        verdicts = problem.judge(designs)
        last = pick(verdicts, scales.best(pick(verdicts, slice(-1))))
        missed = scales.shortfalls(last.margins)
        count = jnp.where(worst(missed) > 0, state.count + 1, TUNING.repair_attempts)
        step, progress = 0 * climber.step + first, jnp.full((), TUNING.repair_from)
        slacks = jax.tree.map(lambda x, y: x + TUNING.repair_overshoot * y, state.slacks, missed)
        best = pick(designs, scales.best(verdicts))
        return _Repair(count, climber._replace(step=step, progress=progress), slacks, best)

    rounded = problem.precoder(climb.box.to_residual(winner.variables), problem.system)
    start = _Repair(jnp.zeros((), int), winner, climb.merit.slacks, rounded)
    return loops.while_loop(lambda x: x.count < TUNING.repair_attempts, attempt, start).best
