"""The tutorial's network on near-field points, beside the other methods."""

import re
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp

import ttdjax as tj
from experiments.common import gain_of, seconds

TUTORIAL = Path(__file__).parent.parent / "docs" / "tutorials" / "learned-method.md"
SYSTEM = tj.System(256, 16, 200e-12, n_subcarriers=33)
COUNT = 1000


def near_point(key: jax.Array, system: tj.System) -> tj.Point:
    """A point 0.2 to 2 m away, at up to 75 degrees."""
    share, side = jax.random.uniform(key, (2,))
    distance, azimuth = 0.2 + 1.8 * share, jnp.deg2rad(75) * (2 * side - 1)
    return tj.Point(distance * jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth), 0]))


def gain(network: tj.Method, point: tj.Point) -> jax.Array:
    return tj.array_gain(SYSTEM, tj.design(SYSTEM, point, network), point).mean()


if __name__ == "__main__":
    names = {"__name__": __name__}
    exec(re.findall(r'(?s)"network.py"\n(.*?)```', TUTORIAL.read_text())[0], names)
    untrained = names["Network"](SYSTEM.n_antennas, SYSTEM.n_ttd)  # pyright: ignore[reportCallIssue]
    began = time.perf_counter()
    network = tj.fit(gain, untrained, near_point, steps=4000, system=SYSTEM).parameters
    print(f"trained in {time.perf_counter() - began:.0f} s")
    points = tj.studies.draw_targets(SYSTEM, COUNT, sampler=near_point, seed=1)
    methods = {"ClosedForm": tj.ClosedForm(), "JPTA": tj.JPTA(), "TwoStage": tj.TwoStage()}
    for name, method in (methods | {"network": network, "Refine": tj.Refine()}).items():
        each = seconds(partial(tj.design, SYSTEM, points, method), 3) / COUNT
        print(f"{name}: gain {gain_of(SYSTEM, points, method).mean():.4f}, {each * 1e6:.0f} us")
