"""The update of a greedy choice of beams, after one more beam has been chosen."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from ttdjax.numerics import safe


def whitened(
    vectors: Complex[Array, "*shape"], signal: Complex[Array, "..."], axis: int
) -> Complex[Array, "*shape"]:
    """Multiply the vectors along `axis` by `(I + s s^H)^(-1/2)`, where `s` is the `signal`.

    The signal then counts as noise, so a vector's remaining power says what rate it would add.
    """
    root = jnp.sqrt(1 + safe.power(signal).sum(axis=axis, keepdims=True))
    along = (signal.conj() * vectors).sum(axis=axis, keepdims=True)
    return vectors - signal * safe.scale(along, 1 / (root * (1 + root)))
