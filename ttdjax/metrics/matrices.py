"""These functions build the paper's matrices whole, on request. No metric needs them."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.errors import InputError
from ttdjax.model.channel import Channel, check_resolution, path_gains, receiver_of
from ttdjax.model.network import vmap_chains
from ttdjax.model.precoder import Precoder, check_precoder
from ttdjax.model.signal import conjugate, dense, steering, weights
from ttdjax.model.sub_connected import unwrapped, whole_array
from ttdjax.model.system import System, band_offsets, check_system
from ttdjax.model.targets import AnyTarget, Target, TargetLike, as_target, batch_shape, beams_of
from ttdjax.model.wavefront import wavefront
from ttdjax.numerics import safe
from ttdjax.numerics.turns import phasor
from ttdjax.subclassing import replaced


def phase_matrix(system: System, precoder: Precoder) -> Complex[Array, "*batch antenna ttds"]:
    """Return F1 of equation (6). The precoder's last batch axis, if any, runs over RF chains.

    A real phase shifter gives its response on the middle subcarrier; `analog_matrix` has all.
    """
    return _each_precoder(_phase_matrix, system, _with_chains(system, precoder))


def delay_matrix(
    system: System, precoder: Precoder
) -> Complex[Array, "*batch subcarrier ttds chain"]:
    """Return F2 of equation (7), with any losses, and with RF chains as in `phase_matrix`."""
    return _each_precoder(_delay_matrix, system, _with_chains(system, precoder))


def analog_matrix(
    system: System, precoder: Precoder
) -> Complex[Array, "*batch subcarrier antenna chain"]:
    """Return the product F1 F2 of equation (9), with RF chains as in `phase_matrix`."""
    return _each_precoder(_analog_matrix, system, _with_chains(system, precoder))


def ideal_matrix(
    system: System, target: TargetLike
) -> Complex[Array, "*batch subcarrier antenna chain"]:
    """Return the ideal analog precoder of equation (12): its columns are the array responses.

    The target's last batch axis, if any, runs over RF chains; a channel brings its own.
    """
    check_system(system)
    beams = beams_of(as_target(target))
    columns = _each_target(_ideal_column, system, beams)
    return jnp.moveaxis(columns if batch_shape(beams) else columns[None], -3, -1)


def channel_matrix(
    system: System, channel: Target
) -> Complex[Array, "*batch subcarrier receive antenna"]:
    """Return H of equation (2) on every subcarrier."""
    check_system(system)
    channel, n_parts = unwrapped(channel)
    if not isinstance(channel, Channel):
        raise InputError(f"channel is a {type(channel).__name__}; it must be a ttdjax.Channel.")
    check_resolution(system, channel)
    return _each_target(_channel_matrix, whole_array(system, n_parts), channel)


@at_either_precision
@partial(jax.jit, static_argnums=0)
def _each_precoder(matrix: Callable[..., Array], system: System, precoder: Precoder) -> Array:
    return map_batch(eqx.Partial(matrix, system), (precoder, precoder.batch_shape[:-1]))


@at_either_precision
@partial(jax.jit, static_argnums=0)
def _each_target(matrix: Callable[..., Array], system: System, target: AnyTarget) -> Array:
    return map_batch(eqx.Partial(matrix, system), (target, batch_shape(target)))


def _phase_matrix(system: System, precoder: Precoder) -> Complex[Array, "antenna ttds"]:
    shifters = phasor(precoder.phases / (2 * jnp.pi))
    if system.phase_shifter is not None:
        alone = replaced(system, ttd=None, losses=None), _only(precoder, "phases")
        shifters = _dense_weights(*alone)[..., system.n_subcarriers // 2]
    shifters = shifters / system.n_antennas**0.5
    identity = jnp.eye(system.n_ttd, dtype=complex)
    blocks = jnp.einsum("lmn,mp->mnlp", shifters, identity, precision=safe.HIGHEST)
    return blocks.reshape(system.n_antennas, -1)


def _delay_matrix(system: System, precoder: Precoder) -> Complex[Array, "subcarrier ttds chain"]:
    delayed = _dense_weights(replaced(system, phase_shifter=None), _only(precoder, "delays"))
    identity = jnp.eye(len(delayed), dtype=complex)
    blocks = jnp.einsum("lmk,lp->klmp", delayed[:, :, 0], identity, precision=safe.HIGHEST)
    return blocks.reshape(system.n_subcarriers, -1, len(delayed))


def _only(precoder: Precoder, name: str) -> Precoder:
    """Set all but the phases, or all but the delays, to zero."""
    keeps = lambda x: (x.ndim == precoder.phases.ndim) == (name == "phases")  # noqa: E731
    return jax.tree.map(lambda x: x if keeps(x) else 0 * x, precoder)


def _analog_matrix(system: System, precoder: Precoder) -> Complex[Array, "subcarrier antenna _"]:
    return jax.lax.collapse(_dense_weights(system, precoder), 1, 3).T / system.n_antennas**0.5


def _dense_weights(system: System, precoder: Precoder) -> Complex[Array, "chain ttd _ subcarrier"]:
    return vmap_chains(lambda chain, own: dense(chain, weights(chain, own)), system, precoder)


def _channel_matrix(system: System, channel: Channel) -> Complex[Array, "subcarrier _ antenna"]:
    transmit = jax.vmap(partial(_ideal_column, system))(channel.departure)
    paths = receive_factor(system, channel)
    return jnp.einsum("rlk,lkt->krt", paths, transmit.conj(), precision=safe.HIGHEST)


def _ideal_column(system: System, target: AnyTarget) -> Complex[Array, "subcarrier antenna"]:
    """Return the paper's array response `v_k`, which is the conjugate steering at unit length."""
    values = dense(system, conjugate(steering(system, target)))
    return jax.lax.collapse(values, 0, 2).T / system.n_antennas**0.5


@jax.jit
def receive_factor(system: System, channel: Channel) -> Complex[Array, "receive path subcarrier"]:
    """Return the paper's `G Lambda`: all of one channel but the transmit array's response."""
    receiver = receiver_of(system, channel)
    responses = jax.vmap(partial(_ideal_column, receiver))(channel.arrival)
    gains = path_gains(system, channel)
    if channel.centered:
        # A path that arrives from a direction is also shorter toward it, hence the conjugate.
        responses = responses.conj()
        for array, ends in ((system, channel.departure), (receiver, channel.arrival)):
            center = jax.vmap(lambda end, array=array: wavefront(array, end).subarray.mean())(ends)
            gains = gains * phasor(-jnp.outer(center, 1 + band_offsets(system)))
    return jnp.moveaxis(responses, -1, 0) * gains[None]


def _with_chains(system: System, precoder: Precoder) -> Precoder:
    check_system(system)
    check_precoder(system, precoder)
    return precoder if precoder.batch_shape else jax.tree.map(lambda x: x[None], precoder)
