"""Rates beside NumPy, and against the number of paths."""

from functools import partial

import jax
import numpy as np

import ttdjax as tj
from benchmarks.timing import measure, report, verdict
from tests import literal

COUNT = 64


def _numpy_rates(system: tj.System, precoders: tj.Precoder, channels: tj.Channel) -> np.ndarray:
    """In complex64, from each path's response and without forming H."""
    offsets = (literal.frequencies(system) - system.carrier).astype(np.float32)
    ratios = 1 + offsets / np.float32(system.carrier)

    def phasors(radians: np.ndarray) -> np.ndarray:
        return np.cos(radians) + np.complex64(1j) * np.sin(radians)

    def steering(psi: np.ndarray, count: int) -> np.ndarray:
        places = np.arange(count, dtype=np.float32)[:, None] * psi
        return phasors(-np.pi * ratios[:, None, None] * places)

    rates = []
    leaves = (precoders.phases, precoders.delays, channels.departure, channels.arrival)
    for phases, delays, departure, arrival, gains, lags in zip(
        *map(np.asarray, (*leaves, channels.gains, channels.delays)), strict=True
    ):
        delayed = phasors(
            -2 * np.pi * ratios[:, None, None] * (delays * np.float32(system.carrier))
        )
        analog = (phasors(phases) * delayed[..., None]).reshape(len(offsets), len(phases), -1).mT
        paths = (
            steering(arrival, 4) * (gains * phasors(-2 * np.pi * offsets[:, None] * lags))[:, None]
        )
        seen = paths @ (steering(departure, system.n_antennas).conj().mT @ analog)
        gram = analog.conj().mT @ analog
        logs = [np.linalg.slogdet(x)[1] for x in (gram + seen.conj().mT @ seen / 4, gram)]
        rates.append((logs[0] - logs[1]).mean() / np.log(2))
    return np.array(rates)


def beside_numpy() -> None:
    print(f"rate, {COUNT} channels, for each")
    system = tj.System()
    channels = tj.random_channel(jax.random.key(0), system, COUNT)
    link = (system, tj.design(system, channels), channels)
    runs = partial(tj.achievable_rate, *link, 1.0), partial(_numpy_rates, *link)
    for name, run, timing in zip(("ttdjax", "NumPy"), runs, measure(COUNT, 3, *runs), strict=True):
        report(name, timing, f"mean rate {run().mean():.3f}")


def against_paths() -> None:
    print("48 and 480 paths, for each channel")
    system, timings = tj.System(), []
    for n_clusters in (4, 40):
        channels = tj.clustered_channel(
            jax.random.key(0), system, 4, n_clusters=n_clusters, n_rays=12
        )
        runs = (
            partial(tj.achievable_rate, system, tj.design(system, channels), channels, 1.0),
            partial(tj.digital_rate, system, channels, 1.0),
            partial(tj.choose_paths, system, channels, 1.0),
        )
        timings.append(measure(4, 3, *runs))
    for name, few, many in zip(
        ("achievable_rate", "digital_rate", "choose_paths"), *timings, strict=True
    ):
        report(f"{name}, 480", many, verdict(many.each / few.each, most=12))


if __name__ == "__main__":
    beside_numpy()
    against_paths()
