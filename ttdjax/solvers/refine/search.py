"""Refining one target: race the starts, fit the hardware, and keep the best."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder, Residual, matched, to_residual
from ttdjax.model.system import System, is_quantized
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import Wavefront, wavefronts
from ttdjax.numerics.batching import map_batch
from ttdjax.objectives.base import Objective, Score, Scores, require_scalar
from ttdjax.solvers.closed_forms import Centered, ClosedForm
from ttdjax.solvers.jpta import JPTA
from ttdjax.solvers.method import is_finite
from ttdjax.solvers.refine import discrete
from ttdjax.solvers.refine.climb import Climb, Climber
from ttdjax.solvers.refine.link_starts import starts_of_link, with_paths_chosen
from ttdjax.solvers.refine.merit import Merit, Scales, Verdict, is_usable, worst
from ttdjax.solvers.refine.optimizers import Optimizer
from ttdjax.solvers.refine.starts import extra_starts
from ttdjax.solvers.refine.variables import Box
from ttdjax.solvers.rounding import realize

_SETTLED = 1e-3
# Where a design misses a constraint, the end of its climb is repeated further inside.
_ATTEMPTS = 6
_REPAIR_FROM = 0.6
_OVERSHOOT = 1.5


class Plan(eqx.Module):
    """The settings of `Refine`, with every default filled in. A `heat` of `None` is no race."""

    objective: Objective
    constraints: tuple[Objective, ...]
    optimizer: Optimizer
    steps: int
    starts: int
    heat: int | None
    search_sweeps: int
    n_nodes: int
    rounds: int
    roams: bool
    keeps_history: bool

    @property
    def is_smooth(self) -> bool:
        """Whether what is climbed is the objective itself, and stays the same from step to step."""
        return not (self.constraints or self.objective._has_stand_in)

    def judge(self, system: System, precoder: Precoder, target: AnyTarget) -> Verdict:
        """The exact objective and margins."""
        value = require_scalar(self.objective.score(system, precoder, target))
        return Verdict(value, tuple(x.score(system, precoder, target) for x in self.constraints))

    def merit(self, system: System, target: AnyTarget, scales: Scales) -> Merit:
        """What is climbed."""
        objective, *constraints = (
            x._relax(system, target, self.n_nodes) for x in (self.objective, *self.constraints)
        )
        return Merit.of(lambda *x: require_scalar(objective(*x)), tuple(constraints), scales)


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
    problem = _Problem(plan, system, target, wavefronts(system, target), chosen)
    given, eligible = _given(problem, initial)
    climb = problem.climb(given)
    winner = _winner(problem, climb, initial)
    if plan.constraints:
        found = _stack([_repaired(problem, climb, winner)])
    else:
        found = problem.fitted(climb, winner)

    # Those found come first, so that they win where the objective's offset has swamped its digits.
    designs, n_found = _join(found, given), len(found.delays)
    verdicts = problem.judge(designs)
    scales = Scales.of(_pick(verdicts, slice(n_found, None)))
    usable = jax.vmap(lambda x, verdict: is_finite(x).all() & is_usable(verdict))(designs, verdicts)
    finite = usable[:n_found].any()
    best = scales.best(verdicts, usable & jnp.append(jnp.ones(n_found, bool), eligible))
    best = jnp.where(finite, best, n_found)
    recent = winner.history[-max(2, plan.steps // 4 + 1) :]
    moved = jnp.ptp(recent) if plan.keeps_history and plan.steps > 1 else jnp.inf
    return Outcome(
        _pick(designs, best),
        verdicts.value[best],
        worst(tuple(-margin[best] for margin in verdicts.margins)),
        winner.history,
        jnp.asarray(moved <= _SETTLED * scales.value),
        finite,
        climb.merit.scales,
        winner.multipliers,
    )


class _Problem(NamedTuple):
    plan: Plan
    system: System
    target: AnyTarget
    front: Wavefront
    chosen: AnyTarget | None

    @property
    def continuous(self) -> System:
        return self.system.replace(phase_bits=None, delay_step=None)

    def precoder(self, at: Residual, hardware: System) -> Precoder:
        delays = at.delays / self.system.carrier
        return realize(hardware, matched(self.system, self.front, delays, at.turns))

    def judge(self, designs: Precoder) -> Verdict:
        count = len(designs.delays)
        return map_batch(
            lambda x: self.plan.judge(self.system, x, self.target), (designs, (count,))
        )

    def climb(self, probes: Precoder) -> Climb:
        plan, system, target, *_ = self
        is_adam = plan.optimizer.follows_progress
        # Our Adam needs no scale. Another optimiser gets the one that it was set for: the gain's.
        scales = Scales(jnp.ones(()), jnp.zeros(()), ())
        if plan.constraints or not is_adam:
            gains = jax.vmap(lambda x: array_gain(system, x, target).mean())
            scales = Scales.of(self.judge(probes), None if is_adam else gains(probes))

        def watch(at: Residual) -> Score:
            return plan.objective.score(system, self.precoder(at, self.continuous), target)

        return Climb(
            plan.merit(system, target, scales),
            Box(system, plan.optimizer.owns_its_steps()),
            plan.optimizer,
            plan.steps,
            # Where the merit itself changes from step to step, a stall shows nothing.
            hurries=plan.heat is not None and is_adam and plan.is_smooth,
            watch=watch if plan.keeps_history else None,
        )

    def fitted(self, climb: Climb, climber: Climber) -> Precoder:
        """The end of a climb on the hardware: rounded and, if that is finite, also searched."""
        plan, system, _, front, _ = self
        end = climb.box.to_residual(climber.variables)
        designs = [self.precoder(end, system)]
        if plan.search_sweeps and is_quantized(system):
            merit = lambda at: climb.merit(at, jnp.ones(()), climber.multipliers)[0]  # noqa: E731
            sweeps, every_antenna = plan.search_sweeps, bool(plan.constraints)
            designs.append(discrete.search(system, front, merit, end, sweeps, every_antenna))
        return _stack(designs)


def _winner(problem: _Problem, climb: Climb, initial: Precoder) -> Climber:
    plan, system, _, front, _ = problem
    starts = _stack([to_residual(system, front, realize(problem.continuous, initial))])
    if plan.starts > 1:
        count, search = plan.starts - 1, (plan.n_nodes, plan.rounds)
        if problem.chosen is None:
            extra = extra_starts(system, front, count, *search)
        else:
            extra = starts_of_link(
                system, front, problem.chosen, plan.objective._snr is not None, count, *search
            )
        starts = _join(extra, starts)
    if system.losses is not None:  # A common delay costs gain, and a climb sheds it only slowly.
        starts = starts._replace(delays=starts.delays - starts.delays.min(axis=-1, keepdims=True))
    if plan.heat is not None:
        return climb.race(starts, plan.heat)
    ends = climb.each(starts, plan.roams)
    if plan.starts == 1:
        return _pick(ends, 0)
    unrounded = jax.vmap(lambda x: problem.precoder(climb.box.to_residual(x), problem.continuous))
    return _pick(ends, climb.merit.scales.best(problem.judge(unrounded(ends.variables))))


def _given(problem: _Problem, initial: Precoder) -> tuple[Precoder, Bool[Array, " design"]]:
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
    return _stack([design for design, _ in designs]), jnp.array([ok for _, ok in designs])


class _Repair(NamedTuple):
    count: Array
    climber: Climber
    slacks: tuple[Scores, ...]
    best: Precoder


def _repaired(problem: _Problem, climb: Climb, winner: Climber) -> Precoder:
    """Aim further inside by what was missed: that covers rounding, and a stand-in's error."""
    scales, first = climb.merit.scales, int(_REPAIR_FROM * climb.steps)

    def attempt(state: _Repair) -> _Repair:
        inside = climb._replace(merit=climb.merit._replace(slacks=state.slacks), watch=None)
        climber = inside.advance(state.climber, climb.steps)
        designs = _join(problem.fitted(inside, climber), _stack([state.best]))
        verdicts = problem.judge(designs)
        last = _pick(verdicts, scales.best(_pick(verdicts, slice(-1))))
        missed = scales.shortfalls(last.margins)
        return _Repair(
            jnp.where(worst(missed) > 0, state.count + 1, _ATTEMPTS),
            climber._replace(step=0 * climber.step + first, progress=jnp.full((), _REPAIR_FROM)),
            tuple(x + _OVERSHOOT * more for x, more in zip(state.slacks, missed, strict=True)),
            _pick(designs, scales.best(verdicts)),
        )

    rounded = problem.precoder(climb.box.to_residual(winner.variables), problem.system)
    start = _Repair(jnp.zeros((), int), winner, climb.merit.slacks, rounded)
    return jax.lax.while_loop(lambda state: state.count < _ATTEMPTS, attempt, start).best


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _join(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, second)


def _pick(trees: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], trees)
