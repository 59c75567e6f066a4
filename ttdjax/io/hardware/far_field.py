"""A far field is what a pattern's file holds, before a polarisation and a boresight are chosen."""

from typing import NamedTuple

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.hardware.grids import on_grid, require_whole

# A peak of this many volts at 1 m, from 1 W, is a gain of 1: sqrt(eta / 2 pi).
VOLTS_OF_ISOTROPIC = 7.7433


class FarField(NamedTuple):
    """This holds fields whose squares are gains, with angles in degrees.

    Attributes:
        parts: `[phi, theta, frequency]` for "theta" and "phi", or for "total" alone.
        theta: `None` for one cut around the horizon.
        boresight: The axis that the format itself makes the antenna look along, if any.
    """

    parts: dict[str, np.ndarray]
    phi: np.ndarray
    theta: np.ndarray | None
    frequencies: np.ndarray | None
    boresight: str | None = None


def of_rows(
    parts: dict[str, np.ndarray], phi: np.ndarray, theta: np.ndarray, frequencies: np.ndarray | None
) -> FarField:
    """Put rows on a grid. A negative theta lies on the other side, where both unit vectors flip."""
    if np.ptp(theta) >= 360:  # The end of a whole turn repeats its start, but for noise.
        kept = theta < theta.min() + 360
        parts, band = {name: x[kept] for name, x in parts.items()}, frequencies
        return of_rows(parts, phi[kept], theta[kept], None if band is None else band[kept])
    theta = np.where((theta < -180) | (theta > 180), (theta + 180) % 360 - 180, theta)
    is_cut, is_pole = theta.min() < 0, np.isin(theta, (-180, 0, 180))
    again = np.append(np.arange(len(theta)), np.flatnonzero(is_pole & is_cut))
    flips = np.append(theta < 0, theta[again[len(theta) :]] >= 0)
    axes = {"phi": phi[again] + 180 * flips, "theta": abs(theta[again])}
    axes = {name: x.round(6) for name, x in axes.items()}
    axes["phi"] = axes["phi"] % 360 if is_cut else axes["phi"]
    axes["frequency"] = np.zeros(len(again)) if frequencies is None else frequencies[again]
    grids, points = {}, []
    for name, values in parts.items():
        signs = np.where(flips & (name != "total"), -1, 1)
        grids[name], points = on_grid(values[again] * signs, **axes)
        require_whole(grids[name], **dict(zip(axes, points, strict=True)))
    if len(points[0]) <= 4 < len(points[1]):
        if len(points[0]) < 3:
            raise InputError(
                "It holds one cut through the poles, which does not say how the array lies. Give "
                "two cuts, or name its angle azimuth for a cut along the array."
            )
        warn("The pattern has only two cuts, and is interpolated between them.")
    band = None if frequencies is None else points[2]
    if len(points[1]) == 1 and points[1][0] == 90:
        return FarField(grids, points[0], None, band, "x")
    return FarField(grids, points[0], points[1], band)
