"""Refining one target: race the starts, fit the hardware, and keep the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax.model.precoder import Precoder, to_residual
from ttdjax.model.system import System, is_quantized
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import wavefronts
from ttdjax.numerics.trees import join, pick, stack
from ttdjax.objectives.base import Score, Scores
from ttdjax.solvers.closed_forms import Centered, ClosedForm
from ttdjax.solvers.jpta import JPTA
from ttdjax.solvers.method import is_finite
from ttdjax.solvers.refine.climb import Climb, Climber
from ttdjax.solvers.refine.link_starts import starts_of_link, with_paths_chosen
from ttdjax.solvers.refine.merit import Scales, is_usable, worst
from ttdjax.solvers.refine.problem import Plan, Problem
from ttdjax.solvers.refine.repair import repaired
from ttdjax.solvers.refine.starts import extra_starts
from ttdjax.solvers.rounding import realize

_SETTLED = 1e-3


class Outcome(NamedTuple):
    """The best design, and what its derivatives need."""

    precoder: Precoder
    value: Score
    violation: Score
    history: Float[Array, " _"]
    converged: Bool[Array, ""]
    finite: Bool[Array, ""]
    scales: Scales
    multipliers: tuple[Scores, ...]


def search(plan: Plan, system: System, target: AnyTarget, initial: Precoder) -> Outcome:
    """The best design found, by the exact objective on what the hardware can be set to."""
    chosen = with_paths_chosen(system, target, plan.objective._snr) if plan.starts > 1 else None
    problem = Problem(plan, system, target, wavefronts(system, target), chosen)
    given, eligible = _given(problem, initial)
    climb = problem.climb(stack(given))
    winner = _winner(problem, climb, initial)
    if plan.constraints:
        found = stack([repaired(problem, climb, winner)])
    else:
        found = problem.fitted(climb, winner)

    # Those found come first, so that they win where the objective's offset has swamped its digits.
    designs, n_found = join(found, *(stack([x]) for x in given)), len(found.delays)
    verdicts = problem.judge(designs)
    scales = Scales.of(pick(verdicts, slice(n_found, None)))
    usable = jax.vmap(lambda x, verdict: is_finite(x).all() & is_usable(verdict))(designs, verdicts)
    finite = usable[:n_found].any()
    best = scales.best(verdicts, usable & np.array([True] * n_found + eligible))
    best = jnp.where(finite, best, n_found)
    recent = winner.history[-max(2, plan.steps // 4 + 1) :]
    moved = jnp.ptp(recent) if plan.keeps_history and plan.steps > 1 else jnp.inf
    return Outcome(
        pick(designs, best),
        verdicts.value[best],
        worst(tuple(-margin[best] for margin in verdicts.margins)),
        winner.history,
        jnp.asarray(moved <= _SETTLED * scales.value),
        finite,
        climb.merit.scales,
        winner.multipliers,
    )


def _winner(problem: Problem, climb: Climb, initial: Precoder) -> Climber:
    plan, system, _, front, _ = problem
    starts = stack([to_residual(system, front, realize(problem.continuous, initial))])
    if plan.starts > 1:
        count, search = plan.starts - 1, (plan.n_nodes, plan.rounds)
        if problem.chosen is None:
            extra = extra_starts(system, front, count, *search)
        else:
            extra = starts_of_link(
                system, front, problem.chosen, plan.objective._snr is not None, count, *search
            )
        starts = join(extra, starts)
    if system.losses is not None:  # A common delay costs gain, and a climb sheds it only slowly.
        starts = starts._replace(delays=starts.delays - starts.delays.min(axis=-1, keepdims=True))
    if plan.heat is not None:
        return climb.race(starts, plan.heat)
    ends = climb.each(starts, plan.roams)
    if plan.starts == 1:
        return pick(ends, 0)
    unrounded = jax.vmap(lambda x: problem.precoder(climb.box.to_residual(x), problem.continuous))
    return pick(ends, climb.merit.scales.best(problem.judge(unrounded(ends.variables))))


def _given(problem: Problem, initial: Precoder) -> tuple[list[Precoder], list[bool]]:
    """Designs that show the objective's range, the initialiser first; and which may be returned."""
    plan, system, target, front, chosen = problem
    centered = realize(system, Centered().over_batch(system, target).precoder)
    designs = [(realize(system, initial), True), (centered, plan.starts > 1)]
    if chosen is not None:
        designs.append((realize(system, ClosedForm().over_batch(system, chosen).precoder), True))
    if front.drift is not None and plan.starts > 1:
        # No formula follows a moving target, so there the baseline's two forms are the rivals.
        for update in ("least_squares", "line_search"):
            rival = JPTA(update=update).over_batch(system, target).precoder
            designs.append((realize(system, rival), True))
    if plan.keeps_history or plan.constraints or not plan.optimizer.follows_progress:
        noise = np.random.default_rng(0).uniform(0, 2 * np.pi, centered.phases.shape)
        designs.append((Precoder(centered.phases + noise, centered.delays), False))
    if is_quantized(system):
        designs.append((realize(system, initial, "nearest"), True))
    return [design for design, _ in designs], [ok for _, ok in designs]
