"""What the experiments share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import ttdjax as tj

FOLDER = Path("results")
PAPER_HARDWARE = tj.System(phase_bits=4, delay_step=2e-12)
METHODS = {
    "dpp": tj.DPP(),
    "closed_form": tj.ClosedForm(),
    "jpta": tj.JPTA(),
    "centered": tj.Centered(),
    "refine": tj.Refine(),
}


def publish(name: str, figure: Figure, data: xr.Dataset) -> None:
    """Save a figure as PDF and PNG, with its data beside it."""
    for suffix in ("pdf", "png"):
        tj.plot.save(figure, FOLDER / f"{name}.{suffix}", overwrite=True)
    tj.io.save_results(FOLDER / f"{name}.csv", data, overwrite=True)
    print(f"Wrote {FOLDER / name}.pdf, .png and .csv")


def labelled(values: Any, long_name: str, units: str = "", **coordinates: Any) -> xr.DataArray:
    """Values with a dimension for each keyword, in order: a list, or an `axis`."""
    attributes = {"long_name": long_name} | ({"units": units} if units else {})
    axes = {
        name: axis.variable if isinstance(axis, xr.DataArray) else axis
        for name, axis in coordinates.items()
    }
    return xr.DataArray(np.asarray(values), axes, list(axes), attrs=attributes)


def axis(name: str, values: Any, long_name: str, units: str = "") -> xr.DataArray:
    """A labelled axis."""
    return labelled(values, long_name, units, **{name: np.asarray(values)})


def gain_of(system: tj.System, psi: Any, method: Any, rounding: str = "compensated") -> np.ndarray:
    """The gain of a method's design toward its own target."""
    return np.asarray(tj.array_gain(system, tj.design(system, psi, method, rounding), psi), float)


def cdf(gains: Any, **coordinates: Any) -> xr.DataArray:
    """The share of subcarriers, the last axis of `gains`, at or below each level."""
    levels = np.linspace(0, 1, 1001)
    shares = (np.asarray(gains)[..., None] <= levels).mean(axis=-2)
    return labelled(
        shares, "CDF over subcarriers", **coordinates, gain=axis("gain", levels, "Array gain")
    )


def even_angles(count: int) -> np.ndarray:
    """The midpoints of even steps from -90 to 90 degrees, in radians."""
    return np.pi * ((np.arange(count) + 0.5) / count - 0.5)


def seconds(function: Callable[[], Any], repeats: int = 7) -> float:
    """The median time of a call, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))
