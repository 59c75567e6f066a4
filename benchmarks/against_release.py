"""This compares the code with the last release, in one run. It needs a git checkout.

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

RELEASE = "462a8b3"
COUNT = 100
TURNS = 3
# Times may differ by the noise, compilation by a quarter, and values by their last digits.
SLOWEST, SLOWEST_COMPILE, LEAST_VALUE = 1.1, 1.25, 0.999


def mean_of_own(*arguments: Any) -> Any:
    return tj.array_gain(*arguments).mean()


def capacity(*arguments: Any) -> Any:
    return jnp.log2(1 + 100 * tj.array_gain(*arguments) ** 2).mean()


# These are the objective and the delay range.
CASES = {
    "own mean gain, 320 ps": (mean_of_own, 320e-12),
    "own capacity, 200 ps": (capacity, 200e-12),
    "mean_gain, 320 ps": (tj.objectives.mean_gain, 320e-12),
    "min_gain, 320 ps": (tj.objectives.min_gain, 320e-12),
    "min_gain, 200 ps": (tj.objectives.min_gain, 200e-12),
}
SHORT, KERNELS = "short ranges", "kernels"
_KERNELS = ("array_gain", "JPTA", "rate", "water-filling", "Refine(Rate)")


def measured(case: str) -> list[float]:
    """Return the mean value and two times in seconds, as this process finds them."""
    if case == KERNELS:
        return _kernels()
    if case == SHORT:
        shares, times = [], np.zeros(2)
        for row in read_rows("optimum.csv")[:12]:
            system, psi = system_of(row), float(row["psi"])
            runs = [
                lambda s=system, x=x: tj.design(s, x, tj.Refine())
                for x in (np.full(COUNT, psi), psi)
            ]
            times += [timing.each for timing in measure(1, 5, *runs)]
            shares.append(mean_of_own(system, runs[1](), psi) / row["best_known_mean"])
        return [float(np.mean(shares)), times[0] / COUNT / 12, times[1] / 12]
    objective, t_max = CASES[case]
    system, method = tj.System(t_max=t_max), tj.Refine(objective)
    psi = np.sin(np.pi * ((np.arange(COUNT) + 0.5) / COUNT - 0.5))
    (timing,) = measure(COUNT, 7, lambda: tj.design(system, psi, method))
    values = (tj.objectives.mean_gain * 0 + objective)(system, tj.design(system, psi, method), psi)
    return [float(values.mean()), *timing]


def _kernels() -> list[float]:
    """Return the seconds for each item of `_KERNELS`, and then the refined rate."""
    system, psi = tj.System(), np.linspace(-1, 1, 4096)
    channels = tj.random_channel(jax.random.key(0), system, 256)
    beams, link = tj.design(system, psi), (system, tj.design(system, channels), channels, 1.0)
    few, rate = channels[:8], tj.objectives.Rate(1.0)
    runs = [
        (4096, 51, lambda: tj.array_gain(system, beams, psi)),
        (512, 5, lambda: tj.design(system, psi[::8], tj.JPTA())),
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
    """Time each command on an empty cache, and again."""

    def seconds(command: str, package: Path, cache: str) -> float:
        variables = os.environ | {"PYTHONPATH": str(package), "TTDJAX_CACHE": cache}
        began = time.perf_counter()
        subprocess.check_output([sys.executable, "-P", "-m", "ttdjax", command], env=variables)
        return time.perf_counter() - began

    for command in ("compare", "rate"):
        turns = []
        for package in (release, ROOT) * TURNS:
            with tempfile.TemporaryDirectory() as cache:
                turns.append([seconds(command, package, cache) for _ in range(2)])
        old, new = np.reshape(turns, (TURNS, 2, 2)).min(axis=0)
        _show(f"ttdjax {command}", "s", old[0], new[0], most=SLOWEST_COMPILE)
        print(f"    again: {old[1]:.3g} to {new[1]:.3g} s", flush=True)


def _show(name: str, unit: str, old: float, new: float, **target: float) -> None:
    print(f"  {name}: {old:.5g} to {new:.5g} {unit}, {verdict(new / old, **target)}", flush=True)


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
                for name, before, now in zip(_KERNELS, old, new, strict=False):
                    _show(name, "us", before * 1e6, now * 1e6, most=SLOWEST)
                _show("  value", "bit/s/Hz", old[-1], new[-1], least=LEAST_VALUE)
                continue
            _show(case, "ms", old[1] * 1e3, new[1] * 1e3, most=SLOWEST)
            _show("  value", "", old[0], new[0], least=LEAST_VALUE)
            if case == SHORT:
                _show("  one call", "ms", old[2] * 1e3, new[2] * 1e3, most=SLOWEST)
            else:
                _show("  compile", "s", old[2], new[2], most=SLOWEST_COMPILE)


if __name__ == "__main__":
    print(json.dumps(measured(sys.argv[1]))) if sys.argv[1:] else compare()
