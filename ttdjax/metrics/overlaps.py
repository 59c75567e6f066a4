"""Gram matrices of beams, and bases that make the beams orthonormal."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ttdjax.metrics.response import response
from ttdjax.model.signal import Factored, Signal, conjugate
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import Matrices, diagonal, identity_like, inverse_root
from ttdjax.numerics.trees import pick


def gram_of(system: System, columns: Signal) -> Matrices:
    """Return the Gram matrix of signals: each entry is one signal's response to another."""
    count = len(jax.tree.leaves(columns)[0])
    # A signal of only phases and delays has unit norm, so the diagonal is exactly 1.
    is_unit = isinstance(columns, Factored) and columns.amplitudes is columns.spectrum is None
    is_unit = is_unit and count > 1
    rows, others = np.triu_indices(count, int(is_unit))
    pairs = conjugate(pick(columns, rows)), pick(columns, others)
    upper = jax.vmap(partial(response, system))(*pairs)
    places = np.full((count, count), -1)
    places[others, rows] = len(rows) + np.arange(len(rows))
    places[rows, others] = np.arange(len(rows))
    return jnp.concatenate([upper, upper.conj(), jnp.ones_like(upper[:1])])[places]


@jax.jit
def orthonormalizer(gram: Matrices, active: Bool[Array, " column"]) -> Matrices:
    """Return `T` with `T^H gram T = I`. A small ridge keeps `T` finite if columns coincide."""
    identity = identity_like(gram)
    ridge = 16 * len(gram) * float(jnp.finfo(gram.dtype).eps)
    gram = jnp.where((active[:, None] & active[None])[..., None], gram, identity)
    return jnp.where(active[:, None, None], inverse_root(gram + ridge * identity), 0)


def scale_free_orthonormalizer(gram: Matrices, active: Bool[Array, " column"]) -> Matrices:
    """Apply `orthonormalizer` to normalised columns, so the ridge cannot swamp a short column."""
    scales = safe.divide(1, safe.sqrt(diagonal(gram).real))
    basis = orthonormalizer(safe.scale(gram, scales[:, None] * scales[None]), active)
    return safe.scale(basis, scales[:, None])
