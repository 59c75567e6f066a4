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

    # The formula gets its table on the very subcarriers, and interpolates only over the angle.
    on_subcarriers = 1 + 0.1 * rng.normal(size=(91, 256, 129)).astype(np.complex64)
    matrix = np.eye(256, dtype=np.complex64)

    @jax.jit
    def formula(
        precoder: tj.Precoder, table: jax.Array | None, coupling: jax.Array | None
    ) -> jax.Array:
        tau, hertz = psi[:, None, None] * jnp.arange(256)[:, None] / 600e9, ideal.frequencies
        delays = jnp.repeat(precoder.delays, 16, axis=1)[..., None]
        phases = precoder.phases.reshape(COUNT, -1, 1)
        if coupling is not None:
            sent = coupling @ jnp.exp(1j * (phases - 2 * jnp.pi * hertz * delays))
            return abs((jnp.exp(2j * jnp.pi * hertz * tau) * sent).mean(axis=1))
        terms = jnp.exp(1j * (phases + 2 * jnp.pi * hertz * (tau - delays)))
        if table is not None:
            share, below = np.modf(np.arcsin(psi) * 90 / np.pi + 45)
            share, below = share[:, None, None], below.astype(int)
            terms *= (1 - share) * table[below] + share * table[below + 1]
        return abs(terms.mean(axis=1))

    tables = {
        "embedded patterns": (jnp.asarray(on_subcarriers), None),
        "devices with codes": (None, None),
        "one coupling matrix": (None, jnp.asarray(matrix)),
    }
    plain = tj.design(ideal, psi)
    for name, system in systems.items():
        rival = (
            partial(tj.array_gain, ideal, plain, psi)
            if name in shared
            else partial(formula, plain, *tables[name])
        )
        own, other = measure(
            COUNT, 9, partial(tj.array_gain, system, tj.design(system, psi), psi), rival
        )
        ratio = verdict(own.each / other.each, most=1.5 if name in shared else 1)
        report(name, own, f"{ratio} {'ideal hardware' if name in shared else 'the dense formula'}")


def one_call_with_a_large_table() -> None:
    azimuth, band = np.linspace(-np.pi / 2, np.pi / 2, 271), np.linspace(284e9, 316e9, 65)
    table = tj.patterns.Table(np.ones((256, 271, 65), complex), azimuth, None, band)
    system = tj.System(pattern=table)
    (timing,) = measure(1, 20, partial(tj.array_gain, system, tj.design(system, 0.5), 0.5))
    report(f"one AoD, a table of {table.field.nbytes / 1e6:.0f} MB", timing)


if __name__ == "__main__":
    beside_ideal()
    one_call_with_a_large_table()
