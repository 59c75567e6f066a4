"""Least squares in a few unknowns, without a batched LAPACK call."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax.numerics import safe


def dual_basis(vectors: Float[Array, "few n"], tolerance: float) -> Float[Array, "few n"]:
    """Return the rows of the pseudo-inverse, which map data to least-squares coefficients.

    A vector that lies in the span of the earlier ones, to within `tolerance` of its length, is left
    out and gets a row of zeros. Gram-Schmidt keeps the digits that the normal equations would lose.
    """
    units: list[Array] = []
    duals: list[Array] = []
    for vector in vectors:
        size = abs(vector).max()
        rest = vector = safe.divide(vector, size)
        for unit in units:
            rest = rest - jnp.sum(rest * unit) * unit
        length = safe.sqrt(jnp.sum(rest**2))
        length = jnp.where(length > tolerance * safe.sqrt(jnp.sum(vector**2)), length, 0)
        units.append(safe.divide(rest, length))
        dual = safe.divide(units[-1], length)
        duals = [*(x - jnp.sum(x * vector) * dual for x in duals), safe.divide(dual, size)]
    return jnp.stack(duals)
