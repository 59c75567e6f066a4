"""Elementary functions with finite, useful gradients at their singular points."""

import jax
import jax.custom_batching
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Shaped

# GPUs would otherwise multiply float32 matrices with ten bits of mantissa.
HIGHEST = jax.lax.Precision.HIGHEST


def matmul(a: Inexact[ArrayLike, "..."], b: Inexact[ArrayLike, "..."]) -> Inexact[Array, "..."]:
    """Return a matrix product at the full precision of its type."""
    return jnp.matmul(a, b, precision=HIGHEST)


def complex_matmul(a: Complex[Array, "m n"], b: Complex[Array, "n k"]) -> Complex[Array, "m k"]:
    """Multiply complex matrices as real products, which XLA runs several times faster on a CPU."""
    real = matmul(a.real, b.real) - matmul(a.imag, b.imag)
    return jax.lax.complex(real, matmul(a.real, b.imag) + matmul(a.imag, b.real))


def sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the square root, with value and gradient zero at and below zero."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))


def divide(a: ArrayLike, b: ArrayLike) -> Inexact[Array, "..."]:
    """Return `a / b`, and zero where `b` is zero."""
    vanishes = jnp.equal(b, 0)
    return jnp.where(vanishes, 0, jnp.divide(a, jnp.where(vanishes, 1, b)))


def clip(x: Float[Array, "..."], low: ArrayLike, high: ArrayLike) -> Float[Array, "..."]:
    """Clip, and keep the whole gradient exactly at a bound, where `jnp.clip` halves it."""
    return _clip(x, jnp.asarray(low, x.dtype), jnp.asarray(high, x.dtype))


# Only the derivative uses `where`, which XLA compiles three times more slowly than a maximum.
@jax.custom_jvp
def _clip(x: Array, low: Array, high: Array) -> Array:
    return jnp.clip(*jnp.broadcast_arrays(x, low, high))


@_clip.defjvp
def _clip_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, low, high), (d_x, d_low, d_high) = primals, tangents
    return _clip(*primals), jnp.where(x < low, d_low, jnp.where(x > high, d_high, d_x))


def smallest(x: Float[Array, "*batch n"]) -> Float[Array, "*batch 1"]:
    """Return the minimum along the last axis, picked by index.

    The gradient of `min` averages over ties, and at broadside all entries tie. That gradient also
    looks for the entry that equals the result, and is NaN if XLA has recomputed the entry with a
    different rounding.
    """
    return jnp.take_along_axis(x, jnp.argmin(x, axis=-1, keepdims=True), axis=-1)


def power(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the squared magnitude."""
    return z.real**2 + z.imag**2


def scale(z: Complex[Array, "..."], factor: ArrayLike) -> Complex[Array, "..."]:
    """Multiply a complex array by a real or boolean one, also under strict dtype promotion."""
    real = jnp.asarray(factor).astype(jnp.finfo(z.dtype).dtype)
    return jax.lax.complex(z.real * real, z.imag * real)


def unit(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Return `z / |z|`, and 1 at the origin."""
    z = jnp.where(power(z) < 1e-30, 1, z)
    factor = jax.lax.rsqrt(power(z))
    return jax.lax.complex(z.real * factor, z.imag * factor)


def angle_in_turns(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the angle in turns, with value and gradient zero at the origin."""
    return jnp.angle(jnp.where(power(z) < 1e-30, 1, z)) / (2 * jnp.pi)


def straight_through(
    exact: Float[Array, "*shape"], rounded: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Return the value of `rounded` with the gradient of `exact`."""
    return jax.lax.stop_gradient(rounded) + (exact - jax.lax.stop_gradient(exact))


def growing_with(step: ArrayLike, errors: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return zeros with the derivative of rounding `errors` that are proportional to `step`."""
    step = jnp.asarray(step, float)
    return (step - jax.lax.stop_gradient(step)) * jax.lax.stop_gradient(errors / step)


@jax.custom_batching.custom_vmap
def batch_max(x: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """Return the largest `x` over all enclosing `vmap`s, so that a `cond` on it stays a branch."""
    return x


@batch_max.def_vmap
def _reduce_mapped_axis(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(x, initial=0)), False
