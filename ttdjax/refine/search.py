"""To refine one target, the search races the starts, fits the hardware, and keeps the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax.methods.rounding import is_finite
from ttdjax.model.precoder import Precoder, Residual, to_residual
from ttdjax.model.system import System, is_quantized
from ttdjax.model.targets.base import AnyTarget, is_link
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics.trees import join, pick, stack
from ttdjax.objectives.base import Score, Scores
from ttdjax.optimize.optimizers import Adam
from ttdjax.refine.climb import Climb, Climber, Schedule
from ttdjax.refine.merit import Scales, is_usable, worst
from ttdjax.refine.problem import Plan, Problem
from ttdjax.refine.repair import repaired
from ttdjax.refine.seeds import CENTERED, INITIAL, Seeds
from ttdjax.refine.starts import is_tied, searched_counts
from ttdjax.refine.tuning import TUNING


class Optimum(NamedTuple):
    """This is the best design, and what its derivatives need."""

    precoder: Precoder
    unrounded: Residual
    value: Score
    violation: Score
    history: Float[Array, " _"]
    converged: Bool[Array, ""]
    finite: Bool[Array, ""]
    scales: Scales
    multipliers: tuple[Scores, ...]


def search(plan: Plan, system: System, target: AnyTarget, seeds: Seeds) -> Optimum:
    """Return the best design found, by the exact objective on what the hardware can be set to."""
    problem = Problem(plan, system, target, wavefronts(system, target))
    probes, eligible = _probes(plan, seeds)
    climb = problem.climb(probes)
    winner = _winner(problem, climb, seeds)
    if plan.constraints:
        found = stack([repaired(problem, climb, winner)])
    else:
        found = problem.fitted(climb, winner)

    # Those found come first, so that they win where the objective's offset has swamped its digits.
    designs, n_found = join(found, probes), len(found.delays)
    verdicts = problem.judge(designs)
    scales = Scales.of(pick(verdicts, slice(n_found, None)))
    usable = jax.vmap(lambda x, verdict: is_finite(x).all() & is_usable(verdict))(designs, verdicts)
    finite = usable[:n_found].any()
    best = scales.best(verdicts, usable & np.array([True] * n_found + eligible))
    best = jnp.where(finite, best, n_found + INITIAL)
    recent = winner.history[-max(2, plan.steps // 4 + 1) :]
    moved = jnp.ptp(recent) if plan.keeps_history and plan.steps > 1 else jnp.inf
    precoder = pick(designs, best)
    unrounded = to_residual(system, problem.front, precoder)
    if is_quantized(system):
        unrounded = climb.box.to_residual(winner.variables)
    return Optimum(
        precoder,
        unrounded,
        verdicts.value[best],
        worst(tuple(-margin[best] for margin in verdicts.margins)),
        winner.history,
        jnp.asarray(moved <= TUNING.settled * scales.value),
        finite,
        climb.merit.scales,
        winner.multipliers,
    )


def _winner(problem: Problem, climb: Climb, seeds: Seeds) -> Climber:
    plan, starts, is_alone = problem.plan, seeds.starts, len(seeds.starts.delays) == 1
    if plan.screening_steps is not None and plan.screening_steps < plan.steps and not is_alone:
        return climb.race(*_scheduled(problem, seeds, plan.screening_steps), plan.screening_steps)
    ends = climb.each(starts, plan.large_steps)
    if is_alone:
        return pick(ends, 0)
    unrounded = jax.vmap(lambda x: problem.precoder(climb.box.to_residual(x), problem.continuous))
    return pick(ends, climb.merit.scales.best(problem.judge(unrounded(ends.variables))))


def _scheduled(problem: Problem, seeds: Seeds, steps: int) -> tuple[Residual, Schedule]:
    """Give each start of a race as many steps, and as long ones, as it needs to settle."""
    plan, starts, count = problem.plan, seeds.starts, len(seeds.starts.delays)
    final = jnp.full((), min(TUNING.screening_credit * steps / plan.steps, 0.5), float)
    is_searched = not (is_link(problem.target) or is_tied(problem.system))
    if not (is_searched and plan.is_smooth and isinstance(plan.optimizer, Adam)):
        return starts, Schedule(np.full(count, steps), jnp.zeros(count), final, plan.steps)
    n_own = plan.n_own_starts
    n_high, n_even = searched_counts(count - n_own)
    order = np.r_[:n_high, count - n_own : count, n_high : count - n_own]
    starts, n_first = pick(starts, order), n_high + n_own
    # All but the shaped starts lie near an optimum, from which long steps would throw them.
    late = plan.optimizer.progress_at(TUNING.fine_step)
    begins = np.where(np.arange(count) < n_first + n_even, late, 0.0)
    taken = np.ceil((1 - begins) * steps).astype(int)
    schedule = Schedule(taken, jnp.array(begins, float), final, plan.steps)
    until = min(int(taken[0]) + TUNING.polishing_steps, plan.steps)
    short = Schedule(
        taken * (np.arange(count) < n_first), schedule.begins, schedule.begins[0], until
    )
    return starts, jax.tree.map(lambda *both: jnp.where(seeds.follows_gain, *both), short, schedule)


def _probes(plan: Plan, seeds: Seeds) -> tuple[Precoder, list[bool]]:
    """Return designs that show the objective's range, and which of them may be returned."""
    eligible = [True] * len(seeds.given.delays)
    eligible[CENTERED] = plan.n_own_starts < len(seeds.starts.delays)
    if not (plan.keeps_history or plan.constraints or not plan.optimizer.follows_progress):
        return seeds.given, eligible
    centered = pick(seeds.given, CENTERED)
    noise = np.random.default_rng(0).uniform(0, 2 * np.pi, centered.phases.shape)
    scattered = Precoder(centered.phases + noise, centered.delays)
    return join(seeds.given, stack([scattered])), [*eligible, False]
