"""This module picks out the numbers that are learned, and gives each its limits and its unit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ttdjax.checks import require
from ttdjax.errors import InputError

# An array whose largest entry lies in this range, as a network's weights do, keeps its own unit.
_ORDINARY = (1e-4, 1e2)


class Space(NamedTuple):
    """Each field has an array for each learned one. An optimiser sees them divided by `units`."""

    units: PyTree
    low: PyTree
    high: PyTree

    def to_variables(self, numbers: PyTree) -> PyTree:
        return jax.tree.map(jnp.divide, numbers, self.units)

    def to_numbers(self, variables: PyTree) -> PyTree:
        return jax.tree.map(jnp.multiply, variables, self.units)

    def clip(self, numbers: PyTree) -> PyTree:
        return jax.tree.map(_clip, numbers, self.low, self.high)


def split(parameters: PyTree) -> tuple[PyTree, PyTree]:
    """Return the learned arrays and the rest. A module's Python floats are its settings."""
    is_module = lambda x: isinstance(x, eqx.Module)  # noqa: E731
    as_array = lambda x: np.float64(x) if isinstance(x, float) else x  # noqa: E731
    whole = jax.tree.map(as_array, parameters, is_leaf=is_module)
    numbers, rest = eqx.partition(whole, eqx.is_inexact_array)
    if not jax.tree.leaves(numbers):
        raise InputError(
            f"parameters = {parameters!r:.60} holds no float to learn. Write 3 as 3.0."
        )
    for leaf in jax.tree.leaves(numbers):
        require("A parameter", leaf, np.isfinite, "is not finite. Start from another value")
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), numbers), rest


def space_of(parameters: PyTree, numbers: PyTree, limits: tuple[PyTree, PyTree] | None) -> Space:
    """Take the width of a number's limits as its unit or, without them, its size if that is odd."""
    if not (limits is None or (isinstance(limits, tuple | list) and len(limits) == 2)):
        raise InputError(f"limits = {limits!r:.60} must be a pair (lowest, highest).")
    low, high = (
        _for_each_number(limit, end, parameters, numbers)
        for limit, end in zip(limits or (None, None), (-np.inf, np.inf), strict=True)
    )

    def unit(number: jax.Array, low: np.ndarray, high: np.ndarray) -> jax.Array:
        inside = lambda x: (low <= x + 1e-6 * abs(x)) & (x - 1e-6 * abs(x) <= high)  # noqa: E731
        require("A parameter", number.real, inside, "lies outside its limits. Start within them")
        size, width = float(np.abs(number).max(initial=0)), high - low
        size = size if size and not _ORDINARY[0] <= size <= _ORDINARY[1] else 1.0
        return jnp.asarray(np.where(np.isfinite(width) & (width > 0), width, size), number.dtype)

    return Space(jax.tree.map(unit, numbers, low, high), low, high)


def with_units_of_zeros(space: Space, numbers: PyTree, slopes: PyTree, score: float) -> Space:
    """Let zeros without limits, such as delays, take the unit that their slope shows."""

    def unit(unit: jax.Array, number: jax.Array, slope: jax.Array) -> jax.Array:
        # A parabola of this slope would rise by the score within this distance.
        size = 2 * abs(score) / max(float(np.abs(slope).max(initial=0)), 1e-30)
        is_tiny = not np.any(number) and np.all(np.asarray(unit) == 1) and 0 < size < _ORDINARY[0]
        return unit * size if is_tiny else unit

    return space._replace(units=jax.tree.map(unit, space.units, numbers, slopes))


def _for_each_number(limit: PyTree, end: float, parameters: PyTree, numbers: PyTree) -> PyTree:
    def spread(own: object, part: PyTree) -> PyTree:
        value = np.asarray(end if own is None else own, float)
        return jax.tree.map(lambda x: np.broadcast_to(value, x.shape), part)

    try:
        if eqx.is_array_like(parameters):  # Its limits may be a list.
            return spread(limit, numbers)
        return jax.tree.map(spread, limit, numbers, is_leaf=lambda x: x is None)
    except (TypeError, ValueError):
        raise InputError(
            f"The limit {limit!r:.60} does not fit the parameters. Give one number for all, or "
            "the same structure with a number, an array or None in each place."
        ) from None


def _clip(number: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(number):
        return number
    return jnp.clip(number, *(jnp.asarray(end, number.dtype) for end in (low, high)))
