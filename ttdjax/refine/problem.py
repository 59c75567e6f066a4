"""One target's problem says what is climbed, and how a design is judged."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ttdjax._runtime.batching import map_starts
from ttdjax.methods.rounding import realize
from ttdjax.metrics.gain import array_gain
from ttdjax.metrics.response import gain_on_nodes
from ttdjax.model.precoder import Precoder, Residual, from_residual
from ttdjax.model.system import System, is_quantized, without_grids
from ttdjax.model.targets.base import AnyTarget, is_link, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics.trees import stack
from ttdjax.objectives.base import Frozen, Score, Scores, require_scalar
from ttdjax.optimize.optimizers import Optimizer
from ttdjax.refine import discrete
from ttdjax.refine.climb import Climb, Climber
from ttdjax.refine.merit import Merit, Scales, Surrogate, Verdict
from ttdjax.refine.variables import Box


class Plan(eqx.Module):
    """These are the settings of `Refine`, with its functions frozen and its defaults filled in."""

    objective: Frozen
    constraints: tuple[Frozen, ...]
    optimizer: Optimizer
    steps: int
    screening_steps: int | None
    early_stop: bool
    large_steps: bool
    search_sweeps: int
    polishes: bool
    n_nodes: int
    n_own_starts: int
    keeps_history: bool
    whole_link: bool

    @property
    def is_smooth(self) -> bool:
        """This tells whether the objective itself is climbed, and stays the same at each step."""
        return not self.constraints and self.objective.smooth is None

    def judge(self, system: System, precoder: Precoder, target: AnyTarget) -> Verdict:
        """Return the exact objective and margins."""
        value = require_scalar(self.objective.score(system, precoder, target))
        return Verdict(value, tuple(x.score(system, precoder, target) for x in self.constraints))

    def merit(self, system: System, target: AnyTarget, scales: Scales) -> Merit:
        """Return what is climbed."""
        goals = (self.objective, *self.constraints)
        objective, *constraints = (_surrogate(x, system, target, self.n_nodes) for x in goals)
        return Merit.of(lambda *x: require_scalar(objective(*x)), tuple(constraints), scales)


def _surrogate(goal: Frozen, system: System, target: AnyTarget, n_nodes: int) -> Surrogate:
    """Write an objective or a constraint in the search's own variables."""
    is_one_beam = not is_link(target) and not isinstance(without_data(target), SubBands)
    if (of_gain := goal.of_gain) is not None and is_one_beam:
        gains, shares = gain_on_nodes(system, target, n_nodes)
        return lambda at, _: jnp.sum(jax.vmap(of_gain)(gains(at)) * shares)
    front, period = wavefronts(system, target), 1 / system.carrier

    def surrogate(at: Residual, progress: Score) -> Scores:
        precoder = from_residual(system, front, at.delays * period, at.turns)
        if goal.smooth is None:
            return goal.score(system, precoder, target)
        return goal.smooth(system, precoder, target, progress)

    return surrogate


class Problem(NamedTuple):
    """This is a plan for one target."""

    plan: Plan
    system: System
    target: AnyTarget
    front: Wavefront

    @property
    def continuous(self) -> System:
        return without_grids(self.system)

    def precoder(self, at: Residual, hardware: System) -> Precoder:
        delays = at.delays * (1 / self.system.carrier)
        return realize(hardware, from_residual(self.system, self.front, delays, at.turns))

    def judge(self, designs: Precoder) -> Verdict:
        plan, system, target, *_ = self
        return map_starts(lambda design: plan.judge(system, design, target), designs)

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

        merit, box = (
            plan.merit(system, target, scales),
            Box(system, plan.optimizer.owns_its_steps()),
        )
        # Where the merit itself changes from step to step, a stall shows nothing.
        early_stop = plan.early_stop and is_adam and plan.is_smooth
        watched = watch if plan.keeps_history else None
        return Climb(merit, box, plan.optimizer, plan.steps, early_stop, watched)

    def fitted(self, climb: Climb, climber: Climber) -> Precoder:
        """Round the end of a climb to the hardware and, if that is finite, also search its grid."""
        plan, system, _, front = self
        end = climb.box.to_residual(climber.variables)
        designs = [self.precoder(end, system)]
        if plan.search_sweeps and is_quantized(system):
            merit = lambda at: climb.merit(at, jnp.ones(()), climber.multipliers)[0]  # noqa: E731
            sweeps, every_antenna = plan.search_sweeps, bool(plan.constraints)
            designs.append(discrete.search(system, front, merit, end, sweeps, every_antenna))
        return stack(designs)
