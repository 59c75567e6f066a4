"""The digital precoder and the achievable rate of a link to one receiver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers, as_count
from ttdjax.errors import InputError, require_choice
from ttdjax.metrics import effective
from ttdjax.metrics.links import check_estimate, check_link, map_links, with_snr
from ttdjax.metrics.multiuser import digital_sum_rate
from ttdjax.model.channels.channel import AnyChannel, MultiUser
from ttdjax.model.channels.receiver import Receiver, ReceiverLike, as_receiver
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.precoder import AnyPrecoder
from ttdjax.model.system import System, on_band, whole_array
from ttdjax.model.targets.base import AnyTarget
from ttdjax.numerics import safe
from ttdjax.numerics.eigh import eigh_descending, with_largest_entry_real
from ttdjax.numerics.small_matrices import Matrices, adjoint, log2_det_plus_identity, product, total
from ttdjax.subclassing import replaced

ALLOCATIONS = ("equal", "water_filling")


class _Streams(NamedTuple):
    water_filling: bool
    n_streams: int


def achievable_rate(
    system: System,
    precoder: AnyPrecoder,
    channel: AnyTarget,
    snr: Numbers,
    *,
    allocation: str = "equal",
    n_streams: int | None = None,
    receiver: ReceiverLike | None = None,
    estimate: AnyTarget | None = None,
) -> Float[Array, "..."]:
    r"""Return the rate in bit/s/Hz with the best digital precoder, as `[*batch, *snr.shape]`.

    $$R = \frac{1}{K}\sum_k \log_2\det\Big(I_{N_r} + \frac{\rho}{N_s}
    H_k F_k W_k W_k^H F_k^H H_k^H\Big), \quad \|F_k W_k\|_F^2 = N_s$$

    The formula is equation (13) of Nguyen and Kim. With a combiner $C_k$, the noise has covariance
    $C_k^H C_k$, so the whitened channel is $(C_k^H C_k)^{-1/2} C_k^H H_k$. On lossy hardware, the
    power that the devices dissipate is added to $\|F_k W_k\|_F^2$.

    Args:
        system: The transmitter and the band.
        precoder: The analog precoder of each RF chain, as `design(system, channel)` returns.
        channel: A `Channel` or a `MatrixChannel`.
        snr: The paper's rho: the transmit power divided by the noise power, as a linear ratio (not
            dB). One value or an array.
        allocation: How power is divided among the streams of each subcarrier: `"equal"` or
            `"water_filling"`.
        n_streams: The number of data streams. `None` uses as many as the RF chains and receive
            antennas allow. An RF chain that is off carries no stream.
        receiver: A pair `(system, combiner)` with a combiner for each receive RF chain, as
            `design(system, channel.arrival)` returns. A `System` alone, or `(system, None)`, is a
            fully digital receiver. It replaces the channel's linear array of `n_receive` antennas.
        estimate: The channel estimate from which the digital precoder is computed. `None` uses the
            true channel. In both cases the receiver knows the true effective channel.

    Examples:
        >>> import jax, ttdjax as tj
        >>> system = tj.System()
        >>> channel = tj.random_channel(jax.random.key(0), system)
        >>> rate = tj.achievable_rate(system, tj.design(system, channel), channel, snr=1.0)
        >>> bool(0 < rate < tj.digital_rate(system, channel, snr=1.0))
        True
    """
    link, n_parts, snr = check_link(system, precoder, channel, AnyChannel, snr)
    receiver, streams = _options(system, link, receiver, allocation, n_streams)
    believed = check_estimate(system, estimate, link, n_parts)
    return _hybrid(
        system, receiver, precoder, _bare(link), _bare(believed), snr, streams, n_parts, False
    )


def digital_precoder(
    system: System,
    precoder: AnyPrecoder,
    channel: AnyTarget,
    snr: Numbers,
    *,
    allocation: str = "equal",
    n_streams: int | None = None,
    receiver: ReceiverLike | None = None,
) -> Complex[Array, "... subcarrier chain stream"]:
    """Return the digital precoder W that attains `achievable_rate` for the same arguments.

    The phase of each stream is arbitrary. We choose it so that the stream's largest entry, in an
    orthonormal basis of the analog precoder's columns, is real and positive. This makes W a smooth
    function of the arguments.
    """
    link, n_parts, snr = check_link(system, precoder, channel, AnyChannel, snr)
    receiver, streams = _options(system, link, receiver, allocation, n_streams)
    return _hybrid(system, receiver, precoder, _bare(link), None, snr, streams, n_parts, True)


def digital_rate(
    system: System,
    channel: AnyTarget,
    snr: Numbers,
    *,
    allocation: str = "equal",
    n_streams: int | None = None,
    scheme: str = "wmmse",
    receiver: ReceiverLike | None = None,
    weights: Numbers | None = None,
) -> Float[Array, "..."]:
    """Return the fully digital rate in bit/s/Hz, an upper bound on `achievable_rate`.

    The bound holds for the same `n_streams` and `allocation`. Both ends are fully digital, so only
    the antennas of `receiver` are used and its combiner is ignored. For a `MultiUser`, the result
    is the `sum_rate` of a fully digital array with the given `scheme` and `weights`. That sum rate
    is a reference and not a bound, because no scheme is proven optimal.
    """
    if receiver is None and isinstance(unwrapped(channel)[0], MultiUser):
        return digital_sum_rate(system, channel, snr, scheme, weights)
    if weights is not None:
        raise InputError("weights are for the users of a MultiUser. Leave them out.")
    link, n_parts, snr = check_link(system, None, channel, AnyChannel, snr)
    own, options = _options(system, link, receiver, allocation, n_streams)
    antennas = None if own is None else Receiver(own.system)
    return _fully_digital(whole_array(system, n_parts), antennas, _bare(link), snr, options)


def _options(
    system: System, channel: AnyChannel, given: object, allocation: str, n_streams: int | None
) -> tuple[Receiver | None, _Streams]:
    require_choice("allocation", allocation, ALLOCATIONS)
    receiver = as_receiver(system, channel, given)
    most = min(channel.n_chains, channel.n_receive if receiver is None else receiver.n_outputs)
    n_streams = most if n_streams is None else as_count("n_streams", n_streams)
    if n_streams > most:
        raise InputError(
            f"n_streams = {n_streams} is more than chains and receive antennas allow: {most}."
        )
    return receiver, _Streams(allocation == "water_filling", n_streams)


def _bare(channel: AnyChannel | None) -> Any:
    return None if channel is None else replaced(channel, receiver=None)


@at_either_precision
@eqx.filter_jit
def _hybrid(
    system: System,
    receiver: Receiver | None,
    precoder: AnyPrecoder,
    channel: AnyChannel,
    estimate: AnyChannel | None,
    snr: Float[Array, "..."],
    options: _Streams,
    n_parts: int,
    wants_matrix: bool,
) -> Array:
    def one(
        system: System,
        receiving: System | None,
        snr: Array,
        precoder: AnyPrecoder,
        combiner: AnyPrecoder | None,
        channel: AnyChannel,
        estimate: AnyChannel | None,
    ) -> Array:
        receiver = None if receiving is None else Receiver(receiving, combiner)
        known = channel if estimate is None else replaced(estimate, n_receive=channel.n_receive)
        through = effective.through_precoder(system, precoder, known, n_parts, receiver)
        whitened, basis = effective.whitened(
            system, precoder, through, known.active_chains, n_parts
        )
        if estimate is None and not wants_matrix:
            return _rates(whitened, channel, snr, options)
        streams = _streams(whitened, _stream_count(known, options.n_streams), *options)
        if not wants_matrix:
            true = effective.through_precoder(system, precoder, channel, n_parts, receiver)
            return with_snr(lambda rho: _mean_rate(product(true, basis, streams(rho)), rho), snr)

        def matrix(rho: Float[Array, ""]) -> Array:
            columns = product(basis, with_largest_entry_real(streams(rho)))
            return jnp.moveaxis(columns, -1, 0) * options.n_streams**0.5

        return with_snr(matrix, snr)

    receiving, combiner = receiver or (None, None)
    systems = on_band(system), None if receiving is None else on_band(receiving)
    return map_links(eqx.Partial(one, *systems, snr), (precoder, combiner), (channel, estimate))


@at_either_precision
@eqx.filter_jit
def _fully_digital(
    system: System,
    receiver: Receiver | None,
    channel: AnyChannel,
    snr: Float[Array, "..."],
    options: _Streams,
) -> Float[Array, "..."]:
    def one(system: System, receiver: Receiver | None, snr: Array, channel: AnyChannel) -> Array:
        return _rates(effective.fully_digital(system, channel, receiver), channel, snr, options)

    return map_links(eqx.Partial(one, on_band(system), receiver, snr), (), (channel,))


def _stream_count(channel: AnyChannel, n_streams: int) -> Int[Array, ""]:
    return jnp.clip(channel.n_modes, 1, n_streams)


def _rates(
    whitened: Matrices, channel: AnyChannel, snr: Float[Array, "..."], options: _Streams
) -> Float[Array, "..."]:
    count = _stream_count(channel, options.n_streams)
    if not options.water_filling and options.n_streams == min(whitened.shape[:2]):
        # Equal power on every mode needs no eigenvectors.
        even = safe.scale(whitened, count.astype(float) ** -0.5)
        return with_snr(lambda rho: _mean_rate(even, rho), snr)
    streams = _streams(whitened, count, *options)
    return with_snr(lambda rho: _best_rate(whitened, rho, streams(rho)), snr)


def _mean_rate(links: Matrices, rho: Float[Array, ""]) -> Float[Array, ""]:
    return log2_det_plus_identity(safe.scale(links, safe.sqrt(rho))).mean()


@jax.custom_jvp
def _best_rate(whitened: Matrices, rho: Float[Array, ""], streams: Matrices) -> Float[Array, ""]:
    return _mean_rate(product(whitened, streams), rho)


@_best_rate.defjvp
def _hold_the_streams(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    """Differentiate with the optimal streams fixed. They affect only the second derivative."""
    return jax.jvp(lambda *x: _best_rate.fun(*x, primals[2]), primals[:2], tangents[:2])


def _streams(
    whitened: Matrices, count: Int[Array, ""], water_filling: bool, n_streams: int
) -> Callable[[Float[Array, ""]], Matrices]:
    """Return the strongest modes with unit total power, as a function of the SNR."""
    values, vectors = eigh_descending(product(adjoint(whitened), whitened))
    values, vectors = values[:n_streams], vectors[:, :n_streams]
    used = jnp.broadcast_to(jnp.arange(n_streams)[:, None] < count, values.shape)

    def streams(rho: Float[Array, ""]) -> Matrices:
        if water_filling:
            shares = _water_fill(rho * values, used)
        else:
            shares = used.astype(float) / count.astype(float)
        return safe.scale(vectors, safe.sqrt(shares)[None])

    return streams


def _water_fill(
    snrs: Float[Array, "stream subcarrier"], used: Array
) -> Float[Array, "stream subcarrier"]:
    """Return each stream's share of unit power. The streams must be sorted strongest first."""
    # Floors are relative to the lowest, for precision at low SNR. A floor of 1 gets no power.
    best, rest = snrs[:1], snrs[1:]
    wet = used[1:] & (best - rest < best * rest)
    best, rest = jnp.where(wet, best, 1), jnp.where(wet, rest, 1)
    floors = jnp.pad(jnp.where(wet, (1 - rest / best) / rest, 2), ((1, 0), (0, 0)))
    levels = [(1 + total(floors[:count])) / count for count in range(1, len(snrs) + 1)]
    return jnp.maximum(jnp.stack(levels).min(axis=0, keepdims=True) - floors, 0)
