"""The small channel that the digital precoder sees, found without forming H or F."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.metrics import kernels
from ttdjax.metrics.matrices import receive_factor
from ttdjax.model.channel import Channel
from ttdjax.model.network import vmap_chains
from ttdjax.model.precoder import Precoder, Residual, to_residual
from ttdjax.model.sub_connected import parts_of, whole_array
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import Wavefront, wavefront
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import (
    Matrices,
    identity_like,
    inverse_root,
    product,
    square_factor,
)
from ttdjax.numerics.turns import phasor, wrapped_product

# Up to this many, the overlaps of all pairs of paths cost less than H itself.
_FEW_PATHS = 8


@eqx.filter_jit
def through_precoder(
    system: System, precoder: Precoder, channel: Channel, n_parts: int
) -> Matrices:
    """`H F`, from receive antennas to RF chains. Each chain drives one of `n_parts`, or all."""
    whole = whole_array(system, n_parts)

    def response(system: System, own: Precoder, front: Wavefront) -> Complex[Array, " subcarrier"]:
        return kernels.response(system, front, to_residual(system, front, own))

    def toward(path: AnyTarget) -> Complex[Array, "chain subcarrier"]:
        front = wavefront(whole, path)
        if n_parts == 1:
            return vmap_chains(lambda chain, own: response(chain, own, front), system, precoder)
        return vmap_chains(response, system, precoder, parts_of(front, n_parts)) / n_parts**0.5

    return product(receive_factor(whole, channel), jax.vmap(toward)(channel.departure))


def whitened(
    system: System,
    precoder: Precoder,
    through: Matrices,
    active: Bool[Array, " chain"],
    n_parts: int,
) -> tuple[Matrices, Matrices]:
    """`H F` over an orthonormal basis `F T` of the active analog columns, and `T`.

    A digital precoder `T X` then has the power of `X`, however much the columns overlap.
    """
    if n_parts > 1:
        basis = jnp.where(active[:, None, None], identity_like(through), 0)
    else:
        basis = _basis(_precoder_gram(system, precoder), active)
    return product(through, basis), basis


def fully_digital(system: System, channel: Channel) -> Matrices:
    """A small matrix with the singular values and left vectors of H; of several, stacked."""
    if not channel.batch_shape and len(channel.gains) <= _FEW_PATHS:
        # The paths' responses span everything that reaches the receiver.
        gram = _path_gram(system, channel)
        return product(
            receive_factor(system, channel), gram, _basis(gram, jnp.asarray(channel.gains != 0))
        )
    channels = channel if channel.batch_shape else jax.tree.map(lambda x: x[None], channel)
    fronts = jax.vmap(jax.vmap(lambda path: wavefront(system, path)))(channels.departure)
    turns, cycles = (jax.lax.collapse(x, 2) for x in (fronts.turns, fronts.cycles))
    weights = jnp.moveaxis(jax.vmap(lambda own: receive_factor(system, own))(channels), -1, 0)

    def at(weights: Complex[Array, "user receive path"], offset: Float[Array, ""]) -> Array:
        rows = jax.vmap(safe.complex_matmul)(weights, phasor(turns + cycles * offset))
        return square_factor(jax.lax.collapse(rows, 0, 2)) / system.n_antennas**0.5

    count = (system.n_subcarriers,)
    return jnp.moveaxis(map_batch(at, (weights, count), (band_offsets(system), count)), 0, -1)


@jax.jit
def _precoder_gram(system: System, precoder: Precoder) -> Matrices:
    """`F^H F` before any loss. Within a subarray the product is the same on every subcarrier."""
    count = len(precoder.delays)
    first, second = np.triu_indices(count, 1)
    turns = (
        precoder.phases / (2 * jnp.pi) - wrapped_product(system.carrier, precoder.delays)[..., None]
    )
    overlaps = phasor(turns[second] - turns[first]).mean(axis=-1)
    lags = (precoder.delays[first] - precoder.delays[second]) * system.carrier
    above = jax.vmap(lambda *pair: kernels.of_subarrays(system, *pair))(overlaps, lags)
    places = np.zeros((count, count), int)
    places[first, second], places[second, first] = 1 + np.arange(2 * len(first)).reshape(2, -1)
    return jnp.concatenate([jnp.ones((1, system.n_subcarriers), complex), above, above.conj()])[
        places
    ]


@jax.jit
def _path_gram(system: System, channel: Channel) -> Matrices:
    """`V^H V` of the paths' array responses, which is also the ideal precoder's `F^H F`."""
    fronts = jax.vmap(lambda path: wavefront(system, path))(channel.departure)
    lossless = system.replace(losses=None)

    def overlap(a: Wavefront, b: Wavefront) -> Complex[Array, " subcarrier"]:
        difference = jax.tree.map(jnp.subtract, a, b)
        return kernels.response(
            lossless, difference, Residual(difference.turns, jnp.zeros(system.n_ttd))
        )

    return jax.vmap(jax.vmap(overlap, (None, 0)), (0, None))(fronts, fronts)


@jax.jit
def _basis(gram: Matrices, active: Bool[Array, " column"]) -> Matrices:
    """The small ridge keeps coincident columns finite; the direction that they lack is empty."""
    identity = identity_like(gram)
    ridge = 16 * len(gram) * float(jnp.finfo(gram.dtype).eps)
    gram = jnp.where((active[:, None] & active[None])[..., None], gram, identity)
    return jnp.where(active[:, None, None], inverse_root(gram + ridge * identity), 0)
