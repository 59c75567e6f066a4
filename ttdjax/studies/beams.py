"""The beams of a few given targets over angle and frequency, for the command line's figures."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import Direction, Point, as_target, turned

_N_ANGLES, _MOST_FREQUENCIES = 161, 43


def with_beams(results: xr.Dataset, system: System, targets: Any) -> xr.Dataset:
    """Add `beam`: the gain of the results' precoders as each target is turned in azimuth."""
    targets = as_target(targets)
    if isinstance(targets, Point):
        azimuths = np.arctan2(targets.position[:, 1], targets.position[:, 0])
    else:
        azimuths = targets.azimuth if isinstance(targets, Direction) else np.arcsin(targets)
    # Wide enough for the squint of phase shifters alone, and for some sidelobes.
    aperture = max(system.array.extent(system.n_antennas, system.carrier), 1)
    reach = 0.6 * float(system.bandwidth / system.carrier) * abs(np.sin(azimuths)) + 4 / aperture
    halves = np.minimum(reach / np.maximum(abs(np.cos(azimuths)), reach**0.5), np.pi / 2)
    turns = np.outer(halves, np.linspace(-1, 1, _N_ANGLES))
    around = jax.vmap(jax.vmap(turned, (None, 0)))(targets, jnp.asarray(turns, float))
    phases, delays = (np.nan_to_num(results[f"{x}_by_target"].values) for x in ("phases", "delays"))
    stride = -(-system.n_subcarriers // _MOST_FREQUENCIES)
    kept = slice((system.n_subcarriers - 1) % stride // 2, None, stride)
    gains = [
        array_gain(system, Precoder(*(x[:, None] for x in own)), around)[..., kept]
        for own in zip(phases, delays, strict=True)
    ]
    frequencies = results["frequency"][kept]
    return results.assign(
        beam=(("design", "target", "beam_angle", "beam_frequency"), np.array(gains)),
        beam_azimuth=(("target", "beam_angle"), np.rad2deg(np.asarray(azimuths)[:, None] + turns)),
    ).assign_coords(beam_frequency=("beam_frequency", frequencies.values, frequencies.attrs))
