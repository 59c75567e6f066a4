"""The small channel that the digital precoder sees, found without forming H or F."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from ttdjax.metrics import kernels
from ttdjax.metrics.matrices import delay_phasors, receive_factor
from ttdjax.model.channel import Channel
from ttdjax.model.network import vmap_chains
from ttdjax.model.precoder import Precoder, Residual, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import Wavefront, wavefront
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import (
    Matrices,
    identity_like,
    inverse_root,
)
from ttdjax.numerics.turns import phasor


def through_precoder(system: System, precoder: Precoder, channel: Channel) -> Matrices:
    """`H F`, from receive antennas to RF chains."""

    def toward(path: AnyTarget) -> Complex[Array, "chain subcarrier"]:
        front = wavefront(system, path)

        def response(system: System, own: Precoder) -> Complex[Array, " subcarrier"]:
            return kernels.response(system, front, to_residual(system, front, own))

        return vmap_chains(response, system, precoder)

    responses = jnp.moveaxis(jax.vmap(toward)(channel.departure), -1, 0)
    return safe.matmul(receive_factor(system, channel), responses)


def precoder_gram(system: System, precoder: Precoder) -> Matrices:
    """`F^H F` before any loss. Within a subarray the product is the same on every subcarrier."""
    weights = phasor(precoder.phases / (2 * jnp.pi))
    overlap = jnp.einsum("amn,bmn->abm", weights.conj(), weights, precision=safe.HIGHEST)
    delayed = delay_phasors(system, precoder.delays)
    products = delayed.conj()[:, None] * overlap[..., None] * delayed[None]
    return jnp.moveaxis(products.sum(axis=2), -1, 0) / system.n_antennas


def path_gram(system: System, channel: Channel) -> Matrices:
    """`V^H V` of the paths' array responses, which is also the ideal precoder's `F^H F`."""
    fronts = jax.vmap(lambda path: wavefront(system, path))(channel.departure)

    def overlap(a: Wavefront, b: Wavefront) -> Complex[Array, " subcarrier"]:
        difference = jax.tree.map(jnp.subtract, a, b)
        residual = Residual(difference.turns, jnp.zeros(system.n_ttd))
        return kernels.response(system.replace(losses=None), difference, residual)

    pairs = jax.vmap(jax.vmap(overlap, (None, 0)), (0, None))(fronts, fronts)
    return jnp.moveaxis(pairs, -1, 0)


def whiten(
    channel: Matrices, gram: Matrices, active: Bool[Array, " chain"]
) -> tuple[Matrices, Matrices]:
    """The channel over an orthonormal basis `F T` of the active analog columns, and `T`.

    A digital precoder `T X` then has the power of `X`, however much the columns overlap. The
    small ridge keeps coincident columns finite; the direction that they lack carries nothing.
    """
    size = gram.shape[-1]
    identity = identity_like(gram)
    ridge = 16 * size * float(jnp.finfo(gram.dtype).eps)
    gram = jnp.where((active[:, None] & active[None])[None], gram, identity)
    basis = inverse_root(gram + ridge * identity)
    basis = jnp.where(active[None, :, None], basis, 0)
    return safe.matmul(channel, basis), basis
