"""Newton's method and conjugate gradients need only products with a Hessian.

Both expect a function whose usual curvature is about 1 in every variable.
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
# The line search tries these shares of a step, the first of which moves no variable by over 1.
_SHARES = 3.0 ** -np.arange(8)
# A variable this near to a bound, and pushed toward it, may be on its way there.
_NEAR = 0.02


class Solution(NamedTuple):
    """This is where conjugate gradients ended, and whether all curvature there was positive."""

    x: Vector
    is_definite: Bool[Array, ""]


def conjugate_gradients(operator: Operator, b: Vector, ridge: float, tolerance: float) -> Solution:
    """Solve `operator(x) + ridge x = b` to a relative tolerance, or until it curves downward."""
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
        # Along a direction that curves downward the function only falls, so that is taken too.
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
    """Polish `start` by Bertsekas's projected Newton steps, and tell whether they converged.

    They have once a step promises less than moving every variable by `tolerance` would cost.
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
        # Near the end, values differ by their rounding errors alone, and the whole step is right.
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
    """Flag the variables that lie `near` a bound, and that the slope pushes toward it."""
    return ((x <= bounds[0] + near) & (slope > 0)) | ((x >= bounds[1] - near) & (slope < 0))
