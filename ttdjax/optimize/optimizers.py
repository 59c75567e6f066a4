"""One step uphill within limits, by Adam or by any Optax optimiser."""

import abc
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PyTree

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import KeyedStatic, trace
from ttdjax.errors import InputError
from ttdjax.optimize.space import Space

Score = Float[Array, ""]
Variables = PyTree
Loss = Callable[[Variables], Score]

# Optax has no way to ask which extra arguments an optimiser wants, so we offer these in turn.
_OFFERS = (("value", "grad", "value_fn"), ("value", "grad", "value_fn", "obj_fn"), ("grad_fn",), ())
_LINE_SEARCHES = (
    optax.ScaleByLBFGSState,
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)
# A score may rise above the values that set its scale, and a Polyak step must still continue.
_LEAST_LOSS = 0.1


class Optimizer(eqx.Module):
    """The rule by which `maximize`, `fit` and `training.learn` change their variables.

    Attributes:
        searches_lines: Whether the optimiser uses a line search or is a quasi-Newton method.
    """

    searches_lines: bool = eqx.field(static=True, default=False, kw_only=True)

    def step(
        self,
        space: Space,
        variables: Variables,
        state: PyTree,
        score: Callable[[PyTree], Score],
        value: Score,
        slope: PyTree,
        progress: Score,
    ) -> tuple[Variables, PyTree]:
        """Take one step uphill, and return the variables and the optimiser's next state.

        Args:
            space: The limits and units.
            variables: The point from which the step is taken.
            state: The optimiser's state, from `init` or from the previous step.
            score: The function of the parameters to maximise. Only a line search calls it.
            value: The score at `variables`.
            slope: The gradient of the score with respect to the parameters.
            progress: The fraction of the ascent that is done, from 0 to 1.
        """
        (grad,) = jax.vjp(space.to_parameters, variables)[1](jax.tree.map(jnp.negative, slope))
        loss = lambda x: -score(space.to_parameters(space.project(x)))  # noqa: E731
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step count into floats.
            change, state = self.update(variables, state, -value, grad, loss, progress)
            return space.project(optax.apply_updates(variables, change)), state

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
    """Adam with a step size that falls to zero along a cosine as the climb progresses."""

    learning_rate: float
    momentum: float
    # Adam's b2. With the usual 0.999, the first steep slopes would slow all later steps.
    memory: float = 0.95

    def init(self, variables: Variables) -> PyTree:
        return optax.scale_by_adam().init(variables)

    def update(
        self,
        at: Variables,
        state: PyTree,
        value: Score,
        grad: Variables,
        loss: Loss,
        progress: Score,
    ) -> tuple[Variables, PyTree]:
        direction, state = optax.scale_by_adam(self.momentum, self.memory).update(grad, state)
        rate = self.learning_rate * (1 + jnp.cos(jnp.pi * progress)) / 2
        return jax.tree.map(lambda x: -rate * x, direction), state


class _Optax(Optimizer):
    optimizer: KeyedStatic = eqx.field(static=True)
    extras: tuple[str, ...]
    looks_ahead: bool
    needs_positive_loss: bool | Bool[Array, ""] = False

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
        positive = jnp.maximum(1 + value, _LEAST_LOSS)
        value = jnp.where(self.needs_positive_loss, positive, value)
        offered = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda variables, _: jax.grad(loss)(variables)
        (inner, slow), extras = state, {name: offered[name] for name in self.extras}
        change, inner = self.optimizer.value.update(grad, inner, _parameters(at, slow), **extras)
        if slow is None:
            return change, (inner, None)
        return change.fast, (inner, jax.tree.map(jnp.add, slow, change.slow))


@jax.numpy_dtype_promotion("standard")
def as_optimizer(optimizer: object, example: Variables) -> Optimizer:
    """Wrap an Optax optimiser with the arguments it needs. One traced step is its `jit` key."""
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
        parts = jax.tree.leaves(step.shapes, is_leaf=lambda part: isinstance(part, _LINE_SEARCHES))
        # A traced setting has no value to compare, so it gets a unique key.
        key = object() if is_traced(step) else step.fingerprint
        searches_lines = any(isinstance(part, _LINE_SEARCHES) for part in parts)
        stops_at_zero = not searches_lines and _stops_at_zero(trial, example)
        keyed = KeyedStatic(key, optimizer)
        return _Optax(keyed, extras, looks_ahead, stops_at_zero, searches_lines=searches_lines)
    cause = str(errors[len(_OFFERS) - 1]).splitlines()[0]  # This error names the missing argument.
    raise InputError(
        f"The optimizer cannot take a step: {cause:.200}. It gets the "
        "gradient, its state and the parameters, and may ask for value, grad, value_fn, obj_fn or "
        "grad_fn. Wrap one that needs more in an optax.GradientTransformation that supplies it."
    ) from errors[0]


def _stops_at_zero(optimizer: Optimizer, at: Variables) -> Bool[Array, ""]:
    """Return whether the optimiser descends only at a loss above 0, like Polyak's default step."""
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
