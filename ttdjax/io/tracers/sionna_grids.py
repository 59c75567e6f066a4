"""Inference of a traced array's grid and orientation from the phases of its antennas.

Sionna numbers a grid's antennas down each column, and its columns along the array's own y axis.
"""

import functools
import itertools
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

Vector = Float[np.ndarray, "3"]
Directions = Float[np.ndarray, "path 3"]
Turns = Float[np.ndarray, " path"]

_TOLERATED_TURNS = 0.01
# In wavelengths. If the paths cannot reveal the spacing, the usual spacing is assumed.
_USUAL_SPACING, _LEAST_SPACING, _MOST_SPACING = 0.5, 0.05, 2
_X, _Y, _Z = np.eye(3)


class Grid(NamedTuple):
    """A uniform grid, given by the unwrapped phase between neighbours on each path, in turns."""

    n_rows: int
    n_columns: int
    down: Turns
    across: Turns
    directions: Directions

    @property
    def to_center(self) -> Turns:
        """The phase from the first antenna to the centre, in turns."""
        return ((self.n_rows - 1) * self.down + (self.n_columns - 1) * self.across) / 2

    @property
    def positions(self) -> Float[np.ndarray, "antenna 3"]:
        """The antenna positions, in wavelengths, that produce the grid's phases."""
        steps = np.linalg.lstsq(self.directions, np.stack([self.down, self.across], 1), 1e-3)[0]
        column, row = np.divmod(np.arange(self.n_rows * self.n_columns), self.n_rows)
        return np.stack([row, column], axis=1) @ steps.T

    @property
    def is_certain(self) -> bool:
        """Whether a chance fit is ruled out, as with few paths or arrays that face their path."""
        spacing = np.linalg.norm(self.positions[-1] - self.positions[-1 - self.n_rows])
        is_usual = abs(spacing - _USUAL_SPACING) < _TOLERATED_TURNS
        return bool(is_usual or (len(self.directions) > 5 and spacing > _LEAST_SPACING))


def grid_of(
    turns: Float[np.ndarray, "antenna path"], directions: Directions, is_exact: bool = True
) -> Grid | None:
    """Fit a grid to the antennas' phases, or return `None` if no grid fits.

    A synthetic array (`is_exact`) has exact but wrapped phases. Antennas that were traced one by
    one have unwrapped delays, but see a curved wavefront.
    """
    count, steps = len(turns), wrap(np.diff(turns, axis=0))
    tolerance = _TOLERATED_TURNS * (1 if is_exact else 5)
    breaks = np.flatnonzero(abs(wrap(np.diff(steps, axis=0))).max(axis=1, initial=0) > tolerance)
    n_rows = int(breaks[0]) + 2 if len(breaks) else 1
    if count % n_rows:
        return None
    table = turns.reshape(count // n_rows, n_rows, -1)

    def step_along(axis: int) -> Turns | None:
        each = np.diff(table, axis=axis).reshape(-1, len(directions))
        if not len(each):
            return np.zeros(len(directions))
        if is_exact:
            return _unwrapped(each[0] + wrap(each - each[0]).mean(axis=0), directions)
        step = np.linalg.lstsq(directions, mean := each.mean(axis=0), 1e-3)[0]
        return mean if _fits(step, mean, directions) else None

    if (down := step_along(1)) is None or (across := step_along(0)) is None:
        return None
    column, row = np.divmod(np.arange(count)[:, None], n_rows)
    misses = wrap(turns - turns[0] - row * down - column * across)
    if is_exact and abs(misses).max() > 5 * tolerance:
        return None
    return Grid(n_rows, count // n_rows, down, across, directions)


def orientation_of(grid: Grid) -> Vector | None:
    """Return a yaw, pitch and roll that give the grid's phases, or `None` for a single column.

    With few paths, several orientations fit. A level array with the least rotation is preferred.
    """
    across = _step_in_plane(grid.across, grid.directions, _Y, _X)
    if across is None:
        across = np.linalg.lstsq(grid.directions, grid.across, 1e-3)[0]
    length = np.linalg.norm(across)
    is_unusual_line = grid.n_rows == 1 and abs(length - _USUAL_SPACING) > _TOLERATED_TURNS
    if is_unusual_line and _fits(-_USUAL_SPACING * _Z, grid.across, grid.directions):
        return None
    if length < _LEAST_SPACING or np.hypot(*across[:2]) < (
        length / 2 if grid.n_rows == 1 else 1e-6
    ):
        return None
    y_axis = across / length
    z_axis = _unit(_Z - y_axis * y_axis[2])
    if grid.n_rows > 1:
        up = _step_in_plane(-grid.down, grid.directions, z_axis, np.cross(y_axis, z_axis))
        z_axis = z_axis if up is None or np.linalg.norm(up) < _LEAST_SPACING else _unit(up)
    frame = Rotation.from_matrix(np.stack([np.cross(y_axis, z_axis), y_axis, z_axis], axis=1))
    with warnings.catch_warnings(action="ignore"):  # Facing up or down, yaw and roll coincide.
        return np.zeros(3) if frame.magnitude() < 1e-3 else frame.as_euler("ZYX")


def is_usual_line(grid: Grid, orientation: Vector) -> bool:
    """Tell whether a half-wavelength line with this `orientation` has the grid's phases."""
    step = Rotation.from_euler("ZYX", orientation).apply(_USUAL_SPACING * _Y)
    return grid.n_rows == 1 and _fits(step, grid.across, grid.directions)


def wrap(turns: np.ndarray) -> np.ndarray:
    """Wrap phases in turns to the range from -0.5 to 0.5."""
    return turns - np.round(turns)


def _step_in_plane(
    turns: Turns, directions: Directions, usual: Vector, other: Vector
) -> Vector | None:
    """Find the step between antennas in the plane of two axes, if one there gives these phases."""
    plane = np.stack([usual, other])
    left, sizes, right = np.linalg.svd(directions @ plane.T, full_matrices=len(directions) < 2)
    rank = int(np.sum(sizes > 0.02 * len(directions) ** 0.5))
    step = (turns @ left[:, :rank] / sizes[:rank]) @ right[:rank]
    if rank == 1:
        free = right[1] * np.sqrt(max(_USUAL_SPACING**2 - step @ step, 0))
        step = step + (free if free[0] >= 0 else -free)
    step = step @ plane if rank else _USUAL_SPACING * usual
    return step if _fits(step, turns, directions) else None


def _fits(step: Vector, turns: Turns, directions: Directions) -> bool:
    return bool(abs(directions @ step - turns).max() < _TOLERATED_TURNS)


def _unwrapped(turns: Turns, directions: Directions) -> Turns | None:
    """Return `directions @ step` for the shortest step, in wavelengths, that gives these phases."""
    basis, rest = [], directions
    while len(basis) < 3 and (lengths := np.linalg.norm(rest, axis=1)).max() > 1e-3:
        basis.append(lengths.argmax())
        unit = rest[basis[-1]] / lengths.max()
        rest = rest - np.outer(rest @ unit, unit)
    steps = (wrap(turns[basis]) + _wraps(len(basis))) @ np.linalg.pinv(directions[basis]).T
    lengths = np.linalg.norm(steps, axis=1)
    for index in np.argsort(lengths)[: np.sum(lengths <= _MOST_SPACING)]:
        misses = wrap(turns - directions @ steps[index])
        if abs(misses).max() < _TOLERATED_TURNS:
            return directions @ steps[index] + misses
    return None


@functools.cache
def _wraps(n_axes: int) -> np.ndarray:
    return np.array(list(itertools.product(range(-2, 3), repeat=n_axes)))


def _unit(vector: Vector) -> Vector:
    return vector / np.linalg.norm(vector)
