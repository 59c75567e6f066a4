"""The study behind `ttdjax train`: the error, the gain and the rate after beam training."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ttdjax import training
from ttdjax.checks import require_size
from ttdjax.metrics.gain import array_gain
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, batch_shape
from ttdjax.model.targets.places import Direction, Point
from ttdjax.objectives import mean_gain
from ttdjax.studies.estimates import Estimate
from ttdjax.studies.metric import Metric
from ttdjax.studies.rate_curves import linear
from ttdjax.studies.sweeps import sweep
from ttdjax.training.coordinates import coordinates_of
from ttdjax.training.pilots import from_broadside

SCHEMES = ("rainbow", "swept", "learned", "exhaustive")
_CANDIDATES_PER_BEAM = 4
_TITLES = {
    "angle_error": "Error of the angle",
    "distance_error": "Error of the distance",
    "rate": "Rate after training",
}


@dataclasses.dataclass(frozen=True)
class Region:
    """A sampler of users on the horizon, uniform in azimuth and, in the near field, in distance."""

    sector: list[float]
    distances: list[float] | None

    def __call__(self, key: PRNGKeyArray, system: System) -> AnyTarget:
        side, share = jax.random.uniform(key, (2,), jnp.float32).astype(float)
        azimuth = self.sector[0] + side * (self.sector[1] - self.sector[0])
        if self.distances is None:
            return Direction(azimuth)
        return _points(azimuth, self.distances[0] + share * (self.distances[1] - self.distances[0]))

    def grid(self, system: System, per_beam: int) -> AnyTarget:
        """Cover the region with `per_beam` points per beamwidth, and 2 or more per beam depth."""
        with jax.enable_x64(True):
            broadside, sector = map(np.asarray, from_broadside(system, self.sector))
        aperture, ends = system.array.extent(system.n_antennas, system.carrier), np.sin(sector)
        count = max(math.ceil(per_beam * aperture * np.ptp(ends)), 1) + 1
        require_size("candidates", count)
        azimuths = broadside + np.arcsin(np.linspace(ends[0], ends[1], count))
        if self.distances is None:
            return Direction(azimuths)
        nearness = 1 / np.array(self.distances)
        # Over one beam depth, the phase at the array's edge changes by one turn.
        depths = np.ptp(nearness) * aperture**2 * SPEED_OF_LIGHT / float(system.carrier) / 8
        n_rings = math.ceil(max(per_beam, 2) * depths) + 1
        require_size("candidates", count * n_rings)
        return _points(azimuths[:, None], 1 / np.linspace(nearness[0], nearness[1], n_rings)[None])


def _points(azimuth: ArrayLike, distance: ArrayLike) -> Point:
    x, y = distance * jnp.cos(azimuth), distance * jnp.sin(azimuth)
    return Point(jnp.stack([x, y, 0 * x], axis=-1))


def after_training(
    system: System,
    methods: dict[str, Any],
    schemes: list[str],
    region: Region,
    over: tuple[list[int], list[float]],
    estimating: dict[str, Any],
    **options: Any,
) -> xr.Dataset:
    """Sweep the numbers of pilots and the SNRs in dB, for each scheme and for perfect knowledge."""
    counts, snr_db = over
    snr, beams = linear(snr_db), region.grid(system, 1)
    candidates = region.grid(system, _CANDIDATES_PER_BEAM)

    @functools.cache
    def learned(n_pilots: int) -> Precoder:
        return training.learn(system, candidates, n_pilots=n_pilots, snr=np.exp(np.log(snr).mean()))

    pilots = {
        "rainbow": functools.partial(training.rainbow, **dataclasses.asdict(region)),
        "swept": functools.partial(training.swept_sectors, candidates=candidates),
        "learned": lambda _, n_pilots: learned(n_pilots),
    }
    estimates: dict[str, Estimate | None] = {
        name: training.Training(pilots[name], candidates, 1.0, **estimating)
        if name in pilots
        else training.Exhaustive(beams, 1.0, **estimating)
        for name in schemes
    }
    metrics: dict[str, Any] = {"angle_error": Metric(_angle_error, units="rad", log=True)}
    if region.distances is not None:
        metrics["distance_error"] = Metric(_distance_error, units="m", log=True)
    metrics |= {"mean_gain": mean_gain, "rate": Metric(_rate, units="bit/s/Hz")}
    axes = {"n_pilots": counts, "snr": snr} if pilots.keys() & schemes else {"snr": snr}
    results = sweep(
        system,
        axes,
        methods,
        sampler=region,
        metrics=metrics,
        estimate=estimates | {"perfect": None},
        **options,
    )
    results = results.rename(snr="snr_db")
    results["snr_db"] = ("snr_db", snr_db, {"long_name": "SNR", "units": "dB"})
    for name, title in _TITLES.items():
        for own in results.variables.keys() & {name, f"{name}_level", f"{name}_quantile"}:
            results[own].attrs["long_name"] = title
    return results.assign_attrs(n_plain_beams=math.prod(batch_shape(beams)))


def _angle_error(
    system: System, precoder: Precoder, target: AnyTarget, estimate: AnyTarget
) -> Float[Array, ""]:
    apart = coordinates_of(estimate)[0] - coordinates_of(target)[0]
    return abs(apart - 2 * jnp.pi * jnp.round(apart / (2 * jnp.pi)))


def _distance_error(
    system: System, precoder: Precoder, target: AnyTarget, estimate: AnyTarget
) -> Float[Array, ""]:
    return abs(1 / coordinates_of(estimate)[1] - 1 / coordinates_of(target)[1])


def _rate(system: System, precoder: Precoder, target: AnyTarget, snr: float) -> Float[Array, ""]:
    return jnp.log2(1 + snr * array_gain(system, precoder, target) ** 2).mean()
