"""Newton's method and conjugate gradients, using only Hessian-vector products.

Both expect a function whose typical curvature is about 1 in every variable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax.numerics import loops, safe

Vector = Float[Array, " n"]
Operator = Callable[[Vector], Vector]

_MOST_PRODUCTS, _MOST_STEPS = 1000, 60
# The fractions of a step that the line search tries. A full step moves no variable by more than 1.
_SHARES = 3.0 ** -np.arange(8)
# A variable this close to a bound, and pushed toward it, is treated as being at the bound.
_NEAR = 0.02


class Solution(NamedTuple):
    """The last iterate of conjugate gradients, and whether every curvature met was positive."""

    x: Vector
    is_definite: Bool[Array, ""]


def conjugate_gradients(operator: Operator, b: Vector, ridge: float, tolerance: float) -> Solution:
    """Solve `operator(x) + ridge x = b` to a relative tolerance; stop at negative curvature."""
    size = abs(b).max()
    b = safe.divide(b, size)

    def goes_on(state: tuple[Array, ...]) -> Array:
        _, residual, _, is_definite, count = state
        is_open = jnp.sum(residual**2) > tolerance**2 * jnp.sum(b**2)
        return is_open & is_definite & (count < _MOST_PRODUCTS)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, _, count = state
        product = operator(direction) + ridge * direction
        curvature, before = jnp.sum(direction * product), jnp.sum(residual**2)
        length = jnp.where(curvature > 0, safe.divide(before, curvature), 0)
        # The function keeps falling along a direction of negative curvature, so step along it too.
        x += jnp.where(curvature > 0, length, 1) * direction
        residual -= length * product
        direction = residual + jnp.sum(residual**2) / before * direction
        return x, residual, direction, curvature > 0, count + 1

    start = jnp.zeros_like(b), b, b, jnp.array(True), jnp.zeros((), int)
    x, _, _, is_definite, _ = loops.while_loop(goes_on, step, start)
    return Solution(x * size, is_definite)


def minimize(
    function: Callable[[Vector], Float[Array, ""]],
    start: Vector,
    bounds: tuple[Vector, Vector],
    ridge: float,
    tolerance: float,
) -> tuple[Vector, Bool[Array, ""]]:
    """Minimise from `start` by Bertsekas's projected Newton steps, and tell whether they converged.

    The steps have converged when the predicted decrease is less than the cost of moving every
    variable by `tolerance`.
    """
    shares, noise = jnp.asarray(_SHARES, float), 8 * jnp.finfo(start.dtype).eps

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, value, _, count = state
        slope, hessian = jax.linearize(jax.grad(function), x)
        near = jnp.minimum(abs(jnp.clip(x - slope, *bounds) - x).max(), _NEAR)
        held = is_held(x, slope, bounds, near)
        free = lambda v: jnp.where(held, 0, v)  # noqa: E731
        way = conjugate_gradients(lambda v: free(hessian(free(v))), -free(slope), ridge, 1e-2).x
        way = jnp.where(held, jnp.clip(x - slope, *bounds) - x, way)
        promise = -jnp.mean(slope * way)
        way /= jnp.maximum(abs(way).max(), 1)
        trials = jnp.clip(x[None] + shares[:, None] * way[None], *(end[None] for end in bounds))
        values = jnp.nan_to_num(jax.lax.map(function, trials), nan=jnp.inf)
        # Near the optimum the values differ only by rounding errors, so prefer the full step.
        best = jnp.where(values[0] <= values.min() + noise * abs(value), 0, jnp.argmin(values))
        moves = values[best] <= value + noise * abs(value)
        x, value = jnp.where(moves, trials[best], x), jnp.where(moves, values[best], value)
        return x, value, promise < tolerance**2, jnp.where(moves, count + 1, _MOST_STEPS)

    first = start, function(start), jnp.array(False), jnp.zeros((), int)
    x, _, converged, _ = loops.while_loop(lambda s: ~s[2] & (s[3] < _MOST_STEPS), step, first)
    return x, converged


def is_held(
    x: Vector, slope: Vector, bounds: tuple[Vector, Vector], near: Float[Array, ""] | float = 0.0
) -> Bool[Array, " n"]:
    """Flag the variables that lie within `near` of a bound, and that descent pushes toward it."""
    return ((x <= bounds[0] + near) & (slope > 0)) | ((x >= bounds[1] - near) & (slope < 0))
