"""Climbing a relaxed objective with any Optax optimiser, with the delays kept in their range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ttdjax.model.precoder import Residual
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.numerics.checks import is_traced
from ttdjax.numerics.tracing import Judged, trace
from ttdjax.objectives.base import Effort, Relaxed, Score

# The smooth map is flat at the bounds, so a start is kept within this share of the range.
_INSIDE = 0.995


class Variables(NamedTuple):
    """What the optimiser sees: residual phases in radians, and delays in a unit to match."""

    phases: Float[Array, "*chain ttd element"]
    delays: Float[Array, "*chain ttd"]


def default_optimizer(effort: Effort, steps: int) -> optax.GradientTransformation:
    """Adam with short memory, and a step that decays to nothing."""
    schedule = optax.cosine_decay_schedule(effort.learning_rate, steps)
    return optax.adam(schedule, b1=effort.momentum, b2=0.9)


class _JudgedOptimizer(eqx.Module):
    optimizer: Judged = eqx.field(static=True)

    def init(self, variables: Variables) -> Any:
        return self.optimizer.value.init(variables)

    def update(self, *arguments: Any, **extras: Any) -> Any:
        return optax.with_extra_args_support(self.optimizer.value).update(*arguments, **extras)


def judged(optimizer: Any, system: System) -> Any:
    """The optimiser, which `jit` then tells from another by the trace of one step."""
    if isinstance(optimizer, _JudgedOptimizer):
        return optimizer
    wrapped = _JudgedOptimizer(Judged(None, optimizer))

    def loss(variables: Variables) -> Score:
        return variables.phases.sum() * variables.delays.sum()

    def first_step(variables: Variables) -> Any:
        state = wrapped.init(variables)
        extras = {"value": loss(variables), "grad": variables, "value_fn": loss}
        with jax.numpy_dtype_promotion("standard"):
            return wrapped.update(variables, state, variables, **extras)

    example = Variables(jnp.zeros((system.n_ttd, system.antennas_per_ttd)), jnp.zeros(system.n_ttd))
    step = trace("The optimizer", first_step, example)
    # A setting that is itself traced has no value to judge by.
    key = object() if is_traced(step) else step.fingerprint
    return _JudgedOptimizer(Judged(key, optimizer))


def ascend(
    system: System,
    relaxed: Relaxed,
    record: Callable[[Residual], Score],
    start: Residual,
    optimizer: Any,
    steps: int,
) -> tuple[Residual, Float[Array, " steps"]]:
    """The end of the climb, and what `record` gives after each step."""
    if not isinstance(optimizer, _JudgedOptimizer):
        optimizer = optax.with_extra_args_support(optimizer)
    box = _Box(system, smooth=_assumes_own_steps(optimizer, start))

    def step(carry: tuple[Variables, Any], progress: Score) -> tuple[tuple[Variables, Any], Score]:
        variables, state = carry

        def loss(variables: Variables) -> Score:
            return -relaxed(box.to_residual(variables), progress)

        value, grad = jax.value_and_grad(loss)(variables)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step count into floats.
            updates, state = optimizer.update(
                grad, state, variables, value=value, grad=grad, value_fn=loss
            )
        moved = box.project(jax.tree.map(jnp.add, variables, updates))
        return (moved, state), record(box.to_residual(moved))

    variables = box.to_variables(start)
    carry = (variables, optimizer.init(variables))
    (variables, _), history = jax.lax.scan(step, carry, jnp.linspace(0, 1, steps))
    return box.to_residual(variables), history


def _assumes_own_steps(optimizer: Any, start: Residual) -> bool:
    """Whether it is a line-search or quasi-Newton method, which a projection would mislead."""
    kinds = (
        optax.ScaleByLBFGSState,
        optax.ScaleByZoomLinesearchState,
        optax.ScaleByBacktrackingLinesearchState,
    )
    state = jax.eval_shape(optimizer.init, Variables(*start))
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kinds))
    return any(isinstance(part, kinds) for part in parts)


class _Box(NamedTuple):
    """The delays' range: kept by projection, or by the map `half (1 + sin(u / half))`."""

    system: System
    smooth: bool

    @property
    def unit(self) -> Any:
        """The delay, in cycles, that turns the phase by one radian (RMS) across the band."""
        unit = 12**0.5 * self.system.carrier / (2 * jnp.pi * self.system.bandwidth)
        # A delay moves all phases of its subarray. Adam normalises that away; L-BFGS does not.
        return unit / self.system.antennas_per_ttd**0.5 if self.smooth else unit

    @property
    def half(self) -> Any:
        return self.system.t_max * self.system.carrier / 2 / self.unit

    def to_variables(self, residual: Residual) -> Variables:
        centered = residual.delays / self.unit - self.half
        if self.smooth:
            centered = self.half * jnp.arcsin(
                jnp.clip(safe.divide(centered, self.half), -_INSIDE, _INSIDE)
            )
        return Variables(2 * jnp.pi * residual.turns, centered)

    def to_residual(self, variables: Variables) -> Residual:
        centered = variables.delays
        if self.smooth:
            centered = self.half * jnp.sin(safe.divide(centered, self.half))
        return Residual(variables.phases / (2 * jnp.pi), (centered + self.half) * self.unit)

    def project(self, variables: Variables) -> Variables:
        if self.smooth:
            return variables
        return variables._replace(delays=jnp.clip(variables.delays, -self.half, self.half))
