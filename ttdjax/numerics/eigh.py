"""Eigendecomposition of stacks of Hermitian matrices, without batched LAPACK calls.

In jaxlib 0.10 a batched call waits for the thread pool that it runs on. With as many concurrent
calls as cores, the pool deadlocks. On two cores, two rates in one program are enough for that.
"""

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.numerics import loops, safe
from ttdjax.numerics.small_matrices import (
    UNROLLED,
    Matrices,
    adjoint,
    diagonal,
    identity_like,
    product,
    total,
)

Modes = tuple[Float[Array, "_ stack"], Matrices]

# cuSOLVER's workspace grows with the matrices of one call, and no trace shows it.
_MATRICES_A_CALL = 2048


def with_largest_entry_real(vectors: Matrices) -> Matrices:
    """Fix the free phase of each column."""
    largest = jnp.argmax(safe.power(vectors), axis=0, keepdims=True)
    return vectors * safe.unit(jnp.take_along_axis(vectors, largest, axis=0)).conj()


@jax.custom_jvp
def eigh_descending(matrices: Matrices) -> Modes:
    """Return eigenvalues and eigenvectors, largest first.

    The first and second derivatives are correct where the eigenvalues are distinct.
    """
    return _jacobi(matrices) if len(matrices) <= UNROLLED else _one_by_one(matrices)


@jax.custom_jvp
def _eigh_to_first_order(matrices: Matrices) -> Modes:
    """Return modes that stay differentiable when JAX drops the custom rule inside a loop."""
    fixed = jax.lax.stop_gradient(matrices)
    modes = eigh_descending.fun(fixed)
    return jax.tree.map(jnp.add, modes, _perturbed(modes[0], modes[1], matrices - fixed))


def _eigh_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Modes, Modes]:
    modes = _eigh_to_first_order(*primals)
    return modes, _perturbed(*modes, *tangents)


eigh_descending.defjvp(_eigh_rule)
_eigh_to_first_order.defjvp(_eigh_rule)


@jax.jit
def _perturbed(values: Float[Array, "_ stack"], vectors: Matrices, step: Matrices) -> Modes:
    """Return the first-order change of the modes. Eigenvectors of equal eigenvalues do not mix."""
    change = product(adjoint(vectors), step, vectors)
    inverse_size = _inverse_size(jax.lax.stop_gradient(values[0]))
    gaps = (values[None] - values[:, None]) * inverse_size
    gaps = jnp.where(abs(gaps) > 16 * float(jnp.finfo(values.dtype).eps), gaps, 0)
    turned = safe.scale(safe.scale(change, inverse_size), safe.divide(1, gaps))
    return diagonal(change).real, product(vectors, turned)


def _inverse_size(size: Float[Array, " stack"]) -> Float[Array, "1 1 stack"]:
    """Return a factor that keeps a channel's path loss from overflowing a square."""
    return safe.divide(1, jnp.where(size > 1e-30, size, 0))[None, None]


@jax.jit
def _jacobi(matrices: Matrices) -> Modes:
    """Apply Jacobi rotations. Each round decouples pairs of columns, and then forms new pairs."""
    size, half = len(matrices), (len(matrices) + 1) // 2
    scale = total(diagonal(matrices).real)
    even = jnp.pad(safe.scale(matrices, _inverse_size(scale)), [(0, size % 2)] * 2 + [(0, 0)])

    def rotated(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, vectors = state
        shared = jnp.stack([matrix[i + half, i] for i in range(half)])[None]
        gap = jnp.stack([(matrix[i, i] - matrix[i + half, i + half]).real for i in range(half)])
        gap = gap[None] / 2
        radius = jnp.sqrt(gap**2 + safe.power(shared))
        ratio = jnp.where(gap < 0, -1.0, 1.0) / (abs(gap) + radius + 1e-18)
        cos = jax.lax.rsqrt(1 + ratio**2 * safe.power(shared))
        sin = safe.scale(shared, ratio * cos)

        def turn(columns: Array) -> Array:
            left, right = jnp.split(columns, 2, axis=1)
            left, right = (
                safe.scale(left, cos) + right * sin,
                safe.scale(right, cos) - left * sin.conj(),
            )
            # A round-robin tournament, which ends in the order that it began in.
            others = [left[:, 1:-1], right[:, 1:], left[:, 1:][:, -1:]]
            return jnp.concatenate([left[:, :1], right[:, :1], *others], axis=1)

        return turn(adjoint(turn(matrix))), turn(vectors)

    # Convergence is quadratic, but starts late if the eigenvalues span many decades.
    sweeps = max(size, 4) + (0 if scale.dtype == jnp.float32 else 2) if size > 2 else 1
    n_rounds = sweeps * (2 * half - 1)
    matrix, vectors = loops.fori_loop(0, n_rounds, rotated, (even, identity_like(even)))
    values = diagonal(matrix).real[:size] * scale[None]
    earlier = np.tri(size, k=-1, dtype=bool).T[..., None]
    ahead = jnp.where(earlier, values[:, None] >= values[None], values[:, None] > values[None])
    ranks = total(ahead.astype(int))
    goes_to = ranks[:, None] == jnp.arange(size)[None, :, None]
    columns = vectors[:size, :size].swapaxes(0, 1)[:, :, None]
    values = total(jnp.where(goes_to, values[:, None], 0))
    return values, total(jnp.where(goes_to[:, None], columns, 0))


@jax.custom_batching.custom_vmap
def _one_by_one(matrices: Matrices) -> Modes:
    def one(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values[::-1], vectors[:, ::-1]

    group = _MATRICES_A_CALL if loops.is_accelerated() else None
    modes = jax.lax.map(one, jnp.moveaxis(matrices, -1, 0), batch_size=group)
    return jnp.moveaxis(modes[0], 0, -1), jnp.moveaxis(modes[1], 0, -1)


@_one_by_one.def_vmap
def _join_mapped_axis(size: int, batched: list[bool], matrices: Array) -> tuple[tuple, tuple]:
    modes = _one_by_one(jax.lax.collapse(jnp.moveaxis(matrices, 0, 2), 2))
    parts = (x.reshape(*x.shape[:-1], size, matrices.shape[-1]) for x in modes)
    return tuple(jnp.moveaxis(x, -2, 0) for x in parts), (True, True)
