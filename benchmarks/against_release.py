"""Against release 0.1.0, in one run. Needs a git checkout.

Each measurement is a fresh process, so that it includes all of the compilation.
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ttdjax as tj
from benchmarks.timing import measure, verdict
from tests.cases import ROOT, read_rows, system_of

RELEASE = "c8bcff2"
COUNT = 100
TURNS = 3


def mean_of_own(*arguments: Any) -> Any:
    return tj.array_gain(*arguments).mean()


def capacity(*arguments: Any) -> Any:
    return jnp.log2(1 + 100 * tj.array_gain(*arguments) ** 2).mean()


# The objective, the delay range, and the least speed-up that is asked.
CASES = {
    "own mean gain, 320 ps": (mean_of_own, 320e-12, 5),
    "own capacity, 200 ps": (capacity, 200e-12, 5),
    "min_gain, 320 ps": (tj.objectives.min_gain, 320e-12, 4),
    "min_gain, 200 ps": (tj.objectives.min_gain, 200e-12, 4),
}
SHORT, KERNELS = "short ranges", "kernels"
# The least speed-up that is asked of each.
_KERNELS = {"array_gain": 0.95, "rate": 3, "water-filling": 3, "Refine(Rate)": 3}


def measured(case: str) -> list[float]:
    """In this process: the mean value, and two times in seconds."""
    if case == KERNELS:
        return _kernels()
    if case == SHORT:
        shares, times = [], np.zeros(2)
        for row in read_rows("optimum.csv")[:12]:
            system, psi = system_of(row), row["psi"]
            runs = [
                lambda s=system, x=x: tj.design(s, x, tj.Refine())
                for x in (np.full(COUNT, psi), psi)
            ]
            times += [timing.each for timing in measure(1, 3, *runs)]
            shares.append(mean_of_own(system, runs[1](), psi) / row["best_known_mean"])
        return [float(np.mean(shares)), times[0] / COUNT / 12, times[1] / 12]
    objective, t_max, _ = CASES[case]
    system, method = tj.System(t_max=t_max), tj.Refine(objective)
    psi = np.sin(np.pi * ((np.arange(COUNT) + 0.5) / COUNT - 0.5))
    (timing,) = measure(COUNT, 3, lambda: tj.design(system, psi, method))
    values = (tj.objectives.mean_gain * 0 + objective)(system, tj.design(system, psi, method), psi)
    return [float(values.mean()), *timing]


def _kernels() -> list[float]:
    """The seconds for each item of `_KERNELS`, and then the refined rate."""
    system, psi = tj.System(), np.linspace(-1, 1, 4096)
    channels = tj.random_channel(jax.random.key(0), system, 256)
    beams, link = tj.design(system, psi), (system, tj.design(system, channels), channels, 1.0)
    few, rate = channels[:8], tj.objectives.Rate(1.0)
    runs = [
        (4096, 15, lambda: tj.array_gain(system, beams, psi)),
        (256, 5, lambda: tj.achievable_rate(*link)),
        (256, 5, lambda: tj.achievable_rate(*link, allocation="water_filling")),
        (8, 1, lambda: tj.design(system, few, tj.Refine(rate))),
    ]
    return [
        *(measure(*run)[0].each for run in runs),
        float(rate(system, runs[-1][2](), few).mean()),
    ]


def _in_process(package: Path, case: str) -> list[float]:
    command = [sys.executable, "-P", "-m", __spec__.name, case]
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    return json.loads(subprocess.check_output(command, env=os.environ | paths))


def _commands(release: Path) -> None:
    """The release keeps nothing between runs."""

    def seconds(command: str, package: Path, cache: str) -> float:
        variables = os.environ | {"PYTHONPATH": str(package), "TTDJAX_CACHE": cache}
        began = time.perf_counter()
        subprocess.check_output([sys.executable, "-P", "-m", "ttdjax", command], env=variables)
        return time.perf_counter() - began

    for command in ("compare", "rate"):
        turns = []
        for _ in range(TURNS):
            with tempfile.TemporaryDirectory() as cache:
                turns.append([seconds(command, x, cache) for x in (release, ROOT, ROOT)])
        old, first, second = np.min(turns, axis=0)
        print(f"  ttdjax {command}: {old:.1f} s to {first:.1f} s, {verdict(first / old, most=1)}")
        print(f"    again: {second:.1f} s, {verdict(second / old, most=0.5)}", flush=True)


def compare() -> None:
    print(f"against {RELEASE}, {COUNT} AoDs; the best of {TURNS} turns each")
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "--format=zip", RELEASE, "ttdjax"]
        with zipfile.ZipFile(io.BytesIO(subprocess.check_output(command, cwd=ROOT))) as files:
            files.extractall(folder)
        _commands(Path(folder))
        for case in (*CASES, SHORT, KERNELS):
            turns = [[_in_process(x, case) for x in (Path(folder), ROOT)] for _ in range(TURNS)]
            old, new = np.min(turns, axis=0)
            if case == KERNELS:
                for (name, least), before, now in zip(_KERNELS.items(), old, new, strict=False):
                    print(
                        f"  {name}: {before * 1e6:.4g} to {now * 1e6:.4g} us, "
                        f"{verdict(before / now, least=least)}"
                    )
                print(f"    refined rate: {old[-1]:.3f} to {new[-1]:.3f}")
                continue
            value, each, other = new / old
            print(f"  {case}: value {old[0]:.4f} to {new[0]:.4f} ({value:.2%})")
            print(f"    each: {old[1] * 1e3:.2f} to {new[1] * 1e3:.2f} ms", end=", ")
            if case == SHORT:
                print(f"time {verdict(each, most=1.5)}")
                print(f"    one call: {old[2] * 1e3:.2f} to {new[2] * 1e3:.2f} ms", end=", ")
                print(f"time {verdict(other, most=1.5)}", flush=True)
            else:
                print(f"speed {verdict(1 / each, least=CASES[case][2])}")
                print(f"    compile: {old[2]:.1f} to {new[2]:.1f} s", end=", ")
                is_own = CASES[case][0] is not tj.objectives.min_gain
                print(verdict(other, most=0.7) if is_own else f"{other:.3g} times", flush=True)


if __name__ == "__main__":
    print(json.dumps(measured(sys.argv[1]))) if sys.argv[1:] else compare()
