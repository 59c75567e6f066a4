"""The full precoding and channel matrices of Nguyen and Kim. No metric needs them."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.errors import InputError
from ttdjax.metrics.reception import in_convention_of, receive_factor
from ttdjax.model.channels.channel import AnyChannel
from ttdjax.model.channels.receiver import Receiver, ReceiverLike, as_receiver
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.hardware.network import vmap_chains
from ttdjax.model.precoder import AnyPrecoder, Precoder, check_precoder, check_scored, with_chains
from ttdjax.model.signal import conjugate, dense, steering, weights
from ttdjax.model.system import System, check_system, whole_array
from ttdjax.model.targets.base import (
    AnyTarget,
    Target,
    TargetLike,
    as_target,
    batch_shape,
    beams_of,
)
from ttdjax.numerics import safe
from ttdjax.numerics.turns import phasor
from ttdjax.subclassing import replaced


def phase_matrix(system: System, precoder: Precoder) -> Complex[Array, "*batch antenna ttds"]:
    """Return the phase-shifter matrix F1 of equation (6) of Nguyen and Kim.

    The precoder's last batch axis, if any, runs over RF chains. For a measured phase shifter, F1
    holds the response on the middle subcarrier; `analog_matrix` gives every subcarrier.
    """
    return _each_precoder(_phase_matrix, system, _with_chains(system, precoder, check_precoder))


def delay_matrix(
    system: System, precoder: Precoder
) -> Complex[Array, "*batch subcarrier ttds chain"]:
    """Return the TTD matrix F2 of equation (7) on each subcarrier, including any losses.

    The precoder's last batch axis, if any, runs over RF chains.
    """
    return _each_precoder(_delay_matrix, system, _with_chains(system, precoder, check_precoder))


def analog_matrix(
    system: System, precoder: AnyPrecoder
) -> Complex[Array, "*batch subcarrier antenna chain"]:
    """Return the analog precoder F1 F2 of equation (9) on each subcarrier.

    The precoder's last batch axis, if any, runs over RF chains.
    """
    return _each_precoder(_analog_matrix, system, _with_chains(system, precoder, check_scored))


def ideal_matrix(
    system: System, target: TargetLike
) -> Complex[Array, "*batch subcarrier antenna chain"]:
    """Return the ideal analog precoder of equation (12): its columns are the array responses.

    The target's last batch axis, if any, runs over RF chains. A channel gives one column for each
    of its RF chains.
    """
    check_system(system)
    beams = beams_of(system, as_target(target))
    columns = _ideal_columns(system, beams)
    return jnp.moveaxis(columns if batch_shape(beams) else columns[None], -3, -1)


def channel_matrix(
    system: System, channel: Target, *, receiver: ReceiverLike | None = None
) -> Complex[Array, "*batch subcarrier receive antenna"]:
    """Return the channel matrix H of equation (2) on every subcarrier.

    If `receiver` is given, the rows are its antennas; its combiner is not applied. If the channel
    is `centered`, the receive array's response is the conjugate of the paper's. `combiner_matrix`
    uses the matching sign.
    """
    check_system(system)
    link, n_parts = _checked_channel(channel)
    check_target(system, channel)
    own = as_receiver(system, link, receiver)
    antennas = None if own is None else Receiver(own.system)
    return _channel_matrices(whole_array(system, n_parts), replaced(link, receiver=None), antennas)


def combiner_matrix(
    receiver: System, combiner: AnyPrecoder, channel: Target
) -> Complex[Array, "*batch subcarrier antenna chain"]:
    """Return the combiner matrix `C`, such that `C^H H` is the channel after combining.

    `H` is the `channel_matrix`. `channel` is used only for its sign convention. The combiner's last
    batch axis, if any, runs over RF chains.
    """
    link = _checked_channel(channel)[0]
    return in_convention_of(link, analog_matrix(receiver, combiner)).conj()


def _checked_channel(channel: Target) -> tuple[AnyChannel, int]:
    link, n_parts = unwrapped(channel)
    if not isinstance(link, AnyChannel):
        raise InputError(
            f"channel is a {type(link).__name__}; it must be a ttdjax.Channel or a MatrixChannel."
        )
    return link, n_parts


@at_either_precision
@partial(jax.jit, static_argnums=0)
def _each_precoder(matrix: Callable[..., Array], system: System, precoder: AnyPrecoder) -> Array:
    return map_batch(eqx.Partial(matrix, system), (precoder, precoder.batch_shape[:-1]))


@at_either_precision
@jax.jit
def _ideal_columns(system: System, target: AnyTarget) -> Array:
    return map_batch(eqx.Partial(_ideal_column, system), (target, batch_shape(target)))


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
    """Keep only the phases or only the delays, as `name` says, and set the rest to zero."""
    keeps = lambda x: (x.ndim == precoder.phases.ndim) == (name == "phases")  # noqa: E731
    return jax.tree.map(lambda x: x if keeps(x) else 0 * x, precoder)


def _analog_matrix(system: System, precoder: Precoder) -> Complex[Array, "subcarrier antenna _"]:
    return jax.lax.collapse(_dense_weights(system, precoder), 1, 3).T / system.n_antennas**0.5


def _dense_weights(system: System, precoder: Precoder) -> Complex[Array, "chain ttd _ subcarrier"]:
    return vmap_chains(lambda chain, own: dense(chain, weights(chain, own)), system, precoder)


@at_either_precision
@jax.jit
def _channel_matrices(system: System, channel: AnyChannel, receiver: Receiver | None) -> Array:
    return map_batch(eqx.Partial(_channel_matrix, system, receiver), (channel, channel.batch_shape))


def _channel_matrix(
    system: System, receiver: Receiver | None, channel: AnyChannel
) -> Complex[Array, "subcarrier _ antenna"]:
    transmit = jax.vmap(partial(_ideal_column, system))(channel.departure)
    paths = receive_factor(system, channel, receiver)
    return jnp.einsum("rlk,lkt->krt", paths, transmit.conj(), precision=safe.HIGHEST)


def _ideal_column(system: System, target: AnyTarget) -> Complex[Array, "subcarrier antenna"]:
    """Return the paper's array response `v_k`, which is the conjugate steering at unit length."""
    values = dense(system, conjugate(steering(system, target)))
    return jax.lax.collapse(values, 0, 2).T / system.n_antennas**0.5


def _with_chains(system: System, precoder: AnyPrecoder, check: Callable[..., None]) -> AnyPrecoder:
    check_system(system)
    check(system, precoder)
    return with_chains(precoder)
