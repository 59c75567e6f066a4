"""The code against the last release, in one run. Name cases to run only those. It needs git.

Each case starts a fresh process for either side, so that its first call includes all compilation.
The two then take turns call by call, so that a drifting machine treats them alike.
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import ttdjax as tj
from benchmarks.timing import verdict
from tests.cases import ROOT

RELEASE = "42fa838"
STARTS, CALLS = 3, 9
# Times may differ by the noise, compilation by a quarter, and values by their last digits.
SLOWEST, SLOWEST_COMPILE, LEAST_VALUE = 1.1, 1.25, 0.999
# The search may take longer than in that release, since it now serves any objective.
SLOWEST_SEARCH, SLOWEST_OWN = 1.5, 5.0

# A case gives the call to time, and the value of its result.
Case = tuple[Callable[[], PyTree], Callable[[PyTree], Array]]


def capacity(system: tj.System, precoder: tj.Precoder, psi: Array) -> Array:
    return jnp.log2(1 + 100 * tj.array_gain(system, precoder, psi) ** 2).mean()


def designing(method: tj.Refine | tj.JPTA, t_max: float, count: int = 100) -> Case:
    system, psi = tj.System(t_max=t_max), np.sin(np.pi * ((np.arange(count) + 0.9) / count - 0.5))
    score = tj.objectives.mean_gain * 0 + getattr(method, "objective", tj.objectives.mean_gain)
    return lambda: tj.design(system, psi, method), lambda found: score(system, found, psi).mean()


def gains() -> Case:
    system, psi = tj.System(), np.linspace(-1, 1, 16384)
    return partial(tj.array_gain, system, tj.design(system, psi), psi), jnp.mean


def rates(allocation: str) -> Case:
    channels = tj.random_channel(jax.random.key(0), system := tj.System(), 512)
    link = system, tj.design(system, channels), channels, 1.0
    return partial(tj.achievable_rate, *link, allocation=allocation), jnp.mean


def refined_rates() -> Case:
    system, rate = tj.System(), tj.objectives.Rate(1.0)
    links = tj.random_channel(jax.random.key(0), system, 4)
    return lambda: tj.design(system, links, tj.Refine(rate)), lambda x: rate(
        system, x, links
    ).mean()


CASES: dict[str, Callable[[], Case]] = {
    "array_gain, 16384 AoDs": gains,
    "achievable_rate, 512 channels": partial(rates, "equal"),
    "the same with water-filling": partial(rates, "water_filling"),
    "JPTA, 400 AoDs": partial(designing, tj.JPTA(), 320e-12, 400),
    "Refine, 100 AoDs": partial(designing, tj.Refine(), 320e-12),
    "Refine, one AoD, 60 ps": partial(designing, tj.Refine(), 60e-12, 1),
    "Refine(own capacity), 200 ps": partial(designing, tj.Refine(capacity), 200e-12),
    "Refine(min_gain), 200 ps": partial(designing, tj.Refine(tj.objectives.min_gain), 200e-12),
    "Refine(Rate), 4 channels": refined_rates,
}


def serve(case: str) -> None:
    """For each line of input, make the call and print its seconds and its value."""
    call, value = CASES[case]()
    print(flush=True)
    for _ in sys.stdin:
        began = time.perf_counter()
        found = jax.block_until_ready(call())
        print(time.perf_counter() - began, float(value(found)), flush=True)


def _in_turns(case: str, packages: tuple[Path, Path]) -> np.ndarray:
    """Return `[call, package, (seconds, value)]` from one fresh process for each package."""
    command, pipe = [sys.executable, "-P", "-m", __spec__.name, "--serve", case], subprocess.PIPE
    with contextlib.ExitStack() as stack:
        pipes = []
        for package in packages:
            settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=settings)
            assert stack.enter_context(process).stdin and process.stdout
            pipes.append((process.stdin, process.stdout))
        for _, answers in pipes:
            answers.readline()
        found = []
        for questions, answers in pipes * (1 + CALLS):
            print(file=questions, flush=True)
            found.append(answers.readline().split())
    return np.array(found, float).reshape(1 + CALLS, 2, 2)


def _command(name: str, package: Path) -> list[float]:
    """Time a command on an empty cache, and again."""
    with tempfile.TemporaryDirectory() as cache:
        settings, times = os.environ | {"PYTHONPATH": str(package), "TTDJAX_CACHE": cache}, []
        for _ in range(2):
            began = time.perf_counter()
            subprocess.check_output([sys.executable, "-P", "-m", "ttdjax", name], env=settings)
            times.append(time.perf_counter() - began)
    return times


def _show(name: str, pairs: np.ndarray, **target: float) -> None:
    """Print the medians of the release and of this code, and that of their ratios."""
    (old, new), ratio = np.median(pairs, axis=0), float(np.median(pairs[:, 1] / pairs[:, 0]))
    print(f"  {name}: {old:.5g} to {new:.5g}, {verdict(ratio, **target)}", flush=True)


@contextlib.contextmanager
def released() -> Iterator[Path]:
    """Yield a folder that holds the last release's package."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "--format=zip", RELEASE, "ttdjax"]
        with zipfile.ZipFile(io.BytesIO(subprocess.check_output(command, cwd=ROOT))) as files:
            files.extractall(folder)
        yield Path(folder)


def compare(*chosen: str) -> None:
    print(f"from {RELEASE} to this code: {STARTS} fresh processes each, with {CALLS} calls")
    with released() as folder:
        packages = folder, ROOT
        for case in (x for x in CASES if not chosen or any(word in x for word in chosen)):
            found = np.array([_in_turns(case, packages) for _ in range(STARTS)])
            seconds = found[..., 0]
            most = SLOWEST_OWN if "own" in case else SLOWEST_SEARCH if "Refine" in case else SLOWEST
            _show(f"{case} (ms)", seconds[:, 1:].reshape(-1, 2) * 1e3, most=most)
            _show("  first call (s)", seconds[:, 0], most=SLOWEST_COMPILE)
            _show("  value", found[:, 0, :, 1], least=LEAST_VALUE)
        for name in () if chosen else ("compare", "rate"):
            seconds = np.array([[_command(name, x) for x in packages] for _ in range(STARTS)])
            _show(f"ttdjax {name} (s)", seconds[..., 0], most=SLOWEST_COMPILE)
            print("    again (s): {:.3g} to {:.3g}".format(*np.median(seconds[..., 1], axis=0)))


if __name__ == "__main__":
    serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else compare(*sys.argv[1:])
