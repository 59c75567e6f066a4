"""An optimiser takes one step uphill. It is our Adam, or any from Optax."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, PyTree

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import KeyedStatic, trace
from ttdjax.errors import InputError
from ttdjax.objectives.base import Score
from ttdjax.refine.tuning import TUNING

# This is any pytree of arrays that an optimiser moves.
Variables = PyTree
Loss = Callable[[Variables], Score]

# Optax has no way to ask which extra arguments an optimiser wants, so we offer these in turn.
_OFFERS = (("value", "grad", "value_fn"), ("value", "grad", "value_fn", "obj_fn"), ("grad_fn",), ())
_OWN_STEPS = (
    optax.ScaleByLBFGSState,
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)


class Optimizer(eqx.Module):
    """This is what a climb needs of an optimiser."""

    # Whether its step shrinks as `progress` grows, so that a climb can hurry.
    follows_progress: ClassVar[bool] = False

    def owns_its_steps(self) -> bool:
        """Tell whether it is a line search or quasi-Newton, which clipping would mislead."""
        return False

    @abc.abstractmethod
    def init(self, variables: Variables) -> PyTree: ...

    @abc.abstractmethod
    def update(
        self,
        at: Variables,
        state: PyTree,
        value: Score,
        grad: Variables,
        loss: Loss,
        progress: Score,
    ) -> tuple[Variables, PyTree]:
        """Return the change of the variables, and the next state."""


class Adam(Optimizer):
    """This is Adam with a short memory, and a step that decays to nothing."""

    learning_rate: float
    momentum: float
    follows_progress: ClassVar[bool] = True

    def init(self, variables: Variables) -> PyTree:
        return optax.scale_by_adam().init(variables)

    def progress_at(self, rate: float) -> float:
        """Return the progress from which the steps are no longer than `rate`."""
        return math.acos(2 * min(rate / self.learning_rate, 1) - 1) / math.pi

    def update(
        self,
        at: Variables,
        state: PyTree,
        value: Score,
        grad: Variables,
        loss: Loss,
        progress: Score,
    ) -> tuple[Variables, PyTree]:
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step count into floats.
            direction, state = optax.scale_by_adam(self.momentum, 0.9).update(grad, state)
        rate = self.learning_rate * (1 + jnp.cos(jnp.pi * progress)) / 2
        return jax.tree.map(lambda x: -rate * x, direction), state


class _Optax(Optimizer):
    optimizer: KeyedStatic = eqx.field(static=True)
    extras: tuple[str, ...]
    looks_ahead: bool
    searches_lines: bool = False
    needs_positive_loss: bool | Bool[Array, ""] = False

    def owns_its_steps(self) -> bool:
        return self.searches_lines

    def init(self, variables: Variables) -> PyTree:
        slow = variables if self.looks_ahead else None
        return self.optimizer.value.init(_parameters(variables, slow)), slow

    def update(
        self,
        at: Variables,
        state: PyTree,
        value: Score,
        grad: Variables,
        loss: Loss,
        progress: Score,
    ) -> tuple[Variables, PyTree]:
        positive = jnp.maximum(1 + value, TUNING.least_loss)
        value = jnp.where(self.needs_positive_loss, positive, value)
        offered = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda variables, _: jax.grad(loss)(variables)
        (inner, slow), extras = state, {name: offered[name] for name in self.extras}
        with jax.numpy_dtype_promotion("standard"):
            parameters = _parameters(at, slow)
            change, inner = self.optimizer.value.update(grad, inner, parameters, **extras)
        if slow is None:
            return change, (inner, None)
        return change.fast, (inner, jax.tree.map(jnp.add, slow, change.slow))


def as_optimizer(optimizer: Any, example: Variables) -> Optimizer:
    """Wrap an Optax optimiser as it wants to be called. `jit` knows it by the trace of one step."""
    if isinstance(optimizer, Optimizer):
        return optimizer
    if not hasattr(optimizer, "update"):
        raise InputError(f"optimizer = {optimizer!r} must be one like optax.adam(0.05).")
    errors = []
    for looks_ahead, extras in itertools.product((False, True), _OFFERS):
        trial = _Optax(KeyedStatic(None, optimizer), extras, looks_ahead)
        try:
            step = trace("The optimizer", lambda x, trial=trial: _first_step(trial, x), example)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            errors.append(error)
            continue
        parts = jax.tree.leaves(step.shapes, is_leaf=lambda part: isinstance(part, _OWN_STEPS))
        # A setting that is itself traced has no value to judge by.
        key = object() if is_traced(step) else step.fingerprint
        searches_lines = any(isinstance(part, _OWN_STEPS) for part in parts)
        stops_at_zero = not searches_lines and _stops_at_zero(trial, example)
        keyed = KeyedStatic(key, optimizer)
        return _Optax(keyed, extras, looks_ahead, searches_lines, stops_at_zero)
    cause = str(errors[len(_OFFERS) - 1]).splitlines()[0]  # With no extras, it names what it lacks.
    raise InputError(
        f"The optimizer cannot take a step: {cause:.200}. It gets the "
        "gradient, its state and the parameters, and may ask for value, grad, value_fn, obj_fn or "
        "grad_fn. Wrap one that needs more in an optax.GradientTransformation that supplies it."
    ) from errors[0]


def _stops_at_zero(optimizer: Optimizer, at: Variables) -> Bool[Array, ""]:
    """Tell whether it descends only while the loss is above 0, as Polyak's step does by default."""
    slope = jax.tree.map(jnp.ones_like, at)

    def descends(value: Score) -> Bool[Array, ""]:
        state, loss = optimizer.init(at), lambda x: value + _total(x)
        change = slope
        for _ in range(2):  # A warm-up makes the first step 0.
            change, state = optimizer.update(at, state, value, slope, loss, jnp.zeros(()))
        return _total(change) < 0

    return descends(jnp.full((), 0.5)) & ~descends(jnp.full((), -0.5))


def _first_step(optimizer: Optimizer, at: Variables) -> PyTree:
    def loss(variables: Variables) -> Score:
        return _total(variables) ** 2

    change, state = optimizer.update(at, optimizer.init(at), loss(at), at, loss, jnp.zeros(()))
    return jax.tree.map(jnp.add, at, change), state


def _total(variables: Variables) -> Score:
    return jnp.stack([x.real.sum().astype(float) for x in jax.tree.leaves(variables)]).sum()


def _parameters(fast: Variables, slow: Variables | None) -> PyTree:
    return fast if slow is None else optax.LookaheadParams(fast, slow)
