"""Colour maps of one precoder's gain."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from ttdjax.checks import Numbers
from ttdjax.errors import InputError
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import AnyPrecoder, check_scored
from ttdjax.model.system import System
from ttdjax.model.targets.places import Direction, Point
from ttdjax.plot.lines import FLOOR_DB, axis_of, decibels
from ttdjax.plot.names import Labels, label
from ttdjax.plot.style import drawing_on, grid, styled


def beam_pattern(
    system: System,
    precoder: AnyPrecoder,
    azimuths: Numbers | None = None,
    *,
    zenith: float = np.pi / 2,
    ax: Axes | None = None,
    db: bool = False,
) -> Figure:
    """Draw one precoder's gain over azimuth and frequency.

    `azimuths` and `zenith` are in radians, and `azimuths=None` covers -90 to 90 degrees. `ax` and
    `db` are as for `curves`.
    """
    _require_one(system, precoder)
    if azimuths is None:
        azimuths = np.linspace(-np.pi / 2, np.pi / 2, max(721, 4 * system.n_antennas + 1))
    gain = np.asarray(array_gain(system, precoder, Direction(azimuths, zenith)))
    axes = {
        "Azimuth (deg)": np.rad2deg(azimuths),
        "Frequency (GHz)": np.asarray(system.frequencies) / 1e9,
    }
    return _map(axes, gain.T, "Array gain", ax, db)


def focal_plane(
    system: System,
    precoder: AnyPrecoder,
    x: Numbers,
    y: Numbers,
    *,
    z: float = 0.0,
    ax: Axes | None = None,
    db: bool = False,
) -> Figure:
    """Draw one precoder's mean gain over the band, on a grid of points at height `z`.

    `x`, `y` and `z` are in metres from the array's centre. `ax` and `db` are as for `curves`.
    """
    _require_one(system, precoder)
    points = np.stack(np.broadcast_arrays(*np.meshgrid(x, y), z), axis=-1)
    gain = np.asarray(array_gain(system, precoder, Point(points)).mean(axis=-1))
    return _map({"x (m)": np.asarray(x), "y (m)": np.asarray(y)}, gain, "Mean array gain", ax, db)


def beam_maps(results: xr.Dataset, width: str | None, db: bool, labels: Labels) -> Figure:
    """Draw each method's beam toward one target of the results."""
    count = results.sizes["design"]
    n_rows = -(-count // (2 if width == "column" else 3))
    figure, panels = grid(n_rows, -(-count // n_rows), width, sharex=True, sharey=True)
    name, unit = axis_of(results["beam_frequency"], labels)
    axes = {
        "Azimuth (deg)": results["beam_azimuth"].values,
        name: results["beam_frequency"].values / unit,
    }
    top = _top(results["beam"].values)
    with styled(figure):
        meshes = [
            _mesh(ax, axes, x.values.T, db, top)
            for ax, x in zip(panels, results["beam"], strict=False)
        ]
        for ax, method in zip(panels, results["design"].values, strict=False):
            ax.set_title(label(method, labels))
            ax.label_outer()
        for index in range(count, len(panels)):
            panels[index].set_axis_off()
            above = panels[index - len(panels) // n_rows]
            above.set_xlabel(next(iter(axes)))
            above.tick_params(labelbottom=True)
        figure.colorbar(meshes[0], ax=panels, label="Array gain" + " (dB)" * db, aspect=20 * n_rows)
    return figure


def _require_one(system: System, precoder: AnyPrecoder) -> None:
    check_scored(system, precoder)
    if precoder.batch_shape:
        raise InputError(
            f"A map shows one precoder, not a batch of {precoder.batch_shape}. Index it."
        )


def _map(
    axes: dict[str, np.ndarray], gain: np.ndarray, name: str, ax: Axes | None, db: bool
) -> Figure:
    with drawing_on(ax) as (figure, ax):
        figure.colorbar(_mesh(ax, axes, gain, db, _top(gain)), ax=ax, label=name + " (dB)" * db)
    return figure


def _top(gain: np.ndarray) -> float:
    return float(np.nanmax(gain, initial=1))


def _mesh(
    ax: Axes, axes: dict[str, np.ndarray], gain: np.ndarray, db: bool, highest: float
) -> QuadMesh:
    x_label, y_label = axes
    ax.grid(False)
    ax.set(xlabel=x_label, ylabel=y_label)
    low, high = (FLOOR_DB, float(decibels(highest))) if db else (0, highest)
    shown = decibels(gain) if db else gain
    return ax.pcolormesh(*axes.values(), shown, vmin=low, vmax=high, rasterized=True)
