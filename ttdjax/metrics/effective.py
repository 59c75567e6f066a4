"""This module finds the small channel that the digital precoder sees, without forming H or F."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from ttdjax._runtime.batching import map_batch
from ttdjax.metrics.matrices import receive_factor
from ttdjax.metrics.response import response
from ttdjax.model.channel import Channel
from ttdjax.model.network import vmap_chains
from ttdjax.model.precoder import Precoder
from ttdjax.model.signal import (
    Factored,
    Signal,
    conjugate,
    dense,
    lossless_weights,
    steering,
    weights,
)
from ttdjax.model.sub_connected import parts_of, whole_array
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import (
    Matrices,
    identity_like,
    inverse_root,
    product,
    square_factor,
)
from ttdjax.numerics.trees import pick

# Up to this many, the overlaps of all pairs of paths cost less than H itself.
_FEW_PATHS = 8


@eqx.filter_jit
def through_precoder(
    system: System, precoder: Precoder, channel: Channel, n_parts: int
) -> Matrices:
    """Return `H F`, from receive antennas to chains. Each drives one of `n_parts`, or all."""
    whole = whole_array(system, n_parts)

    def one(system: System, own: Precoder, toward: Signal) -> Complex[Array, " subcarrier"]:
        return response(system, toward, weights(system, own))

    def along(path: AnyTarget) -> Complex[Array, "chain subcarrier"]:
        toward = steering(whole, path)
        if n_parts == 1:
            return vmap_chains(lambda chain, own: one(chain, own, toward), system, precoder)
        return vmap_chains(one, system, precoder, parts_of(toward, n_parts)) / n_parts**0.5

    return product(receive_factor(whole, channel), jax.vmap(along)(channel.departure))


def whitened(
    system: System,
    precoder: Precoder,
    through: Matrices,
    active: Bool[Array, " chain"],
    n_parts: int,
) -> tuple[Matrices, Matrices]:
    """Return `H F` over an orthonormal basis `F T` of the active analog columns, and `T`.

    A digital precoder `T X` then has the power of `X`, however much the columns overlap.
    """
    if n_parts > 1:
        basis = jnp.where(active[:, None, None], identity_like(through), 0)
    else:
        basis = _basis(_precoder_gram(system, precoder), active)
    return product(through, basis), basis


def fully_digital(system: System, channel: Channel) -> Matrices:
    """Return a small matrix with the singular values and left vectors of one or more H."""
    if not channel.batch_shape and len(channel.gains) <= _FEW_PATHS:
        # The paths' responses span everything that reaches the receiver.
        gram = _path_gram(system, channel)
        basis = _basis(gram, jnp.asarray(channel.gains != 0))
        return product(receive_factor(system, channel), gram, basis)
    channels = channel if channel.batch_shape else jax.tree.map(lambda x: x[None], channel)
    paths = jax.vmap(jax.vmap(partial(steering, system)))(channels.departure)
    factors = jnp.moveaxis(jax.vmap(partial(receive_factor, system))(channels), -1, 0)

    def at(factor: Complex[Array, "user receive path"], index: Int[Array, ""]) -> Array:
        toward = jax.vmap(jax.vmap(lambda path: dense(system, path, index[None]).ravel()))(paths)
        rows = jax.vmap(safe.complex_matmul)(factor, toward)
        return square_factor(jax.lax.collapse(rows, 0, 2)) / system.n_antennas**0.5

    count = (system.n_subcarriers,)
    return jnp.moveaxis(map_batch(at, (factors, count), (jnp.arange(*count), count)), 0, -1)


@jax.jit
def _precoder_gram(system: System, precoder: Precoder) -> Matrices:
    """Return `F^H F` before any loss, where the transmit power is counted."""
    return _gram(system, jax.vmap(partial(lossless_weights, system))(precoder))


@jax.jit
def _path_gram(system: System, channel: Channel) -> Matrices:
    """Return `V^H V` of the paths' array responses, which is also the ideal precoder's `F^H F`."""
    return _gram(system, conjugate(jax.vmap(partial(steering, system))(channel.departure)))


def _gram(system: System, columns: Signal) -> Matrices:
    """Return the overlaps of some signals. Each is the response of one, steered by the other."""
    count = len(jax.tree.leaves(columns)[0])
    # A phase and a delay alone overlap with themselves by exactly 1.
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
def _basis(gram: Matrices, active: Bool[Array, " column"]) -> Matrices:
    """Return `T`. A small ridge keeps coincident columns finite; what they lack stays empty."""
    identity = identity_like(gram)
    ridge = 16 * len(gram) * float(jnp.finfo(gram.dtype).eps)
    gram = jnp.where((active[:, None] & active[None])[..., None], gram, identity)
    return jnp.where(active[:, None, None], inverse_root(gram + ridge * identity), 0)
