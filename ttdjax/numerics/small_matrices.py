"""Factoring stacks of small matrices without batched LAPACK calls.

In jaxlib 0.10 such a call waits for the thread pool that it runs on, so as many at once as there
are cores never return. Two rates in one program are enough on two cores.
"""

from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax.numerics import safe

Matrices = Complex[Array, "stack _ _"]
Modes = tuple[Float[Array, "stack _"], Matrices]

# cuSOLVER's workspace grows with the matrices of one call, and no trace shows it.
_MATRICES_A_CALL = 2048


def adjoint(matrices: Matrices) -> Matrices:
    """The conjugate transpose of each matrix."""
    return matrices.conj().mT


def identity_like(matrices: Matrices) -> Matrices:
    """A stack of identities with as many columns as `matrices`."""
    stack, _, size = matrices.shape
    return jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), (stack, size, size))


def inverse_root(gram: Matrices) -> Matrices:
    """The inverse `T` of each upper Cholesky factor: `T^H gram T = I` and `gram^-1 = T T^H`."""

    def eliminate(rest: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        gram, basis = rest
        factor = jax.lax.rsqrt(gram[:, index, index].real)[:, None]
        row, column = safe.scale(gram[:, index], factor), safe.scale(basis[:, :, index], factor)
        return (gram - _outer(row.conj(), row), basis - _outer(column, row)), column

    columns = jax.lax.scan(eliminate, (gram, identity_like(gram)), jnp.arange(gram.shape[-1]))[1]
    return jnp.moveaxis(columns, 0, -1)


def log2_det_plus_identity(matrices: Matrices) -> Float[Array, " stack"]:
    """`log2 det(I + A^H A)`, by Gram-Schmidt on `[A; I]`: forming `A^H A` would lose the I."""

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        column = rest[:, :, index]
        squared = safe.power(column).sum(axis=1)
        overlaps = (column.conj()[:, :, None] * rest).sum(axis=1)
        return rest - _outer(column, safe.scale(overlaps, 1 / squared[:, None])), jnp.log2(squared)

    stacked = jnp.concatenate([matrices, identity_like(matrices)], axis=1)
    return jax.lax.scan(eliminate, stacked, jnp.arange(matrices.shape[-1]))[1].sum(axis=0)


def eigh_descending(matrices: Matrices) -> Modes:
    """Eigenvalues and eigenvectors of Hermitian matrices, largest first.

    Each vector's largest entry is real. First and second derivatives are right where the values are
    distinct, and finite elsewhere.
    """
    values, vectors = _eigh(matrices)
    largest = jnp.argmax(safe.power(vectors), axis=1, keepdims=True)
    return values, vectors * safe.unit(jnp.take_along_axis(vectors, largest, axis=1)).conj()


@jax.custom_jvp
def _eigh(matrices: Matrices) -> Modes:
    return _eigh_in_groups(matrices)


@jax.custom_jvp
def _eigh_to_first_order(matrices: Matrices) -> Modes:
    """Differentiable even without its rule, which JAX drops from a loop that it differentiates."""
    fixed = jax.lax.stop_gradient(matrices)
    modes = _eigh_in_groups(fixed)
    return jax.tree.map(jnp.add, modes, _perturbed(modes[0], modes[1], matrices - fixed))


def _eigh_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Modes, Modes]:
    modes = _eigh_to_first_order(*primals)
    return modes, _perturbed(*modes, *tangents)


_eigh.defjvp(_eigh_rule)
_eigh_to_first_order.defjvp(_eigh_rule)


def _perturbed(values: Float[Array, "stack _"], vectors: Matrices, step: Matrices) -> Modes:
    """The first-order change of the modes. Those with equal values do not turn into each other."""
    change = safe.matmul(adjoint(vectors), safe.matmul(step, vectors))
    # Relative to the largest value, so that a channel's path loss cannot overflow a square.
    size = jax.lax.stop_gradient(values[:, :1, None])
    inverse_size = safe.divide(1, jnp.where(size > 1e-30, size, 0))
    gaps = (values[:, None] - values[:, :, None]) * inverse_size
    gaps = jnp.where(abs(gaps) > 16 * float(jnp.finfo(values.dtype).eps), gaps, 0)
    turned = safe.scale(safe.scale(change, inverse_size), safe.divide(1, gaps))
    return change.diagonal(0, 1, 2).real, safe.matmul(vectors, turned)


@jax.custom_batching.custom_vmap
def _eigh_in_groups(matrices: Matrices) -> Modes:
    def one(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values[::-1], vectors[:, ::-1]

    group = None if jax.default_backend() == "cpu" else _MATRICES_A_CALL
    return jax.lax.map(one, matrices, batch_size=group)


@_eigh_in_groups.def_vmap
def _join_mapped_axis(size: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
    modes = _eigh_in_groups(jax.lax.collapse(matrices, 0, 2))
    return tuple(x.reshape(*matrices.shape[:2], *x.shape[1:]) for x in modes), (True, True)


def _outer(columns: Complex[Array, "stack m"], rows: Complex[Array, "stack n"]) -> Matrices:
    return columns[:, :, None] * rows[:, None]
