"""The numbers of a pytree that an optimiser moves, with their limits and their units."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import require
from ttdjax.errors import InputError, warn
from ttdjax.numerics import safe
from ttdjax.numerics.trees import held

Limits = tuple[PyTree, PyTree] | None

# An array whose largest entry lies in this range, like a neural network's weights, has the unit 1.
_ORDINARY = (1e-4, 1e2)
# The smooth map onto a range is flat at a limit, so a start stays this fraction away from it.
_INSET = 0.005


class Space(eqx.Module):
    """The map between parameters and the variables that an optimiser sees.

    Attributes:
        units: For each array of parameters, the change that corresponds to 1 in the variables.
        low: The lower limits, which may be infinite.
        high: The upper limits.
        is_smooth: Whether a smooth map enforces the limits, in place of clipping after each step.
            Clipping would mislead a line search, and spoil the curvature that L-BFGS stores.
    """

    units: PyTree
    low: PyTree
    high: PyTree
    is_smooth: bool = eqx.field(static=True, default=False)

    def to_variables(self, parameters: PyTree) -> PyTree:
        variables = jax.tree.map(jnp.divide, parameters, self.units)
        return self._in_units(_unbounded, variables) if self.is_smooth else variables

    def to_parameters(self, variables: PyTree) -> PyTree:
        variables = self._in_units(_bounded, variables) if self.is_smooth else variables
        return jax.tree.map(jnp.multiply, variables, self.units)

    def project(self, variables: PyTree) -> PyTree:
        """Return the nearest variables whose parameters lie within the limits."""
        return variables if self.is_smooth else self._in_units(jnp.clip, variables)

    def clip(self, parameters: PyTree) -> PyTree:
        """Return the nearest parameters that lie exactly within the limits."""
        return _on_real_arrays(safe.clip, parameters, self.low, self.high)

    def scattered(self, parameters: PyTree, size: float) -> PyTree:
        """Add fixed noise of up to `size` units to every parameter, and keep the limits."""
        rng = np.random.default_rng(0)
        noisy = lambda x, unit: x + unit * rng.uniform(-size, size, x.shape).astype(x.dtype)  # noqa: E731
        return self.clip(jax.tree.map(noisy, parameters, self.units))

    def _in_units(self, function: Callable[..., Array], variables: PyTree) -> PyTree:
        ends = (jax.tree.map(jnp.divide, end, self.units) for end in (self.low, self.high))
        return _on_real_arrays(function, variables, *ends)


def split(parameters: PyTree, name: str = "parameters") -> tuple[PyTree, PyTree]:
    """Split off the arrays of floats. Python floats in a module are settings, not parameters."""
    is_module = lambda x: isinstance(x, eqx.Module)  # noqa: E731
    as_array = lambda x: np.float64(x) if isinstance(x, float) else x  # noqa: E731
    whole = jax.tree.map(as_array, parameters, is_leaf=is_module)
    numbers, rest = eqx.partition(whole, eqx.is_inexact_array)
    if not jax.tree.leaves(numbers):
        raise InputError(f"{name} = {parameters!r:.60} holds no float to learn. Write 3 as 3.0.")
    for path, leaf in jax.tree.leaves_with_path(rest, is_leaf=is_module):
        # Flags and raw random keys, which are unsigned, are never meant as parameters.
        is_signed = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
        if is_signed or type(leaf) is int:
            warn(
                f"The parameter {jax.tree_util.keystr(path)} is an integer, so it is held fixed. "
                "To optimise it, write 3 as 3.0. Take a constant out of the parameters."
            )
    for leaf in jax.tree.leaves(numbers):
        require("A parameter", leaf, np.isfinite, "is not finite. Start from another value")
    return jax.tree.map(lambda x: x if is_traced(x) else jnp.asarray(np.asarray(x)), numbers), rest


def space_of(starts: list[PyTree], limits: Limits, units: PyTree = None) -> Space:
    """Check the starts against the limits, and give each number a unit unless `units` has one.

    The unit is the width of the number's limits. Without limits the unit is 1, or the largest entry
    of the array if that entry is tiny or huge.
    """
    if not (limits is None or (isinstance(limits, tuple | list) and len(limits) == 2)):
        raise InputError(f"limits = {limits!r:.60} must be a pair (lowest, highest).")
    given = zip((*(limits or (None, None)), units), (-np.inf, np.inf, np.nan), strict=True)
    low, high, units = (_for_each_number(x, default, starts[0]) for x, default in given)

    def unit_of(unit: Array, low: Array, high: Array, *numbers: Array) -> Array:
        require("A unit", unit, lambda x: np.isnan(x) | (x > 0), "must be above 0")
        for number in () if is_traced(low, high, numbers) else numbers:
            inside = lambda x: (low <= x + 1e-6 * abs(x)) & (x - 1e-6 * abs(x) <= high)  # noqa: E731
            outside = "lies outside its limits. Start within them"
            require("A parameter", np.real(number), inside, outside)
        size, width = abs(jnp.stack(numbers)).max(initial=0), jnp.subtract(high, low)
        size = jnp.where((size > 0) & ((size < _ORDINARY[0]) | (size > _ORDINARY[1])), size, 1)
        usual = jnp.where(jnp.isfinite(width) & (width > 0), width, size)
        return jnp.where(jnp.isnan(unit), usual, unit).astype(numbers[0].dtype)

    return Space(held(jax.tree.map(unit_of, units, low, high, *starts)), low, high)


def with_units_of_zeros(
    space: Space, parameters: PyTree, slopes: PyTree, score: ArrayLike
) -> Space:
    """Derive a unit from the gradient for each array of zeros without limits, such as delays."""

    def unit_of(unit: Array, number: Array, slope: Array) -> Array:
        # A parabola of this slope would rise by the score within this distance.
        size = safe.divide(2 * abs(score), abs(slope).max(initial=0))
        is_tiny = jnp.all(number == 0) & jnp.all(unit == 1) & (size > 0) & (size < _ORDINARY[0])
        return unit * jnp.where(is_tiny, size, 1).astype(unit.dtype)

    units = jax.tree.map(unit_of, space.units, parameters, slopes)
    return Space(held(units), space.low, space.high, space.is_smooth)


def _for_each_number(given: PyTree, default: float, numbers: PyTree) -> PyTree:
    def spread(own: ArrayLike | None, part: PyTree) -> PyTree:
        value, library = default if own is None else own, jnp if is_traced(own) else np
        like = lambda x: library.asarray(value, jnp.finfo(x.dtype).dtype)  # noqa: E731
        return jax.tree.map(lambda x: library.broadcast_to(like(x), x.shape), part)

    try:
        if eqx.is_array(numbers):  # Its limits may be a list.
            return spread(given, numbers)
        return jax.tree.map(spread, given, numbers, is_leaf=lambda x: x is None)
    except (TypeError, ValueError):
        raise InputError(
            f"The limit or unit {given!r:.60} does not fit the parameters. Give one number for "
            "all, or the same structure with a number, an array or None in each place."
        ) from None


def _on_real_arrays(function: Callable[..., Array], values: PyTree, *limits: PyTree) -> PyTree:
    apply = lambda x, *ends: x if jnp.iscomplexobj(x) else function(x, *ends)  # noqa: E731
    return jax.tree.map(apply, values, *limits)


def _bounded(free: Float[Array, "..."], low: Array, high: Array) -> Float[Array, "..."]:
    """Map the real line onto a range by a sine, or onto a half-line by a hyperbola."""
    has_low, has_high, low, high = _finite_ends(low, high)
    half, distance = (high - low) / 2, jnp.sqrt(free**2 + 1) - 1
    between = low + half * (1 + jnp.sin(safe.divide(free, half)))
    cases = [has_low & has_high, has_low, has_high]
    return jnp.select(cases, [between, low + distance, high - distance], free)


def _unbounded(value: Float[Array, "..."], low: Array, high: Array) -> Float[Array, "..."]:
    has_low, has_high, low, high = _finite_ends(low, high)
    half, distance = (high - low) / 2, jnp.where(has_low, value - low, high - value)
    sine = jnp.clip(safe.divide(distance, half) - 1, _INSET - 1, 1 - _INSET)
    beyond = jnp.sqrt((jnp.maximum(distance, _INSET) + 1) ** 2 - 1)
    cases = [has_low & has_high, has_low | has_high]
    return jnp.select(cases, [half * jnp.arcsin(sine), beyond], value)


def _finite_ends(low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    return has_low, has_high, jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
