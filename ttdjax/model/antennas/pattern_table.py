"""A pattern given as a table by direction and frequency, for all antennas or for each."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tables import kept_on_device
from ttdjax.checks import Numbers, Scalar, Values, require
from ttdjax.errors import InputError, require_choice, warn
from ttdjax.model.antennas.arrays import as_angle
from ttdjax.model.antennas.patterns import Field, Pattern, angles_of, unit_vector
from ttdjax.model.hardware.measurements import (
    as_frequencies,
    as_table,
    sorted_along,
    warn_if_coarse,
)
from ttdjax.numerics import safe
from ttdjax.numerics.interpolation import across_band, place
from ttdjax.subclassing import replaced
from ttdjax.units import format_quantity

ORIGINS = ("element", "first", "center")
# For each `boresight`, the rows are the table's x, y and z axes in the array's frame.
BORESIGHTS = {
    "x": np.eye(3),
    "y": np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    "z": np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]]),
    "z_row_y": np.array([[0.0, 0, -1], [0, 1, 0], [1, 0, 0]]),
}
# A single-frequency pattern causes a warning if the carrier is higher or lower by this factor.
_FAR = 1.2
_SLACK = 1e-4


class Table(Pattern):
    """A measured or simulated antenna pattern, which is interpolated and never extrapolated.

    Args:
        field: The complex or real field, whose squared magnitude is the realised gain. Its axes are
            `[antenna], azimuth, [zenith], [frequency]`, where brackets mark optional axes. With an
            antenna axis, the table holds the embedded pattern of each antenna.
        azimuth: The table's azimuths in radians. If they cover the full circle, the interpolation
            wraps around.
        zenith: The table's zenith angles in radians. `None` means the same field at every zenith.
        frequencies: The table's frequencies in Hz. `None` means the same field at every frequency.
        origin: The phase reference of embedded patterns: each `"element"` itself, the `"first"`
            antenna, or the array's `"center"`. For the last two, a `System` removes the phase that
            is due to the antenna positions.
        boresight: The axis of the table's coordinates that becomes the array's +x. With `"z"`, the
            table's x becomes the array's y. With `"y"`, the table's z stays the array's z.
            `"z_row_y"` is for antennas that face +z and form a row along y: the table's y stays the
            array's y.
    """

    field: Values
    azimuth: Values
    zenith: Values | None
    frequencies: Values | None
    origin: str = eqx.field(static=True)
    boresight: str = eqx.field(static=True)
    _rated_band: tuple[float, float] | None = eqx.field(static=True, default=None, compare=False)

    def __init__(
        self,
        field: Numbers,
        azimuth: Numbers,
        zenith: Numbers | None = None,
        frequencies: Numbers | None = None,
        origin: str = "element",
        boresight: str = "x",
    ) -> None:
        require_choice("origin", origin, ORIGINS)
        require_choice("boresight", boresight, BORESIGHTS)
        field, self.origin, self.boresight = as_table("field", field), origin, boresight
        grids = {"azimuth": as_angle("azimuth", azimuth)}
        if zenith is not None:
            grids["zenith"] = as_angle("zenith", zenith)
            in_range = lambda x: (x >= -_SLACK) & (x <= np.pi + _SLACK)  # noqa: E731
            require("zenith", grids["zenith"], in_range, "must be from 0 to pi. It counts from +z")
        if frequencies is not None:
            grids["frequencies"] = as_frequencies(frequencies)
        if field.ndim - len(grids) not in (0, 1):
            raise InputError(f"field has shape {field.shape}, not [antenna], {', '.join(grids)}.")
        if field.ndim == len(grids) and origin != "element":
            raise InputError(
                f"origin = {origin!r} needs a field for each antenna, on a first axis."
            )
        for axis, name in enumerate(grids, -len(grids)):
            grids[name], field = sorted_along(name, grids[name], field, axis)  # pyright: ignore[reportArgumentType]
        self.field, self.azimuth = kept_on_device(field), grids["azimuth"]
        self.zenith, self.frequencies = grids.get("zenith"), grids.get("frequencies")
        if origin == "element":
            self._warn_if_coarse()

    @property
    def n_antennas(self) -> int | None:
        """The number of embedded patterns, or `None` if all antennas share one pattern."""
        n_axes = 1 + (self.zenith is not None) + (self.frequencies is not None)
        return len(self.field) if self.field.ndim > n_axes else None

    def toward(self, direction: Float[Array, "3"], frequencies: Float[Array, " _"]) -> Field:
        field = self.at_own_frequencies(direction)
        if self.frequencies is None:
            return field[0]
        return across_band(field, self.frequencies, frequencies)

    def at_own_frequencies(
        self, direction: Float[Array, "3"], antenna: Array | int = 0
    ) -> Complex[Array, " frequency"]:
        """Interpolate over the angles only, and return the field at the table's frequencies."""
        azimuth, zenith = angles_of(safe.matmul(BORESIGHTS[self.boresight], direction))
        grid = jnp.asarray(self.azimuth, float)
        # Repeat the first azimuth a turn later, unless that gap is wider than the other gaps.
        is_around = grid[0] + 2 * np.pi - grid[-1] <= 1.01 * jnp.diff(grid).max(initial=0)
        end = jnp.where(is_around, jnp.maximum(grid[0] + 2 * np.pi, grid[-1]), grid[-1])
        azimuth = grid[0] + (azimuth - grid[0] + _SLACK) % (2 * np.pi) - _SLACK
        left, right, along = place(jnp.append(grid, end), azimuth, _SLACK)
        right = jnp.where(right < len(grid), right, jnp.where(is_around, 0, left))
        up, down, across = (
            (0, 0, 0.0) if self.zenith is None else place(self.zenith, zenith, _SLACK)
        )
        field = jnp.asarray(self._with_all_axes(), complex)

        def at(column: Array) -> Array:
            above, below = field[antenna, column, up], field[antenna, column, down]
            return safe.scale(above, 1 - across) + safe.scale(below, across)

        return safe.scale(at(left), 1 - along) + safe.scale(at(right), along)

    def referred_to_elements(
        self, positions: Float[Array, "antenna 3"], carrier: Scalar
    ) -> "Table":
        """Remove the phase due to `positions`, given in wavelengths from the first antenna."""
        if self.origin == "element":
            return self
        zenith = np.array([np.pi / 2]) if self.zenith is None else self.zenith
        vectors = unit_vector(self.azimuth[:, None], zenith[None])
        positions -= positions.mean(axis=0, keepdims=True) if self.origin == "center" else 0
        turned = safe.matmul(positions, BORESIGHTS[self.boresight].T)
        cycles = jnp.einsum("nx,azx->naz", turned, vectors, precision=safe.HIGHEST)
        ratios = np.ones(1) if self.frequencies is None else self.frequencies / carrier
        xp = jnp if is_traced(cycles, ratios, self.field) else np
        turns = xp.asarray(cycles, float)[..., None] * ratios[None, None, None]
        field = self._with_all_axes() * xp.exp(-2j * np.pi * turns.astype(complex))
        table = replaced(
            self, field=kept_on_device(field.reshape(self.field.shape)), origin="element"
        )
        table._warn_if_coarse()
        return table

    def warn_if_far_from(self, carrier: Scalar | float) -> None:
        """Warn if the table was read from a file for a frequency far from the carrier."""
        if self._rated_band is None or is_traced(carrier):
            return
        (low, high), carriers = self._rated_band, np.ravel(carrier)
        if len(far := carriers[(carriers < low / _FAR) | (carriers > high * _FAR)]):
            rated = " to ".join(format_quantity(x, "frequency") for x in sorted({low, high}))
            warn(
                f"The pattern's file is for {rated}, but the carrier is "
                f"{format_quantity(float(far[0]), 'frequency')}. The pattern is used as it is. "
                "Check the carrier, or give a pattern for it."
            )

    def _with_all_axes(self) -> Values:
        sizes = (1 if x is None else len(x) for x in (self.azimuth, self.zenith, self.frequencies))
        return self.field.reshape(-1, *sizes)

    def _warn_if_coarse(self) -> None:
        for axis, between in enumerate(("azimuths", "zeniths", "frequencies"), 1):
            warn_if_coarse("pattern", self._with_all_axes(), axis, between)
