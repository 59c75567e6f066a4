"""The receive side of each path. No other module applies the receive array's sign convention."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from ttdjax.metrics.overlaps import gram_of, scale_free_orthonormalizer
from ttdjax.metrics.response import response
from ttdjax.model.channels.channel import AnyChannel, Channel, path_gains
from ttdjax.model.channels.matrix_channel import MatrixChannel
from ttdjax.model.channels.receiver import Receiver, own_line
from ttdjax.model.hardware.network import vmap_chains
from ttdjax.model.precoder import AnyPrecoder
from ttdjax.model.signal import Signal, dense, steering, weights
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics.small_matrices import Matrices, product
from ttdjax.numerics.turns import phasor


@jax.jit
def receive_factor(
    system: System, channel: AnyChannel, receiver: Receiver | None = None
) -> Complex[Array, "output path subcarrier"]:
    """Return the paper's `G Lambda`: one channel without the transmit array's response.

    The rows are the receive antennas or, with a combiner, its outputs after noise whitening.
    """
    own, combiner = receiver or own_line(system, channel)
    if isinstance(channel, MatrixChannel):
        return in_convention_of(channel, _of_rows(own, combiner)) * system.n_antennas**0.5
    heard = _antennas(own, channel) if combiner is None else _outputs(own, combiner, channel)
    gains = path_gains(system, channel) * (system.n_antennas * own.n_antennas) ** 0.5
    if channel.centered:
        for array, ends in ((system, channel.departure), (own, channel.arrival)):
            center = jax.vmap(lambda end, array=array: wavefront(array, end).subarray.mean())(ends)
            gains = gains * phasor(-jnp.outer(center, 1 + band_offsets(system)))
    return in_convention_of(channel, heard) * gains[None]


def in_convention_of(
    channel: AnyChannel, values: Complex[Array, "*shape"]
) -> Complex[Array, "*shape"]:
    """Conjugate the receive array's response, unless the channel is `reciprocal`.

    In a ray tracer's convention, a path is shorter for antennas that lie toward its direction of
    arrival. The paper's equation (2) gives the receive array the opposite sign.
    """
    return values if channel.reciprocal else values.conj()


def _antennas(system: System, channel: Channel) -> Matrices:
    each = jax.vmap(lambda end: dense(system, steering(system, end)), out_axes=2)(channel.arrival)
    return jax.lax.collapse(each, 0, 2) / system.n_antennas**0.5


def _outputs(system: System, combiner: AnyPrecoder, channel: Channel) -> Matrices:
    applied = vmap_chains(weights, system, combiner)
    toward = jax.vmap(partial(steering, system))(channel.arrival)
    each_pair = jax.vmap(jax.vmap(partial(response, system), (0, None)), (None, 0))
    count = combiner.batch_shape[0]
    active = jnp.append(channel.gains != 0, jnp.ones(count, bool))[:count]
    return _with_white_noise(system, applied, active, each_pair(toward, applied))


def _of_rows(system: System, combiner: AnyPrecoder | None) -> Matrices:
    """Return the receive factor of a `MatrixChannel`, where each row reaches one antenna."""
    count = system.n_antennas
    if combiner is None:
        return jnp.broadcast_to(
            jnp.eye(count, dtype=complex)[..., None], (count, count, system.n_subcarriers)
        )
    applied = vmap_chains(weights, system, combiner)
    heard = jax.lax.collapse(jax.vmap(partial(dense, system))(applied), 1, 3) / count**0.5
    return _with_white_noise(system, applied, jnp.ones(len(heard), bool), heard)


def _with_white_noise(
    system: System, applied: Signal, active: Bool[Array, " chain"], heard: Matrices
) -> Matrices:
    """Whiten the outputs. Antenna noise has the Gram matrix of the weights as its covariance."""
    basis = scale_free_orthonormalizer(gram_of(system, applied), active)
    return product(basis.swapaxes(0, 1), heard)
