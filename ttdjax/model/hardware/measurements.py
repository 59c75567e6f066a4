"""Checks shared by the tables of antennas and of devices."""

import math

import numpy as np

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Values, as_finite, require
from ttdjax.errors import InputError, warn
from ttdjax.numerics.interpolation import ROUNDING
from ttdjax.units import format_quantity

MOST_ENTRIES = 50_000_000
# Limits on the phase step between entries, in radians. Above the first, the direction of the step
# is ambiguous. Above the second, linear interpolation misses the phase by 2%.
MOST_UNWRAPPED, MOST_CHORD = 0.8 * np.pi, 1.0


def as_table(name: str, values: Numbers) -> Values:
    """Return a table as finite complex numbers, after checking its size."""
    require_table_size(math.prod(getattr(values, "shape", ())), name)
    return as_finite(name, values, complex)


def require_table_size(count: int, name: str = "The table") -> None:
    """Refuse a table with more than `MOST_ENTRIES` entries."""
    if count > MOST_ENTRIES:
        raise InputError(
            f"{name} has {count:,} entries, and the limit is {MOST_ENTRIES:,}. Keep fewer "
            "frequencies or angles."
        )


def sorted_along(name: str, grid: Values, table: Values, axis: int) -> tuple[np.ndarray, Values]:
    """Sort an axis of a table by its grid, which must be concrete and have no duplicates."""
    if is_traced(grid) or grid.shape != table.shape[axis:][:1] or not grid.size:
        raise InputError(
            f"{name} has shape {grid.shape}, and the table {table.shape}. Give plain numbers, one "
            f"for each entry of its axis {axis % table.ndim}."
        )
    points = np.asarray(grid, float)
    order = np.argsort(points)
    require(name, points[order][1:], lambda x: x > points[order][:-1], "is there twice. Keep one")
    return points[order], table if np.all(np.diff(order) > 0) else table.take(order, axis)


def as_frequencies(frequencies: Numbers) -> Values:
    """Return a list of frequencies in Hz."""
    found = as_finite("frequencies", frequencies)
    require(
        "frequencies", found, lambda f: f >= 1e4, "Hz is too low. They are in Hz: 28 GHz is 28e9"
    )
    return found if found.ndim else found[None]


def require_band(name: str, table: Values | None, band: np.ndarray) -> None:
    """Refuse a band that reaches outside a table's frequencies."""
    if table is None or is_traced(table):
        return
    (low, high), (first, last) = ((float(np.min(x)), float(np.max(x))) for x in (band, table))
    if low < first * (1 - ROUNDING) or high > last * (1 + ROUNDING):
        shown = [format_quantity(x, "frequency", 6) for x in (low, high, first, last)]
        raise InputError(
            "The subcarriers run from {} to {}, but the {name} is known only from {} to {}. Change "
            "carrier or bandwidth, or extend the table.".format(*shown, name=name)
        )


def phase_steps(table: np.ndarray, axis: int) -> np.ndarray:
    """Return the phase step from each entry to the next along an axis, and 0 near a null."""
    table = np.moveaxis(table, axis, -1)
    steps = table[..., 1:] * table[..., :-1].conj()
    return np.where(abs(steps) > 0.1 * abs(steps).max(initial=0), np.angle(steps), 0)


def warn_if_coarse(name: str, table: Values, axis: int, between: str) -> None:
    """Warn if a concrete table's median phase step is too large to interpolate well."""
    if is_traced(table):
        return
    steps = abs(phase_steps(np.asarray(table), axis))
    if steps.any() and (usual := np.median(steps[steps > 0])) > MOST_CHORD:
        warn(
            f"The phase of the {name} turns by {usual:.1f} rad between neighbouring {between}, "
            "which is too far to interpolate well. Give more of them, or take out any feed's delay "
            "or offset of the phase centre."
        )
