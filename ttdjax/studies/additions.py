"""Beam patterns, convergence curves and the upper bound, which commands add to their results."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ttdjax import bounds, objectives
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.errors import InputError, warn
from ttdjax.metrics.gain import array_gain
from ttdjax.model.antennas.arrays import broadside_near
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import Place, as_object, as_target, batch_shape, turned
from ttdjax.studies.engine.loop import Progress
from ttdjax.studies.iterations import convergence

_N_ANGLES, _MOST_FREQUENCIES = 161, 43
# A traced gain is NaN outside a pattern's table, where a figure stays blank.
_where_known = at_either_precision(jax.jit(array_gain))


def if_possible(
    what: str, addition: Callable[..., xr.Dataset], results: xr.Dataset, *arguments: object
) -> xr.Dataset:
    """Apply `addition` to the results. If it is refused, warn and return the results unchanged."""
    try:
        return addition(results, *arguments)
    except InputError as error:
        warn(f"The results lack {what}. {error}")
        return results


def with_beams(results: xr.Dataset, system: System, targets: Any) -> xr.Dataset:
    """Add `beam`, the gain of each precoder in the results against azimuth around its target."""
    place = as_object(targets := as_target(targets))
    assert isinstance(place, Place)
    azimuths = np.asarray(place.bearing)
    # A plain `psi` is already measured from broadside.
    broadside = broadside_near(system.array, azimuths) if isinstance(targets, Place) else 0
    angles = azimuths - np.asarray(broadside)
    # The span covers the beam squint of an array without TTDs, and some sidelobes.
    aperture = max(system.array.extent(system.n_antennas, system.carrier), 1)
    reach = 0.6 * float(system.bandwidth / system.carrier) * abs(np.sin(angles)) + 4 / aperture
    halves = np.minimum(reach / np.maximum(abs(np.cos(angles)), reach**0.5), np.pi / 2)
    turns = np.outer(halves, np.linspace(-1, 1, _N_ANGLES))
    around = jax.vmap(jax.vmap(turned, (None, 0)))(targets, jnp.asarray(turns, float))
    phases, delays = (np.nan_to_num(results[f"{x}_by_target"].values) for x in ("phases", "delays"))
    stride = -(-system.n_subcarriers // _MOST_FREQUENCIES)
    kept = slice((system.n_subcarriers - 1) % stride // 2, None, stride)
    gains = [
        _where_known(system, Precoder(*(x[:, None] for x in own)), around)[..., kept]
        for own in zip(phases, delays, strict=True)
    ]
    # A method that returned weights, or failed, has no settings in the results.
    is_set = results["delays_by_target"].notnull().all("ttd").values
    gains = np.where(is_set[..., None, None], gains, np.nan)
    frequencies = results["frequency"][kept]
    return results.assign(
        beam=(("design", "target", "beam_angle", "beam_frequency"), gains),
        beam_azimuth=(("target", "beam_angle"), np.rad2deg(azimuths[:, None] + turns)),
    ).assign_coords(beam_frequency=("beam_frequency", frequencies.values, frequencies.attrs))


def with_convergence(
    results: xr.Dataset, system: System, methods: dict[str, Any], targets: Any, goal: Any
) -> xr.Dataset:
    """Add the variables of `convergence` for the objective `goal`; `None` means the mean gain."""
    score = objectives.mean_gain if goal is None else goal
    is_known = score is objectives.mean_gain and "upper_bound" in results
    bound = results["upper_bound"].item() if is_known else True
    return results.assign(convergence(system, methods, targets=targets, score=score, bound=bound))


def with_upper_bound(
    results: xr.Dataset, system: System, targets: Any, progress: Progress
) -> xr.Dataset:
    """Add `upper_bound`, averaged over the samples that did not fail, and each method's share.

    The study's samples are `targets`, repeated in order if there are more samples than targets.
    """
    if results["n_failed"].any() and "failed_sample" not in results.coords:
        raise InputError(
            "Some samples failed, and the run does not list them all, so the bound cannot cover "
            "the same ones. Start the run again without its checkpoint."
        )
    targets, each = as_target(targets), []
    (count,) = batch_shape(targets)
    for index in range(count):
        each.append(float(bounds.mean_gain(system, targets[index])))
        progress(index + 1, count)
    failed = np.asarray(results.coords.get("failed_sample", ()), int)
    mean = np.delete(np.resize(each, results.n_targets), failed).mean()
    results = results.assign(upper_bound=mean, share_of_bound=results["mean_gain"] / mean)
    results["share_of_bound"].attrs = {"long_name": "Share of the upper bound"}
    has_each = "target" in results.dims
    return results.assign(upper_bound_by_target=("target", each)) if has_each else results
