"""Links on which each RF chain drives its own part of the aperture."""

from typing import Any

import jax
import jax.numpy as jnp

from ttdjax.errors import InputError
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT, LinearArray
from ttdjax.model.channels.channel import Channel, MultiUser
from ttdjax.model.signal import Factored, Signal
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import AnyTarget, Link, as_plain_target, batch_shape, without_data
from ttdjax.model.targets.places import Point


class SubConnected(Link):
    """A link whose RF chains each drive an array of their own, one after another along the line.

    As ever, `system` describes one chain: for 256 antennas and 4 chains it has 64. It serves
    wherever its link does, with a block-diagonal `F`. The fully digital rate uses all antennas.

    Args:
        system: Of one chain, with a `LinearArray`.
        link: A `Channel` or a `MultiUser`, as seen from the whole aperture.

    Examples:
        >>> import jax, ttdjax as tj
        >>> system = tj.System(n_antennas=64, n_ttd=4)
        >>> link = tj.SubConnected(system, tj.random_channel(jax.random.key(0), system))
        >>> tj.design(system, link).phases.shape
        (4, 4, 16)
    """

    link: Channel | MultiUser
    _aims: AnyTarget

    def __init__(self, system: System, link: Channel | MultiUser) -> None:
        check_system(system)
        as_plain_target(link, "link")
        self.link = link
        if not isinstance(link, Channel | MultiUser):
            raise InputError(
                f"link is a {type(link).__name__}; it must be a Channel or a MultiUser."
            )
        count, aims = batch_shape(link.beams)[-1], link.beams
        array = whole_array(system, max(count, 2)).array
        if isinstance(aims, Point):  # A near point lies differently for each part.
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
    def beams(self) -> AnyTarget:
        return self._aims

    @property
    def parts(self) -> tuple[AnyTarget, ...]:
        return (self.link,)

    def with_parts(self, system: System, *parts: AnyTarget) -> "SubConnected":
        return SubConnected(system, parts[0])  # pyright: ignore[reportArgumentType]


def unwrapped(target: Any) -> tuple[Any, int]:
    """Return the link without data, and the number of parts that its aperture has."""
    target = without_data(target)
    if isinstance(target, SubConnected):
        return target.link, batch_shape(target.beams)[-1]
    return target, 1


def whole_array(system: System, n_parts: int) -> System:
    """Return the geometry of that many chains' arrays together."""
    if n_parts == 1:
        return system
    if not isinstance(system.array, LinearArray):
        raise InputError(
            f"A sub-connected array must be a LinearArray, not a {type(system.array).__name__}."
        )
    sizes = {"n_antennas": n_parts * system.n_antennas, "n_ttd": n_parts * system.n_ttd}
    if system.coupling is not None or getattr(system.pattern, "n_antennas", None):
        raise InputError("A sub-connected array cannot have coupling or embedded patterns.")
    return system.replace(**sizes, wiring=None, losses=None, phase_shifter=None, ttd=None)


def parts_of(toward: Signal, n_parts: int) -> Signal:
    """Return what each part sees of the whole array's steering, along a new first axis."""

    def split(values: Any) -> Any:
        if len(values) == 1:
            return jnp.broadcast_to(values, (n_parts, *values.shape))
        return values.reshape(n_parts, -1, *values.shape[1:])

    if isinstance(toward, Factored) and toward.spectrum is not None:
        parts = jax.tree.map(split, toward._replace(spectrum=None))
        return parts._replace(spectrum=jnp.tile(toward.spectrum, (n_parts, 1)))
    return jax.tree.map(split, toward)
