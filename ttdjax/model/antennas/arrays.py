"""Antenna arrays: the positions of the antennas, and their grouping into subarrays."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ttdjax.checks import Numbers, Scalar, Values, as_count, as_finite, require
from ttdjax.errors import InputError
from ttdjax.numerics.safe import matmul

SPEED_OF_LIGHT = 299_792_458.0


class Layout(NamedTuple):
    """Antenna positions in the array's frame, in carrier wavelengths from the first antenna.

    Antenna `n` of TTD `m` is at `subarrays[m] + elements[m, n]`. If all subarrays are identical,
    `elements` has one row, and the sum for the far-field gain can be factored.
    """

    subarrays: Float[Array, "ttd 3"]
    elements: Float[Array, "#ttd element 3"]

    @property
    def positions(self) -> Float[Array, "ttd element 3"]:
        return self.subarrays[:, None] + self.elements


class AntennaArray(eqx.Module):
    """An array geometry in its own frame, which faces +x, and the rotation of that frame."""

    orientation: eqx.AbstractVar[Values]

    @abc.abstractmethod
    def layout(self, n_antennas: int, n_ttd: int, carrier: Scalar) -> Layout: ...

    @abc.abstractmethod
    def extent(self, n_antennas: int, carrier: Scalar) -> float:
        """Return the diagonal in wavelengths, which bounds the ideal delays. Not traceable."""

    def check(self, n_antennas: int, n_ttd: int) -> None:
        """Refuse counts that this array cannot have."""

    @property
    def is_linear(self) -> bool:
        """Whether the array is a uniform line, for which the paper's mirror rule is defined."""
        return False

    def to_local(self, vector: Float[Array, "3"]) -> Float[Array, "3"]:
        """Convert a vector from the scene's frame to the array's frame."""
        angles = jnp.asarray(self.orientation, float)
        (cz, cy, cx), (sz, sy, sx) = jnp.cos(angles), jnp.sin(angles)
        yaw = jnp.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]])
        pitch = jnp.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
        roll = jnp.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
        return matmul(vector, matmul(yaw, matmul(pitch, roll)))


def broadside_near(array: AntennaArray, azimuth: ArrayLike) -> Float[Array, "..."]:
    """Return the scene azimuth of the front or back broadside, whichever is nearer `azimuth`."""
    yaw, pitch, roll = jnp.asarray(array.orientation, float)
    if array.is_linear:  # Pitch and roll together rotate a line's horizontal projection.
        yaw = yaw - jnp.arctan(jnp.sin(pitch) * jnp.tan(roll))
    return yaw + jnp.pi * jnp.round((azimuth - yaw) / jnp.pi)


class LinearArray(AntennaArray):
    """A uniform linear array along y, in which adjacent antennas share a TTD, as in the paper.

    Args:
        spacing: The distance between adjacent antennas, in carrier wavelengths.
        orientation: Yaw about z, pitch about y and roll about x, in radians, as in Sionna RT.
    """

    spacing: Scalar
    orientation: Values

    def __init__(self, spacing: Numbers = 0.5, *, orientation: Numbers = (0.0, 0.0, 0.0)) -> None:
        self.spacing = _as_spacing(spacing, ())
        self.orientation = _as_orientation(orientation)

    @property
    def is_linear(self) -> bool:
        return True

    def layout(self, n_antennas: int, n_ttd: int, carrier: Scalar) -> Layout:
        return _tiled((1, n_antennas), (1, n_antennas // n_ttd), self.spacing)

    def extent(self, n_antennas: int, carrier: Scalar) -> float:
        return n_antennas * float(self.spacing)


class PlanarArray(AntennaArray):
    """A uniform planar array in the y-z plane, divided into rectangular subarrays.

    The number of columns follows from the system. The array has `n_antennas / rows` columns, and a
    subarray has `n_antennas / n_ttd / subarray_rows`. The subarrays, and the antennas within a
    subarray, are numbered first along +y and then along +z.

    Args:
        rows: The number of antennas along z in the whole array.
        subarray_rows: The number of antennas along z in one subarray.
        spacing: The antenna spacing in carrier wavelengths: one number, or a pair for y and z.
        orientation: Yaw about z, pitch about y and roll about x, in radians, as in Sionna RT.
    """

    rows: int = eqx.field(static=True)
    subarray_rows: int = eqx.field(static=True)
    spacing: Values
    orientation: Values

    def __init__(
        self,
        rows: int,
        subarray_rows: int = 1,
        *,
        spacing: Numbers = 0.5,
        orientation: Numbers = (0.0, 0.0, 0.0),
    ) -> None:
        self.rows = as_count("rows", rows)
        self.subarray_rows = as_count("subarray_rows", subarray_rows)
        self.spacing = _as_spacing(spacing, (2,))
        self.orientation = _as_orientation(orientation)

    @property
    def is_linear(self) -> bool:
        return self.rows == 1

    def check(self, n_antennas: int, n_ttd: int) -> None:
        per_ttd = n_antennas // n_ttd
        if n_antennas % self.rows:
            raise InputError(f"rows = {self.rows} must divide n_antennas = {n_antennas}.")
        columns = n_antennas // self.rows
        fitting = [
            rows
            for rows in range(1, min(self.rows, per_ttd) + 1)
            if self.rows % rows == 0 and per_ttd % rows == 0 and columns % (per_ttd // rows) == 0
        ]
        if self.subarray_rows not in fitting:
            raise InputError(
                f"subarray_rows = {self.subarray_rows} does not let subarrays of {per_ttd} "
                f"antennas tile {self.rows} rows of {columns}. Choose from {fitting}."
            )

    def layout(self, n_antennas: int, n_ttd: int, carrier: Scalar) -> Layout:
        tile = (self.subarray_rows, n_antennas // n_ttd // self.subarray_rows)
        return _tiled((self.rows, n_antennas // self.rows), tile, self.spacing)

    def extent(self, n_antennas: int, carrier: Scalar) -> float:
        columns, gaps = n_antennas // self.rows, self.rows - 1
        return float(np.linalg.norm(np.asarray(self.spacing) * np.array([columns, gaps])))


class CustomArray(AntennaArray):
    """An array with arbitrary positions. Each TTD feeds `n_antennas / n_ttd` consecutive antennas.

    Args:
        positions: The antenna positions in metres, of shape `[n_antennas, 3]`. The origin does not
            matter, because the mean position is taken as the array's centre.
        orientation: Yaw about z, pitch about y and roll about x, in radians, as in Sionna RT.
    """

    positions: Values
    orientation: Values

    def __init__(self, positions: Numbers, *, orientation: Numbers = (0.0, 0.0, 0.0)) -> None:
        positions = as_finite("positions", positions)
        if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions):
            raise InputError(f"positions has shape {positions.shape}; it must be [n_antennas, 3].")
        # Centre before any conversion to float32, where large scene coordinates lose precision.
        self.positions = positions - positions.mean(axis=0, keepdims=True)
        self.orientation = _as_orientation(orientation)

    def check(self, n_antennas: int, n_ttd: int) -> None:
        count = self.positions.shape[0] if self.positions.ndim else 0
        if count != n_antennas:
            raise InputError(
                f"n_antennas = {n_antennas}, but the array has {count} positions. "
                f"Set n_antennas={count}."
            )

    def layout(self, n_antennas: int, n_ttd: int, carrier: Scalar) -> Layout:
        positions = jnp.asarray(self.positions, float)
        grouped = ((positions - positions[:1]) * (carrier / SPEED_OF_LIGHT)).reshape(n_ttd, -1, 3)
        return Layout(grouped[:, 0], grouped - grouped[:, :1])

    def extent(self, n_antennas: int, carrier: Scalar) -> float:
        diagonal = np.linalg.norm(np.ptp(np.asarray(self.positions), axis=0))
        return float(diagonal) * float(carrier) / SPEED_OF_LIGHT


def _tiled(whole: tuple[int, int], tile: tuple[int, int], spacing: Values) -> Layout:
    steps = jnp.asarray(spacing, float)
    steps = jnp.pad(steps, (1, 0))[None] if steps.ndim else steps

    def grid(extent: tuple[int, int], stride: tuple[int, int]) -> Float[Array, "points 3"]:
        z, y = np.mgrid[: extent[0] : stride[0], : extent[1] : stride[1]].reshape(2, -1)
        return steps * np.stack([0 * y, y, z], axis=-1).astype(steps.dtype)

    return Layout(grid(whole, tile), grid(tile, (1, 1))[None])


def _as_spacing(value: object, shape: tuple[int, ...]) -> Values:
    spacing = as_finite("spacing", value)
    if spacing.shape not in ((), shape):
        raise InputError(f"spacing has shape {spacing.shape}; give one number for each axis.")
    require(
        "spacing", spacing, lambda x: x >= 0.01, "is too small: it counts wavelengths, not metres"
    )
    return spacing


def _as_orientation(value: object) -> Values:
    orientation = as_angle("orientation", value)
    if orientation.shape != (3,):
        raise InputError(f"orientation has shape {orientation.shape}; give (yaw, pitch, roll).")
    return orientation


def as_angle(name: str, value: object) -> Values:
    """Return an angle in radians, and refuse one that is more likely to be in degrees."""
    angle = as_finite(name, value)
    within_a_turn = lambda x: abs(x) <= 2 * np.pi + 1e-4  # noqa: E731
    require(
        name, angle, within_a_turn, "is more than a turn. Angles are in radians: use np.deg2rad"
    )
    return angle
