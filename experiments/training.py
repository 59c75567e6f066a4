"""Beam training on other groups' near-field pilots, and with learned pilots on poor hardware."""

import time

import jax
import numpy as np

import ttdjax as tj
from tests.cases import peers_rainbow, points_at
from ttdjax import training

EDGE = np.sin(np.pi / 3)
# Each has its SNRs in dB, and how often a pilot is repeated.
PEERS = {"cui": ((-5, 0), 16), "zheng": ((5, 10), 1)}
# Each has its pilots, and its SNR in dB.
POOR = [
    (tj.System(48, 12, 250e-12, 140e9, 14e9, 32), 3, 12),
    (tj.System(64, 16, 400e-12, 100e9, 10e9, 32), 4, 10),
]
# Each says whether it has the phases.
ESTIMATORS = [("strongest", False), ("grid", False), ("polished", False), ("polished", True)]


def near_field(name: str, count: int = 200) -> None:
    """Score a pure delay toward the estimate, by the mean of `log2(1 + snr g**2)`."""
    system, theirs, (near, far) = peers_rainbow(name)
    rng, (levels, repeats) = np.random.default_rng(0), PEERS[name]
    users = points_at(np.sin(rng.uniform(-1, 1, count) * np.pi / 3), rng.uniform(near, far, count))
    grid = points_at(np.linspace(-EDGE, EDGE, 600)[:, None], 1 / np.linspace(1 / far, 1 / near, 10))
    ours = training.rainbow(system, 10, distances=(near, far))
    for whose, pilots, estimators in (
        ("their", theirs, ESTIMATORS),
        ("our", ours, ESTIMATORS[-1:]),
    ):
        began = time.perf_counter()
        table = jax.block_until_ready(training.tabulate(system, pilots, grid))
        span = np.ptp(pilots.delays, axis=1).max()
        took = time.perf_counter() - began
        print(f"{name}, {whose} pilots of {span * 1e9:.1f} ns: table in {took:.0f} s")
        for level in levels:
            snr = 10 ** (level / 10)
            samples = training.measure(jax.random.key(1), system, pilots, users, snr * repeats)
            for estimator, has_phases in estimators:
                began, heard = time.perf_counter(), samples if has_phases else abs(samples)
                found = jax.block_until_ready(
                    training.estimate(system, pilots, heard, table, estimator=estimator)
                )
                each = (time.perf_counter() - began) / count
                gains = tj.array_gain(system, tj.design(system, found), users)
                print(
                    f"  {level} dB, {estimator}{' with phases' * has_phases}: "
                    f"{np.log2(1 + snr * gains**2).mean():.2f} of {np.log2(1 + snr):.2f}, "
                    f"{each * 1e3:.0f} ms a user",
                    flush=True,
                )


def gain_after(
    system: tj.System, pilots: tj.Precoder, grid: np.ndarray, snr: float, count: int = 5000
) -> list[float]:
    """The mean power gain at the carrier: from magnitudes on the grid, and by the default."""
    users = np.random.default_rng(0).uniform(-0.87, 0.87, count)
    samples = training.measure(jax.random.key(1), system, pilots, users, snr)
    found = (
        training.estimate(system, pilots, abs(samples), grid, estimator="grid"),
        training.estimate(system, pilots, samples, grid),
    )
    turns = np.multiply.outer(np.array(found) - users, np.arange(system.n_antennas) / 2)
    return (abs(np.exp(2j * np.pi * turns).mean(axis=-1)) ** 2).mean(axis=-1).tolist()


def poor_hardware() -> None:
    for system, n_pilots, level in POOR:
        grid, snr = np.linspace(-0.87, 0.87, 8 * system.n_antennas), 10 ** (level / 10)
        began = time.perf_counter()
        learned = jax.block_until_ready(training.learn(system, grid, n_pilots=n_pilots, snr=snr))
        print(f"{system.n_antennas} antennas, learned in {time.perf_counter() - began:.0f} s")
        swept = training.swept_sectors(system, grid, n_pilots)
        for name, pilots in (("swept sectors", swept), ("learned", learned)):
            print(f"  {name}: {np.round(gain_after(system, pilots, grid, snr), 3)}", flush=True)


if __name__ == "__main__":
    poor_hardware()
    for peer in PEERS:
        near_field(peer)
