"""The gain with real antennas and devices, beside ideal hardware and the dense formula."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import ttdjax as tj
from benchmarks.timing import measure, report, verdict

COUNT = 512


def beside_ideal() -> None:
    print(f"array_gain with real parts, {COUNT} AoDs, for each")
    ideal, rng, psi = tj.System(), np.random.default_rng(0), np.linspace(-0.9, 0.9, COUNT)
    band, azimuth = np.linspace(284e9, 316e9, 65), np.linspace(-np.pi / 2, np.pi / 2, 91)
    field = 1 + 0.1 * rng.normal(size=(256, 91, 65)) + 0j

    def device(longest: float) -> tj.Device:
        return tj.Device(np.exp(-2j * np.pi * np.outer(np.linspace(0, longest, 16), band)), band)

    shared = {
        "TR 38.901": tj.patterns.TR38901(),
        "one table": tj.patterns.Table(field[0], azimuth, None, band),
    }
    systems = {name: ideal.replace(pattern=own) for name, own in shared.items()}
    systems["embedded patterns"] = ideal.replace(
        pattern=tj.patterns.Table(field, azimuth, None, band)
    )
    systems["devices with codes"] = ideal.replace(phase_shifter=device(3e-12), ttd=device(320e-12))
    systems["one coupling matrix"] = ideal.replace(
        coupling=tj.Coupling(0.01 * rng.normal(size=(256, 256)))
    )

    @jax.jit
    def formula(precoder: tj.Precoder, psi: jax.Array) -> jax.Array:
        lags = (
            psi[:, None, None] * jnp.arange(256).reshape(16, 16) / 600e9
            - precoder.delays[..., None]
        )
        radians = 2 * jnp.pi * lags[..., None] * ideal.frequencies + precoder.phases[..., None]
        return abs(jnp.exp(1j * radians).mean(axis=(1, 2)))

    runs = [partial(tj.array_gain, x, tj.design(x, psi), psi) for x in (ideal, *systems.values())]
    dense, plain, *timings = measure(COUNT, 9, partial(formula, tj.design(ideal, psi), psi), *runs)
    report("ideal", plain)
    report("the ideal formula under jit", dense)
    for name, timing in zip(systems, timings, strict=True):
        beside, most = (plain, 1.5) if name in shared else (dense, 1)
        report(name, timing, verdict(timing.each / beside.each, most=most))


if __name__ == "__main__":
    beside_ideal()
