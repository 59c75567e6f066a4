"""Where a design misses a constraint, the end of its climb is repeated further inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ttdjax.model.precoder import Precoder
from ttdjax.numerics.trees import join, pick, stack
from ttdjax.objectives.base import Scores
from ttdjax.refine.climb import Climb, Climber
from ttdjax.refine.merit import worst
from ttdjax.refine.problem import Problem

_ATTEMPTS = 6
_REPAIR_FROM = 0.6
_OVERSHOOT = 1.5


class _Repair(NamedTuple):
    count: Array
    climber: Climber
    slacks: tuple[Scores, ...]
    best: Precoder


def repaired(problem: Problem, climb: Climb, winner: Climber) -> Precoder:
    """Aim further inside by what was missed: that covers rounding, and a stand-in's error."""
    scales, first = climb.merit.scales, int(_REPAIR_FROM * climb.steps)

    def attempt(state: _Repair) -> _Repair:
        inside = climb._replace(merit=climb.merit._replace(slacks=state.slacks), watch=None)
        climber = inside.advance(state.climber, climb.steps)
        designs = join(problem.fitted(inside, climber), stack([state.best]))
        verdicts = problem.judge(designs)
        last = pick(verdicts, scales.best(pick(verdicts, slice(-1))))
        missed = scales.shortfalls(last.margins)
        return _Repair(
            jnp.where(worst(missed) > 0, state.count + 1, _ATTEMPTS),
            climber._replace(step=0 * climber.step + first, progress=jnp.full((), _REPAIR_FROM)),
            tuple(x + _OVERSHOOT * more for x, more in zip(state.slacks, missed, strict=True)),
            pick(designs, scales.best(verdicts)),
        )

    rounded = problem.precoder(climb.box.to_residual(winner.variables), problem.system)
    start = _Repair(jnp.zeros((), int), winner, climb.merit.slacks, rounded)
    return jax.lax.while_loop(lambda state: state.count < _ATTEMPTS, attempt, start).best
