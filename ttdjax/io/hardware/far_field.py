"""The far field as a pattern file holds it, before a polarisation and a boresight are chosen."""

from typing import NamedTuple

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.hardware.grids import on_grid, require_whole

# The peak voltage at 1 m of an antenna with gain 1 that is fed 1 W: sqrt(eta / 2 pi).
VOLTS_OF_ISOTROPIC = 7.7433
DIPOLE_DBI = 2.15
_MOST_HOLES = 0.1


class FarField(NamedTuple):
    """A far field on a grid of angles in degrees. The squared magnitude of the field is the gain.

    Attributes:
        parts: The field `[phi, theta, frequency]` under the keys "theta" and "phi", or "total".
        theta: The zenith angles, or `None` for a single cut around the horizon.
        boresight: The axis that the antenna faces, if the file format defines it.
        is_volts: Whether the file gave volts without their power, so that 1 W was assumed.
        is_from_cuts: Whether most of the sphere is only interpolated between two cuts.
        rated_band: The lowest and highest frequency in Hz that a data sheet names.
    """

    parts: dict[str, np.ndarray]
    phi: np.ndarray
    theta: np.ndarray | None
    frequencies: np.ndarray | None
    boresight: str | None = None
    is_volts: bool = False
    is_from_cuts: bool = False
    rated_band: tuple[float, float] | None = None


def shared_out(
    total: np.ndarray, along_theta: np.ndarray, along_phi: np.ndarray
) -> dict[str, np.ndarray]:
    """Scale two polarisations, given in any unit, so that their joint magnitude is `total`."""
    size = np.maximum(np.hypot(abs(along_theta), abs(along_phi)), 1e-300)
    return {"theta": total * (along_theta / size), "phi": total * (along_phi / size)}


def warn_not_realized(kind: str) -> None:
    """Warn that a `"gain"` or a `"directivity"` is used as the realised gain."""
    lacking = "the mismatch" if kind == "gain" else "the mismatch and the antenna's own loss"
    warn(f"The pattern's {kind} is taken for the realised gain, although it leaves out {lacking}.")


def of_rows(
    parts: dict[str, np.ndarray], phi: np.ndarray, theta: np.ndarray, frequencies: np.ndarray | None
) -> FarField:
    """Put rows on a grid. A negative theta lies at phi + 180, where both unit vectors flip."""
    if np.ptp(theta) >= 360:  # The end of a full turn repeats its start, apart from noise.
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
    holes = np.isnan(next(iter(grids.values())))
    if holes.mean() > _MOST_HOLES or holes.mean(axis=0).max() > 0.5:
        require_whole(next(iter(grids.values())), **dict(zip(axes, points, strict=True)))
    if holes.any():
        _fill(grids, holes, points[0], points[1])
    if is_from_cuts := len(points[0]) <= 4 < len(points[1]):
        if len(points[0]) < 3:
            raise InputError(
                "It holds one cut through the poles, which does not say how the array lies. Give "
                "two cuts, or name its angle azimuth for a cut along the array."
            )
        warn("The pattern has only two cuts, and is interpolated between them.")
    band = None if frequencies is None else points[2]
    is_horizon = len(points[1]) == 1 and points[1][0] == 90
    return FarField(
        grids, points[0], None if is_horizon else points[1], band, is_from_cuts=is_from_cuts
    )


def _fill(
    grids: dict[str, np.ndarray], holes: np.ndarray, phi: np.ndarray, theta: np.ndarray
) -> None:
    first = np.argwhere(holes)[0]
    warn(
        f"The pattern lacks {holes.sum():,} of its {holes.size:,} values, the first at phi "
        f"{phi[first[0]]:g}, theta {theta[first[1]]:g}. They are filled in from the neighbouring "
        "azimuths."
    )
    for ring, frequency in np.argwhere(holes.any(axis=0)):
        known = ~holes[:, ring, frequency]
        for grid in grids.values():
            grid[:, ring, frequency] = np.interp(phi, phi[known], grid[known, ring, frequency])
