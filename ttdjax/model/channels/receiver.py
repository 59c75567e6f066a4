"""Receivers: a `System` that has a combiner for each RF chain, or that is fully digital."""

from typing import Any, NamedTuple

import numpy as np

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import common_shape
from ttdjax.errors import InputError
from ttdjax.model.antennas.arrays import LinearArray
from ttdjax.model.antennas.fields import require_covered
from ttdjax.model.channels.channel import AnyChannel, Channel, map_channels
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.hardware.compatibility import PARTS
from ttdjax.model.hardware.settings import warn_if_too_wide
from ttdjax.model.precoder import AnyPrecoder, check_scored, with_chains
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import AnyTarget
from ttdjax.subclassing import replaced
from ttdjax.units import format_quantity

BAND = ("carrier", "bandwidth", "n_subcarriers")
# Two systems may have been built at different precisions.
_SAME = 1e-6


class Receiver(NamedTuple):
    """A receiving system and its analog combiner, which is `None` if it is fully digital.

    The last batch axis of the combiner runs over the RF chains.
    """

    system: System
    combiner: AnyPrecoder | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.combiner is None else self.combiner.batch_shape[:-1]

    @property
    def n_outputs(self) -> int:
        """The number of signals that reach the digital stage."""
        return self.system.n_antennas if self.combiner is None else self.combiner.batch_shape[-1]


ReceiverLike = System | tuple[System, AnyPrecoder | None]


def own_line(system: System, channel: AnyChannel) -> Receiver:
    """Return the default receiver of a channel: a fully digital half-wavelength linear array."""
    plain = {"array": LinearArray(), "wiring": None, "losses": None} | dict.fromkeys(PARTS)
    return Receiver(system.replace(n_antennas=channel.n_receive, n_ttd=1, **plain))


def as_receiver(system: System, channel: AnyChannel, given: object) -> Receiver | None:
    """Check and return the given receiver, or else the channel's own. `None` if neither exists."""
    if (given := channel.receiver if given is None else given) is None:
        return None
    own, combiner = split_receiver(system, given, "combiner")
    check_arrivals(own, channel)
    if combiner is None:
        return Receiver(own)
    check_scored(own, combiner, "The combiner")
    assert isinstance(combiner, AnyPrecoder)
    if combiner.batch_shape == channel.batch_shape != ():
        raise InputError(
            f"The combiner has the channels' batch shape {channel.batch_shape}, and no axis over "
            "RF chains. Design it for channel.arrival[..., :1], or for channel.reversed(system)."
        )
    receiver = Receiver(own, with_chains(combiner))
    common_shape(combiner=receiver.batch_shape, channel=channel.batch_shape)
    warn_if_too_wide(own, combiner)
    return receiver


def check_arrivals(receiver: System, channel: AnyChannel) -> None:
    """Refuse a receiver whose pattern misses an arrival, or that does not fit the matrices."""
    if isinstance(channel, Channel):
        require_covered(receiver, channel.arrival)
    elif receiver.n_antennas != (n_rows := channel.matrices.shape[-2]):
        raise InputError(
            f"The receiver has {receiver.n_antennas} antennas, and the matrices have {n_rows} "
            f"rows. Give the receiver n_antennas={n_rows}."
        )


def split_receiver(system: System, given: object, second: str) -> tuple[System, Any]:
    """Split `given` into a system, checked to be on the same band, and what is paired with it."""
    pair = given if isinstance(given, tuple | list) else (given, None)
    if len(pair) != 2 or not isinstance(own := pair[0], System):
        raise InputError(f"receiver = {given!r:.60} must be a System, or (System, {second}).")
    require_same_band(system, own, "The receiver", "the transmitter")
    return own, pair[1]


def require_same_band(system: System, own: System, what: str, whose: str) -> None:
    """Refuse a second system that is not on the band of the first."""
    check_system(own)
    for name in BAND:
        values = getattr(own, name), getattr(system, name)
        if not is_traced(values) and not np.isclose(*values, rtol=_SAME):
            ours, theirs = (
                x if isinstance(x, int) else format_quantity(float(x), "frequency") for x in values
            )
            raise InputError(
                f"{what} has {name} = {ours}, and {whose} {theirs}. Both must share "
                "the band: build it with system.replace(n_antennas=..., n_ttd=...)."
            )


def on_same_band(receiver: System, system: System) -> System:
    """Return the receiver on the transmitter's band, which may change during a sweep."""
    return receiver.replace(**{name: getattr(system, name) for name in BAND})


def one_receivers_channel(target: AnyTarget) -> AnyChannel:
    """Return the `Channel` or `MatrixChannel` in a target, and refuse any other target."""
    if not isinstance(channel := unwrapped(target)[0], AnyChannel):
        raise InputError(
            "A receiver needs a Channel or a MatrixChannel; a beam or a MultiUser has no receive "
            "array. Give channels, as sampler=ttdjax.random_channel does."
        )
    return channel


def heard_by(target: AnyTarget, system: System, combiner: AnyPrecoder | None) -> AnyTarget:
    """Attach a receiver to the channel in one target, before a user's function gets the target."""
    carried = {"receiver": Receiver(system, combiner), "n_receive": system.n_antennas}
    return map_channels(lambda channel: replaced(channel, **carried), target)
