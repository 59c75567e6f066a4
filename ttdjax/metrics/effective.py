"""The effective channel `H F` of the digital precoder, computed without forming H or F."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from ttdjax._runtime.batching import map_batch
from ttdjax.metrics.overlaps import gram_of, orthonormalizer, scale_free_orthonormalizer
from ttdjax.metrics.reception import receive_factor
from ttdjax.metrics.response import response
from ttdjax.model.channels.channel import AnyChannel, Channel
from ttdjax.model.channels.receiver import Receiver
from ttdjax.model.channels.sub_connected import parts_of
from ttdjax.model.hardware.network import vmap_chains
from ttdjax.model.precoder import AnyPrecoder, Weights
from ttdjax.model.signal import Signal, conjugate, dense, steering, weights
from ttdjax.model.system import System, has_codes, whole_array
from ttdjax.model.targets.base import AnyTarget
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import (
    Matrices,
    diagonal,
    identity_like,
    product,
    square_factor,
)

# Up to this many paths, the inner products of all pairs of paths cost less than forming H.
_FEW_PATHS = 8


@eqx.filter_jit
def through_precoder(
    system: System,
    precoder: AnyPrecoder,
    channel: AnyChannel,
    n_parts: int,
    receiver: Receiver | None = None,
) -> Matrices:
    """Return the effective channel `H F`, from the RF chains to the receiver's outputs.

    Each chain drives one of `n_parts` parts of the array, or the whole array if `n_parts` is 1.
    """
    whole = whole_array(system, n_parts)

    def one(system: System, own: AnyPrecoder, toward: Signal) -> Complex[Array, " subcarrier"]:
        return response(system, toward, weights(system, own))

    def along(path: AnyTarget) -> Complex[Array, "chain subcarrier"]:
        toward = steering(whole, path)
        if n_parts == 1:
            return vmap_chains(lambda chain, own: one(chain, own, toward), system, precoder)
        return vmap_chains(one, system, precoder, parts_of(toward, n_parts)) / n_parts**0.5

    return product(receive_factor(whole, channel, receiver), jax.vmap(along)(channel.departure))


def whitened(
    system: System,
    precoder: AnyPrecoder,
    through: Matrices,
    active: Bool[Array, " chain"],
    n_parts: int,
) -> tuple[Matrices, Matrices]:
    """Return `H F T` and `T`, a basis of the active chains in which `T X` has the power of `X`."""
    if isinstance(precoder, Weights):
        basis = scale_free_orthonormalizer(power_gram(system, precoder, n_parts > 1), active)
    elif n_parts > 1 and not has_codes(system):
        basis = jnp.where(active[:, None, None], identity_like(through), 0)
    else:
        basis = orthonormalizer(power_gram(system, precoder, n_parts > 1), active)
    return product(through, basis), basis


def fully_digital(
    system: System, channel: AnyChannel, receiver: Receiver | None = None
) -> Matrices:
    """Return a small matrix with the singular values and left singular vectors of H.

    The rows of a batch of channels are stacked into one H.
    """
    if (
        isinstance(channel, Channel)
        and not channel.batch_shape
        and len(channel.gains) <= _FEW_PATHS
    ):
        # The paths' responses span everything that reaches the receiver.
        gram = _path_gram(system, channel)
        basis = orthonormalizer(gram, jnp.asarray(channel.gains != 0))
        return product(receive_factor(system, channel, receiver), gram, basis)
    channels = channel if channel.batch_shape else jax.tree.map(lambda x: x[None], channel)
    paths = jax.vmap(jax.vmap(partial(steering, system)))(channels.departure)
    factors = jnp.moveaxis(jax.vmap(lambda x: receive_factor(system, x, receiver))(channels), -1, 0)

    def at(factor: Complex[Array, "user receive path"], index: Int[Array, ""]) -> Array:
        toward = jax.vmap(jax.vmap(lambda path: dense(system, path, index[None]).ravel()))(paths)
        rows = jax.vmap(safe.complex_matmul)(factor, toward)
        return square_factor(jax.lax.collapse(rows, 0, 2)) / system.n_antennas**0.5

    count = (system.n_subcarriers,)
    return jnp.moveaxis(map_batch(at, (factors, count), (jnp.arange(*count), count)), 0, -1)


@eqx.filter_jit
def power_gram(system: System, precoder: AnyPrecoder, are_apart: bool = False) -> Matrices:
    """Return `G`, for which a digital precoder `W` draws the power `tr(W^H G W)`.

    The power is the sum of what reaches the antennas, `F^H F`, and what the devices dissipate. A
    device carries only its own chain's signal, so the dissipated part is diagonal. Set `are_apart`
    if the chains feed different antennas, so that their columns of `F` are orthogonal.
    """
    sent = gram_of(system, vmap_chains(weights, system, precoder))
    own = identity_like(sent)
    sent = sent * own if are_apart else sent
    # The magnitudes of `Weights` are a taper, and not a loss.
    if isinstance(precoder, Weights) or (system.losses is None and not has_codes(system)):
        return sent
    return sent + safe.scale(own, jnp.maximum(1 - diagonal(sent).real, 0)[None])


@jax.jit
def _path_gram(system: System, channel: Channel) -> Matrices:
    """Return `V^H V` of the paths' array responses, which is also the ideal precoder's `F^H F`."""
    return gram_of(system, conjugate(jax.vmap(partial(steering, system))(channel.departure)))
