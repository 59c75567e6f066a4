"""Interpolation in tables, with NaN outside their range."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ttdjax.numerics import safe

# A table made for a band still covers it after both are rounded to float32.
ROUNDING = 1e-6


def place(
    grid: Float[ArrayLike, " point"], x: Float[Array, "*shape"], slack: ArrayLike
) -> tuple[Int[Array, "*shape"], Int[Array, "*shape"], Float[Array, "*shape"]]:
    """Return the indices of an ascending grid around `x`, and how far between them `x` lies."""
    grid = jnp.asarray(grid, float)
    above = jnp.clip(jnp.searchsorted(grid, x, method="compare_all"), 1, len(grid) - 1)
    below = jnp.maximum(above - 1, 0)
    share = safe.clip(safe.divide(x - grid[below], grid[above] - grid[below]), 0, 1)
    is_inside = (x >= grid[0] - slack) & (x <= grid[-1] + slack)
    return below, above, jnp.where(is_inside, share, jnp.nan)


def across_band(
    values: Complex[Array, "point ..."], grid: Float[ArrayLike, " point"], x: Float[Array, " _"]
) -> Complex[Array, "_ ..."]:
    """Interpolate along the first axis. Magnitudes are interpolated apart, so they do not dip."""
    below, above, share = place(grid, x, ROUNDING * x)
    share, sizes = jnp.expand_dims(share, range(1, values.ndim)), safe.sqrt(safe.power(values))
    # In real numbers, which XLA vectorises.
    parts = (values.real, values.imag, sizes)
    real, imaginary, size = (x[below] * (1 - share) + x[above] * share for x in parts)
    factor = size * jax.lax.rsqrt(real**2 + imaginary**2 + 1e-24)
    return jax.lax.complex(real * factor, imaginary * factor)
