"""The study behind `ttdjax rate`: the achievable rate against the SNR."""

import functools
from typing import Any, cast

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from ttdjax.checks import as_count, require
from ttdjax.errors import InputError
from ttdjax.methods.choice import choose_paths
from ttdjax.methods.closed_forms import PhaseOnly
from ttdjax.methods.fully_digital import FullyDigital
from ttdjax.methods.phase_shifters import PhaseShiftersOnly
from ttdjax.metrics.multiuser import sum_rate
from ttdjax.metrics.power import power_draw
from ttdjax.metrics.rate import achievable_rate, digital_rate
from ttdjax.model.channels.channel import AnyChannel, Channel, MultiUser
from ttdjax.model.channels.propagation import spreading_amplitude
from ttdjax.model.channels.random_links import clustered_channel, random_channel
from ttdjax.model.channels.sub_connected import SubConnected
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.studies.sampling import Sampler
from ttdjax.studies.sweeps import monte_carlo


def linear(snr_db: list[float]) -> np.ndarray:
    """Convert decibels to power ratios."""
    require(
        "snr", snr_db, lambda level: abs(level) <= 100, "dB is beyond 100 dB. It is in decibels"
    )
    return 10 ** (np.asarray(snr_db) / 10)


def channel_sampler(distance: float | None, **options: Any) -> Sampler:
    """Return a sampler of channels with unit mean power in free space at the carrier.

    The option `n_clusters` gives clustered channels. The option `shape` gives a `MultiUser` with
    that many users.
    """

    def unit_power_channel(key: PRNGKeyArray, system: System) -> Channel | MultiUser:
        draw = clustered_channel if "n_clusters" in options else random_channel
        channel = draw(key, system, distance=distance, **options)
        if distance is not None:
            gains = safe.scale(channel.gains, 1 / spreading_amplitude(system, distance))
            channel = eqx.tree_at(lambda c: c.gains, channel, gains)
        return MultiUser(channel) if "shape" in options else channel

    return unit_power_channel


def in_groups(
    channels: AnyChannel, n_users: int, seed: int, n_chains: int | None = None
) -> MultiUser:
    """Group the users in a random order, because neighbours in a file would share a beam."""
    (count,) = channels.batch_shape
    if count < as_count("n_users", n_users):
        raise InputError(f"n_users = {n_users} is more than the {count} users that have a path.")
    order = np.random.default_rng(as_count("seed", seed, least=0)).permutation(count)
    return MultiUser(channels[order[: count - count % n_users].reshape(-1, n_users)], n_chains)


def prepared(system: System, link: Any, sub_connected: bool, snr: float | None) -> Any:
    """Put a link on a sub-connected array if asked, and choose its paths if there is an `snr`."""
    link = SubConnected(system, link) if sub_connected else link
    return link if snr is None else choose_paths(system, link, snr)


def draw_with_chains(
    sampler: Sampler, key: PRNGKeyArray, system: System, n_chains: int
) -> MultiUser:
    """Draw several users from a sampler, and serve them with `n_chains` RF chains."""
    return MultiUser(cast(MultiUser, sampler(key, system)).channels, n_chains)


def draw_prepared(sampler: Sampler, key: PRNGKeyArray, system: System, **steps: Any) -> Any:
    """Draw a link from a sampler, and pass it through `prepared`."""
    return prepared(system, sampler(key, system), **steps)


def rate_against_snr(
    system: System,
    methods: dict[str, Any],
    snr_db: list[float],
    allocation: str,
    n_chains: int,
    scheme: str | None = None,
    from_estimate: bool = False,
    powers: dict[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run `monte_carlo` of the rate, with its fully digital bound and the energy efficiency.

    If `scheme` is given, the links have several users. With `from_estimate`, the digital precoder
    is also built from the estimate. `powers` holds the keyword arguments of `power_draw`.
    """
    snr = linear(snr_db)

    def bound(system: System, _: Precoder, channel: Channel) -> Any:
        return digital_rate(system, channel, snr, allocation=allocation)

    metrics: dict[str, Any] = {
        "rate": functools.partial(achievable_rate, snr=snr, allocation=allocation),
        "bound": bound,
    }
    if scheme is not None:
        metrics["rate"] = functools.partial(sum_rate, snr=snr, scheme=scheme)
        metrics["bound"] = lambda system, _, users: digital_rate(system, users, snr, scheme=scheme)
    if from_estimate:
        metrics["rate"] = functools.partial(_from_estimate, metrics["rate"])
    found = monte_carlo(system, methods, metrics=metrics, **options)
    results = found.drop_dims(["bound_index", "bound_level"], errors="ignore")
    results = results.rename(rate_index="snr_db")
    results["snr_db"] = ("snr_db", snr_db, {"long_name": "SNR", "units": "dB"})
    results["rate"].attrs = {
        "long_name": "Sum rate" if scheme else "Achievable rate",
        "units": "bit/s/Hz",
    }
    for name in results.variables.keys() & {"rate_level", "rate_quantile"}:
        results[name].attrs = results["rate"].attrs
    pairs = [x if isinstance(x, tuple) else (system, x) for x in methods.values()]
    usual = next((index for index, (own, _) in enumerate(pairs) if own is system), 0)
    results["digital_rate"] = ("snr_db", found["bound"].values[usual], results["rate"].attrs)
    results["digital_rate_ci"] = ("snr_db", found["bound_ci"].values[usual])

    watts = np.array([_watts(own, method, n_chains, powers or {}) for own, method in pairs])
    if (receiver := options.get("receiver")) is not None:
        hearing = (powers or {}) | {"architecture": "fully_connected"}
        for index, (_, method) in enumerate(pairs):
            own, method = receiver if isinstance(receiver, tuple) else (receiver, method)
            watts[index] += _watts(own, method, n_chains, hearing)
    results["power"] = ("design", watts, {"long_name": "Power draw", "units": "W"})
    # The efficiency is undefined for hardware that draws no power.
    drawn = np.where(watts > 0, watts, np.nan)[:, None]
    efficiency = results["rate"].values * float(system.bandwidth) / drawn
    attributes = {"long_name": "Energy efficiency", "units": "bit/J"}
    results["energy_efficiency"] = ("design", "snr_db"), efficiency, attributes
    return results


def _watts(system: System, method: object, n_chains: int, powers: dict[str, Any]) -> float:
    """Return the power draw. A phase-only method pays for TTDs only if the system has losses."""
    if method is None or isinstance(method, FullyDigital):
        powers = powers | {"architecture": "digital"}
    elif isinstance(method, PhaseOnly | PhaseShiftersOnly) and system.losses is None:
        powers = powers | {"ttd_power": 0}
    return float(power_draw(system, n_chains, **powers))


def _from_estimate(rate: Any, system: System, precoder: Precoder, link: Any, estimate: Any) -> Any:
    return rate(system, precoder, link, estimate=estimate)
