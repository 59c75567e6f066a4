"""Multipath MIMO-OFDM channels, represented by their paths."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from ttdjax.checks import Numbers, Values, as_count, as_finite, common_shape, require, require_size
from ttdjax.errors import InputError
from ttdjax.model.channels.matrix_channel import MatrixChannel
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, band_offsets, check_system
from ttdjax.model.targets.base import (
    AnyTarget,
    Columns,
    Link,
    TargetLike,
    WithData,
    as_object,
    as_plain_target,
    batch_shape,
    broadcast,
    extreme,
    is_place,
    without_data,
)
from ttdjax.numerics.turns import phasor, wrapped_product
from ttdjax.subclassing import replaced


class Channel(Link):
    r"""A batch of multipath channels, each to one receiver.

    $$H_k = \sqrt{N_r N_t} \sum_l a_l\, s_{l,k}\, e^{-j 2\pi (f_k - f_c) \tau_l}\,
    u_{k,l} v_{k,l}^H$$

    This is equation (2) of Nguyen and Kim, with its factor $1/\sqrt{L}$ and the carrier phase
    included in the gains $a_l$. The last axis of `departure`, `arrival`, `gains` and `delays` runs
    over the paths. RF chain `l` aims at path `l`. A gain of zero marks a missing path and turns off
    the RF chain of that path.

    Args:
        departure: Where each path leaves the transmitter: `psi`, a `Direction` or a `Point`.
        arrival: Where each path comes from, as seen from the receiver, in one of the same forms.
        gains: The complex amplitude $a_l$ of each path at the carrier.
        delays: The delay $\tau_l$ of each path, in seconds.
        spectrum: The factors $s_{l,k}$ on the gains, of shape `[..., path, subcarrier]`. `None`
            means that the gains are flat across the band.
        n_receive: The number of receive antennas. They form a half-wavelength linear array along y.
        n_chains: The number of RF chains, which serve the first paths. `None` means one per path.
        centered: If true, gains and delays refer to the centres of the arrays, as in a ray tracer.
            If false, they refer to the first antenna of each array, as in the paper.
        allow_aliasing: If true, do not warn when the delay spread exceeds an OFDM symbol, `K / B`.

    Attributes:
        receiver: Usually `None`. When `design_both_ends` or a study with a receiver passes a
            channel to your function, this attribute is `(system, combiner)`, and the rate functions
            use it.
    """

    table_axes: ClassVar[tuple[str, ...]] = ("path",)
    departure: AnyTarget
    arrival: AnyTarget
    gains: Values
    delays: Values
    spectrum: Values | None
    receiver: "tuple[System, Precoder | None] | None"
    n_receive: int = eqx.field(static=True)
    n_chains: int = eqx.field(static=True)
    centered: bool = eqx.field(static=True)
    allow_aliasing: bool = eqx.field(static=True, compare=False)

    def __init__(
        self,
        departure: TargetLike,
        arrival: TargetLike,
        gains: Numbers,
        delays: Numbers = 0.0,
        *,
        spectrum: Numbers | None = None,
        n_receive: int = 4,
        n_chains: int | None = None,
        centered: bool = False,
        allow_aliasing: bool = False,
    ) -> None:
        self.departure = as_plain_target(departure, "departure")
        self.arrival = as_plain_target(arrival, "arrival")
        shape = batch_shape(self.departure)
        if not shape or not shape[-1] or batch_shape(self.arrival) != shape:
            raise InputError(
                f"departure {shape} and arrival {batch_shape(self.arrival)} must have the same "
                "shape [..., path], with at least one path."
            )
        if not (is_place(self.departure) and is_place(self.arrival)):
            raise InputError("departure and arrival must be psi, directions or points.")
        self.gains = _over_paths("gains", as_finite("gains", gains, complex), shape)
        self.delays = _over_paths("delays", as_finite("delays", delays), shape)
        check_path_delays("delays", self.delays)
        if spectrum is not None:
            spectrum = as_finite("spectrum", spectrum, complex)
            spectrum = _over_paths("spectrum", spectrum, (*shape, *(spectrum.shape[-1:] or (1,))))
        self.spectrum, self.receiver = spectrum, None
        self.n_receive = as_count("n_receive", n_receive)
        require_size("n_receive", self.n_receive)
        self.n_chains = shape[-1] if n_chains is None else as_count("n_chains", n_chains)
        if self.n_chains > shape[-1]:
            raise InputError(
                f"n_chains = {n_chains} is more than the {shape[-1]} paths. "
                "Pad the paths with gains of zero."
            )
        self.centered = centered
        self.allow_aliasing = allow_aliasing

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.gains.shape[:-1]

    @property
    def n_beams(self) -> int:
        return self.n_chains

    @property
    def beams(self) -> AnyTarget:
        return self.departure[..., : self.n_chains]

    @property
    def reciprocal(self) -> bool:
        """Whether the uplink matrix is the transpose, and not the conjugate transpose."""
        return self.centered

    @property
    def active_chains(self) -> Bool[Array, " chain"]:
        """The mask of the RF chains that are on, for one channel."""
        return jnp.asarray(self.gains[: self.n_chains] != 0)

    @property
    def n_modes(self) -> Int[Array, ""]:
        """The largest number of streams that one channel can carry."""
        return self.active_chains.sum()

    @property
    def parts(self) -> tuple[AnyTarget, ...]:
        return self.departure, self.arrival

    def with_parts(self, system: System, *parts: AnyTarget) -> "Channel":
        return replaced(self, departure=parts[0], arrival=parts[1])

    def columns(self, end: str = "aod") -> Columns:
        ends = as_object(self.departure).columns("aod") | as_object(self.arrival).columns("aoa")
        gains = {"gain_real": self.gains.real, "gain_imag": self.gains.imag}
        return ends | {"delay_s": self.delays} | gains

    def check_drawn(self, whose: str) -> None:
        super().check_drawn(whose)
        check_path_delays(f"{whose} delay", extreme(self.delays))

    def reversed(self, system: System) -> "Channel":
        """Return the uplink channel, on which `system`, the downlink's transmitter, receives.

        The uplink matrix is the transpose of the downlink matrix if the channel is `centered`, and
        the conjugate transpose otherwise.
        """
        check_system(system)
        ends = {"departure": self.arrival, "arrival": self.departure}
        uplink = replaced(self, **ends, n_receive=system.n_antennas, receiver=None)
        if self.centered:
            return uplink
        spectrum = None if self.spectrum is None else self.spectrum.conj()
        return replaced(uplink, gains=self.gains.conj(), delays=-self.delays, spectrum=spectrum)


AnyChannel = Channel | MatrixChannel


class MultiUser(Link):
    """Single-antenna users who are served at the same time.

    Each user has an RF chain that aims at the user's strongest path.

    Args:
        channels: A `Channel` with `n_receive=1`, or a `MatrixChannel` of the shape
            `[..., user, subcarrier, 1, transmit]`. The last batch axis runs over the users.
        n_chains: The number of RF chains, at least one per user. `None` means one per user. Extra
            chains are assigned to the users in turn, and aim at their next strongest paths. The
            `n_chains` of `channels` is not used.
    """

    table_axes: ClassVar[tuple[str, ...]] = ("user", "path")
    channels: AnyChannel
    n_chains: int | None = eqx.field(static=True)

    def __init__(self, channels: AnyChannel, n_chains: int | None = None) -> None:
        as_plain_target(channels, "channels")
        if (
            not isinstance(channels, AnyChannel)
            or not channels.batch_shape
            or channels.n_receive != 1
        ):
            raise InputError(
                "channels must be a Channel with n_receive=1 and an axis over users, or a "
                "MatrixChannel of the shape [..., user, subcarrier, 1, transmit]."
            )
        self.channels = channels
        self.n_chains = None if n_chains is None else as_count("n_chains", n_chains)
        if self.n_beams < self.n_users:
            raise InputError(
                f"n_chains = {n_chains} cannot serve {self.n_users} users. Give at least as many "
                "chains as users."
            )
        if isinstance(channels, MatrixChannel):
            self.channels = channels.with_chains(-(-self.n_beams // max(self.n_users, 1)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.channels.batch_shape[:-1]

    @property
    def n_users(self) -> int:
        return self.channels.batch_shape[-1]

    @property
    def n_beams(self) -> int:
        return self.n_chains or self.n_users

    @property
    def beams(self) -> AnyTarget:
        ranks, axis = range(-(-self.n_beams // self.n_users)), len(self.batch_shape)
        each = [strongest_departure(self.channels, rank) for rank in ranks]
        return jax.tree.map(lambda *x: jnp.concatenate(x, axis), *each)[..., : self.n_beams]

    @property
    def active_users(self) -> Bool[Array, " user"]:
        """The mask of the users whose channel is not zero, for one link."""
        is_paths = isinstance(self.channels, Channel)
        values = self.channels.gains if is_paths else self.channels.matrices  # pyright: ignore[reportAttributeAccessIssue]
        return jnp.any(values.reshape(self.n_users, -1) != 0, axis=1)

    @property
    def active_chains(self) -> Bool[Array, " chain"]:
        """The mask of the RF chains that serve active users, for one link."""
        return jnp.resize(self.active_users, (self.n_beams,))

    @property
    def parts(self) -> tuple[AnyTarget, ...]:
        return (self.channels,)

    def with_parts(self, system: System, *parts: AnyTarget) -> "MultiUser":
        return replaced(self, channels=parts[0])

    def columns(self, end: str = "aod") -> Columns:
        return self.channels.columns()

    def check(self, system: System) -> None:
        self.channels.check(system)


def strongest_departure(channels: AnyChannel, rank: int = 0) -> AnyTarget:
    """Return the departure of each channel's path of this `rank`, where 0 is the strongest."""
    if isinstance(channels, MatrixChannel):
        return channels.beams[..., rank]
    order = jnp.argsort(-abs(jnp.asarray(channels.gains)), axis=-1)
    chosen = order[..., rank % order.shape[-1]]

    def pick(leaf: Array) -> Array:
        index = chosen.reshape(chosen.shape + (1,) * (leaf.ndim - chosen.ndim))
        return jnp.take_along_axis(leaf, index, axis=chosen.ndim).squeeze(chosen.ndim)

    return jax.tree.map(lambda leaf: pick(jnp.asarray(leaf)), channels.departure)


def map_channels(change: Callable[[AnyChannel], AnyChannel], target: AnyTarget) -> AnyTarget:
    """Apply `change` to the channel inside a target. The data of a `WithData` is not changed."""
    if isinstance(target, WithData):
        return replaced(target, target=map_channels(change, target.target))
    return jax.tree.map(lambda x: change(x) if _is_channel(x) else x, target, is_leaf=_is_channel)


def matrices_in(target: AnyTarget) -> MatrixChannel | None:
    """Return the `MatrixChannel` that a target aims at, if it has one."""
    leaves = jax.tree.leaves(without_data(target), is_leaf=_is_channel)
    return next((x for x in leaves if isinstance(x, MatrixChannel)), None)


def _is_channel(node: object) -> bool:
    return isinstance(node, AnyChannel)


def check_path_delays(name: str, delays: Values | float) -> None:
    """Refuse path delays that are so long that they are probably not in seconds."""
    require(name, delays, lambda t: abs(t) < 0.1, "s is too long. 5 ns is 5e-9")


def path_gains(system: System, channel: Channel) -> Complex[Array, "path subcarrier"]:
    """Return one channel's gain on each path and subcarrier, including the delay's phase."""
    baseband = band_offsets(system) * system.carrier
    turns = wrapped_product(channel.delays[:, None], baseband[None])
    gains = jnp.asarray(channel.gains)[:, None] * phasor(-turns)
    if channel.spectrum is not None:
        if channel.spectrum.shape[-1] not in (1, system.n_subcarriers):
            raise InputError(
                f"spectrum covers {channel.spectrum.shape[-1]} subcarriers, but n_subcarriers = "
                f"{system.n_subcarriers}. Build the channel for this system."
            )
        gains = gains * channel.spectrum
    return gains


def _over_paths(name: str, values: Values, shape: tuple[int, ...]) -> Values:
    if common_shape(**{name: values.shape, "paths": shape}) != shape:
        raise InputError(f"{name} has shape {values.shape}, which does not fit the paths' {shape}.")
    return broadcast(values, shape)
