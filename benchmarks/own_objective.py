"""An objective of your own, without and with hints: its time, and how steadily its value rises."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ttdjax as tj
from benchmarks.timing import measure, report
from ttdjax.objectives import Hints, mean_gain

COUNT = 400


def bits(system: tj.System, precoder: tj.Precoder, psi: jax.Array) -> jax.Array:
    return jnp.log2(1 + 100 * tj.array_gain(system, precoder, psi) ** 2).mean()


class Bits(tj.objectives.Objective):
    """`bits` as an objective that subclasses give hints."""

    def score(self, system: tj.System, precoder: tj.Precoder, target: Any) -> jax.Array:
        return bits(system, precoder, target)


def hinted(given: Hints) -> Bits:
    return type("Hinted", (Bits,), {"hints": given})()


def beside_the_built_in() -> None:
    print(f"Refine, {COUNT} AoDs, for each")
    system, psi = tj.System(), np.sin(np.pi * ((np.arange(COUNT) + 0.5) / COUNT - 0.5))
    quick = mean_gain.hints
    goals = {
        "mean_gain": mean_gain,
        "min_gain": tj.objectives.min_gain,
        "your own bits": bits,
        "without the scan": hinted(Hints(scan=False)),
        "with the effort of mean_gain": hinted(quick.replace(of_gain=None)),
        "with of_gain too": hinted(quick.replace(of_gain=lambda g: jnp.log2(1 + 100 * g**2))),
    }
    runs = [partial(tj.design, system, psi, tj.Refine(goal)) for goal in goals.values()]
    for name, run, timing in zip(goals, runs, measure(COUNT, 3, *runs), strict=True):
        report(name, timing, f"{Bits()(system, run(), psi).mean():.4f} bits")


def under_a_constraint() -> None:
    """The tutorial's problem: the rate, with a neighbour 0.05 away in psi held below -25 dB."""
    system, psi = tj.System(), np.linspace(-0.9, 0.9, COUNT // 4)

    def quiet(system: tj.System, precoder: tj.Precoder, psi: jax.Array) -> jax.Array:
        return 10 ** (-25 / 20) - tj.array_gain(system, precoder, psi - 0.05)

    run = partial(tj.design, system, psi, tj.Refine(bits, constraints=[quiet]))
    (timing,) = measure(len(psi), 3, run)
    report(
        f"bits under a constraint, {len(psi)} AoDs",
        timing,
        f"{Bits()(system, run(), psi).mean():.4f} bits",
    )


def over_the_range() -> None:
    print("largest fall from one t_max to the next: 5 to 100 ps in steps of 0.1 ps")
    system, psi = tj.System(64, 8, n_subcarriers=17), np.array([0.936, 0.8, 0.7, 0.5])
    for name, goal in {"your own bits": bits, "min_gain": tj.objectives.min_gain}.items():

        def value(t_max: jax.Array, goal: tj.objectives.Objective = goal) -> jax.Array:
            return tj.Refine(goal).solve(system.replace(t_max=t_max), psi).value

        values = np.asarray(jax.lax.map(value, jnp.arange(50, 1001) * 1e-13))
        falls = np.max(1 - values[1:] / values[:-1], axis=0)
        print(f"  {name:<20}", *(f"{x:.2%} at psi {p}," for x, p in zip(falls, psi, strict=True)))


if __name__ == "__main__":
    beside_the_built_in()
    under_a_constraint()
    over_the_range()
