"""The arrays that a ray tracer used, and their comparison with a system's array."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.spatial.transform import Rotation

from ttdjax.errors import InputError, warn
from ttdjax.model.antennas.arrays import as_angle
from ttdjax.model.system import System, layout_of
from ttdjax.model.targets.places import Direction

_TOLERATED_TURNS = 0.05
_PATHS_CHECKED = 256


class TracedArrays(NamedTuple):
    """The arrays as a ray tracer's output describes them. Unknown fields are `None`.

    Attributes:
        orientation: Yaw, pitch and roll of the transmit array, in radians.
        receive_orientation: Yaw, pitch and roll of each user's array, in radians.
        positions: The positions of the transmit antennas along the scene's axes, in wavelengths.
            Only their projections on the departure directions of the paths are reliable.
    """

    orientation: Float[np.ndarray, "3"] | None = None
    receive_orientation: Float[np.ndarray, "user 3"] | None = None
    positions: Float[np.ndarray, "antenna 3"] | None = None


def as_orientations(name: str, value: object, count: int) -> np.ndarray:
    """Return a checked yaw, pitch and roll for each of `count` devices."""
    angles = np.asarray(as_angle(name, value), float)
    if angles.shape not in ((3,), (1, 3), (3, 1), (count, 3)):
        raise InputError(
            f"{name} has shape {angles.shape}. Give (yaw, pitch, roll), or a row of those for each "
            f"of the {count} devices."
        )
    return np.broadcast_to(angles.reshape(-1, 3), (count, 3))


def with_receivers(arrays: TracedArrays | None, orientation: object, count: int) -> TracedArrays:
    """Replace the orientations of the `count` receivers with the given `orientation`."""
    angles = as_orientations("receive_orientation", orientation, count)
    return (arrays or TracedArrays())._replace(receive_orientation=angles)


def unit_vectors(azimuth: ArrayLike, zenith: ArrayLike) -> Float[np.ndarray, "... 3"]:
    """Return the unit vectors for these angles, in float64."""
    azimuth, zenith = np.asarray(azimuth, float), np.asarray(zenith, float)
    across = np.sin(zenith)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], axis=-1)


def seen_from(orientation: Float[np.ndarray, "... 3"], direction: Direction) -> Direction:
    """Convert scene directions to the frame of one rotated array, or of one array each."""
    vectors = unit_vectors(direction.azimuth, direction.zenith)
    x, y, z = Rotation.from_euler("ZYX", np.array(orientation)).apply(vectors, inverse=True).T
    return Direction(np.arctan2(y, x), np.arctan2(np.hypot(x, y), z))


def in_degrees(orientation: ArrayLike) -> str:
    """Format an orientation in the form that `--orientation` accepts."""
    return ",".join(f"{x:zg}deg" for x in np.rad2deg(np.asarray(orientation)).round(1))


def warn_if_unlike(
    system: System, orientation: np.ndarray, traced: TracedArrays, departure: Direction
) -> None:
    """Warn if the system's array, rotated by `orientation`, differs from the traced array.

    If both arrays have the same number of antennas, their phases along the paths are compared,
    ignoring the order of the antennas. An array of another size may replace the traced array, so
    only its orientation is compared.
    """
    some = departure[:: -(-departure.batch_shape[0] // _PATHS_CHECKED)]
    scene = unit_vectors(some.azimuth, some.zenith)

    def local(angles: np.ndarray) -> np.ndarray:
        return Rotation.from_euler("ZYX", np.array(angles)).apply(scene, inverse=True)

    def phases(positions: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return np.sort((positions - positions.mean(axis=0)) @ directions.T, axis=0)

    ours = np.asarray(layout_of(system).positions, float).reshape(-1, 3)
    if traced.positions is not None and len(traced.positions) == len(ours):
        theirs = phases(traced.positions, scene)
    elif traced.orientation is not None:
        theirs = phases(ours, local(traced.orientation))
    else:
        return
    error = abs(phases(ours, local(orientation)) - theirs).max()
    # The tolerance grows with the array: traced angles have few digits, and phases span many turns.
    if error > _TOLERATED_TURNS + 0.01 * abs(theirs).max():
        turned = traced.orientation
        known = "" if turned is None else f", which is turned by {in_degrees(turned)}"
        warn(
            f"Along the paths, the phases of the array in use differ by up to {error:.2g} turns "
            f"from those of the traced array{known}. Results are those of the array in use. If it "
            "is to be the traced one, give it the same orientation, spacing and rows."
        )
