"""Linear algebra on stacks of small matrices, one for each subcarrier.

The subcarriers are the last axis, so that every operation runs along them. A product of two 4 x 4
matrices is then a few vector instructions, where a batched library call would be mostly overhead.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Num

from ttdjax.numerics import loops, safe

Matrices = Complex[Array, "_ _ stack"]

# Up to this size, a sum is written out, which lets the compiler fuse it.
UNROLLED = 8


def adjoint(matrices: Matrices) -> Matrices:
    """Return the conjugate transpose of each matrix."""
    return matrices.conj().swapaxes(0, 1)


def identity_like(matrices: Matrices) -> Matrices:
    """Return a stack of identities with as many columns as `matrices`."""
    _, size, stack = matrices.shape
    return jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype)[..., None], (size, size, stack))


def diagonal(matrices: Inexact[Array, "size size stack"]) -> Inexact[Array, "size stack"]:
    """Return the diagonal of each matrix."""
    return matrices.diagonal(0, 0, 1).T


@jax.jit
def product(first: Matrices, *others: Matrices) -> Matrices:
    """Multiply stacks of matrices. Without the loop, XLA would recompute a factor at each use."""
    for second in others:
        zeros = jnp.zeros((len(first), *second.shape[1:]), first.dtype)
        terms = (first.swapaxes(0, 1), second)
        add = lambda sums, term: (sums + _outer(*term), None)  # noqa: E731
        first = loops.scan(add, zeros, terms, unroll=_unrolls(len(second)))[0]
    return first


def total(terms: Num[Array, "term ..."]) -> Num[Array, "..."]:
    """Return the sum over the first axis."""
    return functools.reduce(operator.add, terms) if len(terms) <= UNROLLED else terms.sum(axis=0)


@jax.custom_jvp
def inverse_root(gram: Matrices) -> Matrices:
    """Invert each upper Cholesky factor. The result has `T^H gram T = I` and `gram^-1 = T T^H`."""

    def pivot(rest: Array, index: Array) -> tuple[Array, Array]:
        factor = jax.lax.rsqrt(rest[index, index].real)[None]
        return safe.scale(rest[:, index], factor), safe.scale(rest[index], factor)

    return _eliminated(gram, pivot)[len(gram) :]


@inverse_root.defjvp
def _change_of_root(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    upper = (np.tri(len(root)).T - np.eye(len(root)) / 2)[..., None]
    return root, -product(root, safe.scale(product(adjoint(root), *tangents, root), upper))


@jax.custom_jvp
def log2_det_plus_identity(matrices: Matrices) -> Float[Array, " stack"]:
    """Return `log2 det(I + A^H A)` by Gram-Schmidt on `[A; I]`. `A^H A` itself would lose the I."""
    return jnp.log2(_with_identity_orthogonalized(matrices)[1]).sum(axis=0)


@log2_det_plus_identity.defjvp
def _change_of_determinant(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate, using that the two blocks of the columns multiply to `A (I + A^H A)^-1`."""
    columns, squares = _with_identity_orthogonalized(*primals)
    n_rows = len(primals[0])
    slope = product(safe.scale(columns[:n_rows], 1 / squares[None]), adjoint(columns[n_rows:]))
    change = (slope.real * tangents[0].real + slope.imag * tangents[0].imag).sum(axis=(0, 1))
    return jnp.log2(squares).sum(axis=0), 2 / math.log(2) * change


def square_factor(wide: Complex[Array, "row _"]) -> Complex[Array, "row row"]:
    """Return a square `B` with `B B^H = H H^H` for one `H`, and keep the digits of weak modes."""

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        unit = safe.scale(rest[index], safe.divide(1, safe.sqrt(safe.power(rest[index]).sum())))
        later = jnp.arange(len(rest)) >= index
        overlaps = jnp.where(later, (rest * unit.conj()[None]).sum(axis=1), 0)
        return rest - jnp.outer(overlaps, unit), overlaps

    return loops.scan(eliminate, wide, jnp.arange(len(wide)), unroll=_unrolls(len(wide)))[1].T


@jax.jit
def _with_identity_orthogonalized(matrices: Matrices) -> tuple[Matrices, Float[Array, "_ stack"]]:
    """Return the orthogonalised columns of `[matrices; I]`, and their squared lengths."""

    def pivot(rest: Array, index: Array) -> tuple[Array, Array]:
        column = rest[:, index]
        overlaps = total(column.conj()[:, None] * rest)
        return column, safe.scale(overlaps, 1 / total(safe.power(column))[None])

    columns = _eliminated(matrices, pivot)
    return columns, total(safe.power(columns))


def _eliminated(
    matrices: Matrices, pivot: Callable[[Array, Array], tuple[Array, Array]]
) -> Matrices:
    """Return the pivot columns of `[matrices; I]`, subtracting each one times its pivot row."""

    # Each pivot is subtracted one step later: XLA vectorises the two parts only if they are apart.
    def step(state: tuple[Array, tuple], index: Array) -> tuple[tuple[Array, tuple], Array]:
        rest = state[0] - _outer(*state[1])
        found = pivot(rest, index)
        return (rest, found), found[0]

    stacked = jnp.concatenate([matrices, identity_like(matrices)])
    nothing = jnp.zeros_like(stacked[:, 0]), jnp.zeros_like(stacked[0])
    order = jnp.arange(matrices.shape[1])
    return loops.scan(step, (stacked, nothing), order, unroll=_unrolls(len(order)))[1].swapaxes(
        0, 1
    )


def _unrolls(length: int) -> bool:
    """Tell whether to unroll a loop. An accelerator waits for the host in each round of one."""
    return loops.is_accelerated() and length <= UNROLLED


def _outer(columns: Complex[Array, "m stack"], rows: Complex[Array, "n stack"]) -> Matrices:
    return columns[:, None] * rows[None]
