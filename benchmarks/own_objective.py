"""An objective of your own, with no hints: its time, and how steadily its value rises."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import ttdjax as tj
from benchmarks.timing import measure, report, verdict

COUNT = 400


def own_mean(system: tj.System, precoder: tj.Precoder, psi: jax.Array) -> jax.Array:
    return tj.array_gain(system, precoder, psi).mean()


def bits(system: tj.System, precoder: tj.Precoder, psi: jax.Array) -> jax.Array:
    return jnp.log2(1 + 100 * tj.array_gain(system, precoder, psi) ** 2).mean()


def beside_the_built_in() -> None:
    print(f"Refine, {COUNT} AoDs, for each")
    system, psi = tj.System(), np.sin(np.pi * ((np.arange(COUNT) + 0.5) / COUNT - 0.5))
    goals = {"mean_gain": tj.objectives.mean_gain, "your own mean": own_mean, "your own bits": bits}
    goals["min_gain"] = tj.objectives.min_gain
    runs = [partial(tj.design, system, psi, tj.Refine(goal)) for goal in goals.values()]
    timings = measure(COUNT, 11, *runs)
    built_in, own = (tj.objectives.mean_gain(system, run(), psi) for run in runs[:2])
    remark = verdict(timings[1].each / timings[0].each, most=2)
    remark += f", at most {max((built_in - own).max(), 0):.4f} below it"
    for name, timing in zip(goals, timings, strict=True):
        report(name, timing, remark if name == "your own mean" else "")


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
    over_the_range()
