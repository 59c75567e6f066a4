"""Links on which each RF chain drives its own part of the aperture."""

from typing import Any

import jax
import jax.numpy as jnp

from ttdjax.errors import InputError
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT, LinearArray
from ttdjax.model.channels.channel import AnyChannel, MultiUser, matrices_in
from ttdjax.model.signal import Factored, Signal
from ttdjax.model.system import System, check_system, whole_array
from ttdjax.model.targets.base import (
    AnyTarget,
    Link,
    as_plain_target,
    beams_of,
    without_data,
)
from ttdjax.model.targets.places import Point


class SubConnected(Link):
    """A link whose RF chains each drive their own subaperture, placed side by side on a line.

    As everywhere, `system` describes one RF chain: for 256 antennas and 4 chains, `system` has 64
    antennas. You can use a `SubConnected` wherever you can use its `link`, except with the
    baselines for fully connected arrays: `Alternating`, `SohrabiYu`, `AltMin` and `OMP`. The analog
    precoding matrix `F` is then block-diagonal. The fully digital rate uses all antennas.

    Args:
        system: The system of one RF chain. Its array must be a `LinearArray`.
        link: A `Channel`, a `MatrixChannel` or a `MultiUser`, as seen from the whole aperture.

    Examples:
        >>> import jax, ttdjax as tj
        >>> system = tj.System(n_antennas=64, n_ttd=4)
        >>> link = tj.SubConnected(system, tj.random_channel(jax.random.key(0), system))
        >>> tj.design(system, link).phases.shape
        (4, 4, 16)
    """

    link: AnyChannel | MultiUser
    _aims: AnyTarget

    def __init__(self, system: System, link: AnyChannel | MultiUser) -> None:
        check_system(system)
        as_plain_target(link, "link")
        self.link = link
        if not isinstance(link, AnyChannel | MultiUser):
            raise InputError(
                f"link is a {type(link).__name__}; it must be a Channel, a MatrixChannel or a "
                "MultiUser."
            )
        array = whole_array(system, max(count := link.n_beams, 2)).array
        channel = matrices_in(link)
        if (
            channel is not None
            and (n_columns := channel.matrices.shape[-1]) != count * system.n_antennas
        ):
            raise InputError(
                f"The matrices have {n_columns} transmit antennas, but {count} RF chains with "
                f"{system.n_antennas} antennas each make {count * system.n_antennas}. The system "
                "describes one chain, so give it the matrices' antennas divided by the chains."
            )
        aims = beams_of(whole_array(system, count), link)
        if isinstance(aims, Point):  # Each part sees a near-field point from its own centre.
            assert isinstance(array, LinearArray)
            length = system.n_antennas * array.spacing * SPEED_OF_LIGHT / system.carrier
            along = jax.vmap(array.to_local)(jnp.eye(3))[:, 1]
            centers = jnp.outer((jnp.arange(count, dtype=float) - (count - 1) / 2) * length, along)
            aims = Point(aims.position - jnp.broadcast_to(centers, aims.position.shape))
        self._aims = aims

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.link.batch_shape

    @property
    def n_beams(self) -> int:
        return self.link.n_beams

    @property
    def beams(self) -> AnyTarget:
        return self._aims

    @property
    def parts(self) -> tuple[AnyTarget, ...]:
        return (self.link,)

    def with_parts(self, system: System, *parts: AnyTarget) -> "SubConnected":
        return SubConnected(system, parts[0])  # pyright: ignore[reportArgumentType]

    def aimed(self, system: System) -> "SubConnected":
        return self

    def check(self, system: System) -> None:
        if matrices_in(self.link) is not None:
            self.link.check(whole_array(system, self.n_beams))


def unwrapped(target: Any) -> tuple[Any, int]:
    """Return the link without data, and the number of parts that its aperture has."""
    target = without_data(target)
    if isinstance(target, SubConnected):
        return target.link, target.n_beams
    return target, 1


def parts_of(toward: Signal, n_parts: int) -> Signal:
    """Split the whole array's steering into that of each part, along a new first axis."""

    def split(values: Any) -> Any:
        if len(values) == 1:
            return jnp.broadcast_to(values, (n_parts, *values.shape))
        return values.reshape(n_parts, -1, *values.shape[1:])

    if isinstance(toward, Factored) and toward.spectrum is not None:
        parts = jax.tree.map(split, toward._replace(spectrum=None))
        return parts._replace(spectrum=jnp.tile(toward.spectrum, (n_parts, 1)))
    return jax.tree.map(split, toward)
