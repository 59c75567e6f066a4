"""Far-field directions and near-field points."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.checks import Numbers, Values, as_finite, common_shape
from ttdjax.errors import InputError
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT, as_angle
from ttdjax.model.antennas.patterns import unit_vector
from ttdjax.model.system import System, layout_of
from ttdjax.model.targets.base import Columns, Place, broadcast, extreme
from ttdjax.model.targets.waves import Wavefront, spherical_wave
from ttdjax.numerics import safe


class Direction(Place):
    """A far-field direction in the coordinates of the scene.

    Args:
        azimuth: The angle from +x toward +y, in radians.
        zenith: The angle from +z, in radians. The default is the horizon.
    """

    azimuth: Values
    zenith: Values

    def __init__(self, azimuth: Numbers, zenith: Numbers = np.pi / 2) -> None:
        azimuth, zenith = as_angle("azimuth", azimuth), as_angle("zenith", zenith)
        shape = common_shape(azimuth=azimuth.shape, zenith=zenith.shape)
        self.azimuth, self.zenith = broadcast(azimuth, shape), broadcast(zenith, shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.azimuth.shape

    @property
    def bearing(self) -> Values:
        return self.azimuth

    def direction(self, system: System) -> Float[Array, "3"]:
        return system.array.to_local(unit_vector(self.azimuth, self.zenith))

    def turned(self, angle: Float[Array, ""]) -> "Direction":
        return Direction(self.azimuth + angle, self.zenith)

    def columns(self, end: str = "aod") -> Columns:
        return {f"{end}_azimuth_rad": self.azimuth, f"{end}_zenith_rad": self.zenith}

    def check_drawn(self, whose: str) -> None:
        as_angle(f"{whose} azimuth", extreme(self.azimuth))
        as_angle(f"{whose} zenith", extreme(self.zenith))


class Point(Place):
    """A near-field point.

    Args:
        position: The position in metres relative to the array's centre, of shape `[..., 3]`, along
            the axes of the scene.
    """

    position: Values

    def __init__(self, position: Numbers) -> None:
        self.position = as_finite("position", position)
        if self.position.shape[-1:] != (3,):
            raise InputError(f"position has shape {self.position.shape}; it must be [..., 3].")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.position.shape[:-1]

    @property
    def bearing(self) -> Values:
        return np.arctan2(self.position[..., 1], self.position[..., 0])  # pyright: ignore[reportReturnType]

    def wavefront(self, system: System) -> Wavefront:
        position = system.array.to_local(jnp.asarray(self.position, float))
        return spherical_wave(layout_of(system), position * (system.carrier / SPEED_OF_LIGHT))

    def direction(self, system: System) -> Float[Array, "3"]:
        position = jnp.asarray(self.position, float)
        return system.array.to_local(safe.divide(position, safe.sqrt(jnp.sum(position**2))))

    def directions(self, system: System) -> Float[Array, "antenna 3"]:
        positions = layout_of(system).positions.reshape(-1, 3) * (SPEED_OF_LIGHT / system.carrier)
        point = system.array.to_local(jnp.asarray(self.position, float)) + positions.mean(axis=0)
        apart = point[None] - positions
        return safe.divide(apart, safe.sqrt(jnp.sum(apart**2, axis=-1, keepdims=True)))

    def turned(self, angle: Float[Array, ""]) -> "Point":
        (x, y, z), cos, sin = jnp.asarray(self.position, float), jnp.cos(angle), jnp.sin(angle)
        return Point(jnp.stack([x * cos - y * sin, x * sin + y * cos, z]))

    def columns(self, end: str = "aod") -> Columns:
        prefix = "" if end == "aod" else "arrival_"
        return {f"{prefix}{axis}_m": self.position[..., i] for i, axis in enumerate("xyz")}
