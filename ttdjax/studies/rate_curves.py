"""The study behind `ttdjax rate`."""

import functools
from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from ttdjax.metrics.power import energy_efficiency, power_draw
from ttdjax.metrics.rate import achievable_rate, digital_rate
from ttdjax.model.channel import Channel
from ttdjax.model.precoder import Precoder
from ttdjax.model.propagation import spreading_amplitude
from ttdjax.model.random_links import random_channel
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.numerics.checks import require
from ttdjax.solvers.closed_forms import PhaseOnly
from ttdjax.studies.sampling import Sampler
from ttdjax.studies.sweeps import monte_carlo


def linear(snr_db: list[float]) -> np.ndarray:
    """Power ratios."""
    require(
        "snr", snr_db, lambda level: abs(level) <= 100, "dB is beyond 100 dB. It is in decibels"
    )
    return 10 ** (np.asarray(snr_db) / 10)


def channel_sampler(distance: float | None, **options: Any) -> Sampler:
    """Random channels with unit mean power in free space at the carrier, whatever their length."""

    def unit_power_channel(key: PRNGKeyArray, system: System) -> Channel:
        channel = random_channel(key, system, distance=distance, **options)
        if distance is None:
            return channel
        gains = safe.scale(channel.gains, 1 / spreading_amplitude(system, distance))
        return eqx.tree_at(lambda c: c.gains, channel, gains)

    return unit_power_channel


def rate_against_snr(
    system: System,
    methods: dict[str, Any],
    snr_db: list[float],
    allocation: str,
    n_chains: int,
    **options: Any,
) -> xr.Dataset:
    """`monte_carlo` of the rate, with its fully digital bound and the energy efficiency."""
    snr = linear(snr_db)

    def bound(system: System, _: Precoder, channel: Channel) -> Any:
        return digital_rate(system, channel, snr, allocation=allocation)

    metrics = {
        "rate": functools.partial(achievable_rate, snr=snr, allocation=allocation),
        "bound": bound,
    }
    found = monte_carlo(system, methods, metrics=metrics, **options)
    results = found.drop_dims("bound_index").rename(rate_index="snr_db")
    results["snr_db"] = ("snr_db", snr_db, {"long_name": "SNR", "units": "dB"})
    results["rate"].attrs = {"long_name": "Achievable rate", "units": "bit/s/Hz"}
    results["digital_rate"] = ("snr_db", found["bound"].values[0], results["rate"].attrs)
    results["digital_rate_ci"] = ("snr_db", found["bound_ci"].values[0])

    # An array of phase shifters alone has no TTDs to feed, unless it is charged their losses.
    watts = np.array(
        [
            power_draw(
                system,
                n_chains,
                **{"ttd_power": 0} if isinstance(m, PhaseOnly) and system.losses is None else {},
            )
            for m in methods.values()
        ]
    )
    results["power"] = ("design", watts, {"long_name": "Analog power draw", "units": "W"})
    efficiency = energy_efficiency(system, results["rate"].values, watts[:, None])
    results["energy_efficiency"] = (
        ("design", "snr_db"),
        efficiency,
        {"long_name": "Energy efficiency", "units": "bit/J"},
    )
    return results
