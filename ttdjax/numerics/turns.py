"""Angles in turns (one turn is 2 pi radians), which reduce to one period without losing digits."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float


def wrap(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Reduce to [-1/2, 1/2]."""
    return turns - jnp.round(jax.lax.stop_gradient(turns))


@jax.jit
def wrapped_product(a: Float[ArrayLike, "..."], b: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Return `wrap(a * b)` without the rounding error of a product of thousands of turns."""
    a, b = jnp.broadcast_arrays(jnp.asarray(a, float), jnp.asarray(b, float))
    a_high, b_high = _leading_bits(a), _leading_bits(b)
    return wrap(wrap(a_high * b_high) + (a_high * (b - b_high) + (a - a_high) * b))


def _leading_bits(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the upper half of the mantissa: the product of two such numbers is exact."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), f"int{info.bits}")
    return jax.lax.bitcast_convert_type(bits & -(1 << (info.nmant + 2) // 2), x.dtype)


@jax.custom_jvp
def cos_sin(turns: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return the cosine and sine. In float32 they are rational functions, accurate to 1e-6."""
    return _cos_sin(turns)


@jax.jit
def _cos_sin(
    turns: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    x = wrap(turns)
    if x.dtype == jnp.float64:
        return jnp.cos(2 * jnp.pi * x), jnp.sin(2 * jnp.pi * x)
    # Use the half angle's tangent: XLA stores a quotient, but recomputes a polynomial at every use.
    even, odd = _coefficients()
    across, up = _horner(even, x * x), x * _horner(odd, x * x)
    squared = across * across + up * up
    return (across * across - up * up) / squared, 2 * across * up / squared


@cos_sin.defjvp
def _reuse_values_for_derivative(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    radians = 2 * jnp.pi * tangents[0]
    return (cos, sin), (-sin * radians, cos * radians)


def phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Return `exp(2 pi j turns)`."""
    return jax.lax.complex(*cos_sin(turns))


@cache
def _coefficients() -> tuple[list[float], list[float]]:
    """Return near-minimax coefficients of `tan(pi x) = x odd(x^2) / even(x^2)`, highest first."""
    x = np.cos(np.pi * (np.arange(64) + 0.5) / 64)[:, None] / 2
    cos, sin = np.cos(np.pi * x), np.sin(np.pi * x)
    terms = np.hstack([-sin * x ** np.array([4, 2]), cos * x ** np.array([5, 3, 1])])
    found = np.linalg.lstsq(terms, sin[:, 0])[0].tolist()
    return [*found[:2], 1.0], found[2:]


def _horner(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
