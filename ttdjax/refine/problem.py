"""One target's problem: what is climbed, and how a design is judged."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ttdjax.methods.rounding import realize
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder, Residual, matched
from ttdjax.model.system import System, is_quantized
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import Wavefront
from ttdjax.numerics.trees import pick, stack
from ttdjax.objectives.base import Objective, Score, require_scalar
from ttdjax.refine import discrete
from ttdjax.refine.climb import Climb, Climber
from ttdjax.refine.merit import Merit, Scales, Verdict
from ttdjax.refine.optimizers import Optimizer
from ttdjax.refine.variables import Box


class Plan(eqx.Module):
    """The settings of `Refine`, with every default filled in. A `heat` of `None` is no race."""

    objective: Objective
    constraints: tuple[Objective, ...]
    optimizer: Optimizer
    steps: int
    heat: int | None
    search_sweeps: int
    n_nodes: int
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


class Problem(NamedTuple):
    """A plan for one target."""

    plan: Plan
    system: System
    target: AnyTarget
    front: Wavefront

    @property
    def continuous(self) -> System:
        return self.system.replace(phase_bits=None, delay_step=None)

    def precoder(self, at: Residual, hardware: System) -> Precoder:
        delays = at.delays * (1 / self.system.carrier)
        return realize(hardware, matched(self.system, self.front, delays, at.turns))

    def judge(self, designs: Precoder) -> Verdict:
        """One at a time, as in a climb: XLA compiles the kernels that they share only once."""
        plan, system, target, *_ = self
        order = jnp.arange(len(designs.delays))
        return jax.lax.map(lambda index: plan.judge(system, pick(designs, index), target), order)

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
        plan, system, _, front = self
        end = climb.box.to_residual(climber.variables)
        designs = [self.precoder(end, system)]
        if plan.search_sweeps and is_quantized(system):
            merit = lambda at: climb.merit(at, jnp.ones(()), climber.multipliers)[0]  # noqa: E731
            sweeps, every_antenna = plan.search_sweeps, bool(plan.constraints)
            designs.append(discrete.search(system, front, merit, end, sweeps, every_antenna))
        return stack(designs)
