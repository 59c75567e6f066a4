"""Switched lines of learned lengths, against even ones and against tunable TTDs."""

import jax
import numpy as np

import ttdjax as tj
from experiments.common import even_angles, gain_of

TUNABLE = tj.System(64, 8, 80e-12, bandwidth=60e9, n_subcarriers=17)
# Without phase shifters, each antenna needs a switch of its own.
CASES = {
    "4 lines, with phase shifters": (4, {}),
    "8 lines, none": (8, {"n_ttd": 64, "phase_shifter": tj.Device.lines([0.0])}),
}
METHOD = tj.Refine(search_sweeps=0)


def compare(name: str, count: int, fields: dict) -> None:
    def switched(lengths: jax.Array) -> tj.System:
        return TUNABLE.replace(ttd=tj.Device.lines(lengths), **fields)

    def gain(lengths: jax.Array, psi: jax.Array) -> jax.Array:
        return METHOD.solve(switched(lengths), psi).value

    even, limits = np.linspace(0, float(TUNABLE.t_max), count), (0, TUNABLE.t_max)
    settings = {"limits": limits, "steps": 150, "batch_size": 16, "held_out": 0}
    learned = tj.fit(gain, even, tj.studies.uniform_aod, **settings).parameters
    tunable = TUNABLE.replace(n_ttd=fields.get("n_ttd", TUNABLE.n_ttd))
    systems = {
        "even": switched(jax.numpy.asarray(even)),
        "learned": switched(learned),
        "tunable": tunable,
    }
    psi = np.sin(even_angles(200))
    gains = (f"{key} {gain_of(own, psi, METHOD).mean():.3f}" for key, own in systems.items())
    print(f"{name}: {', '.join(gains)}; lengths {np.round(learned * 1e12, 2)} ps", flush=True)


if __name__ == "__main__":
    for name, case in CASES.items():
        compare(name, *case)
