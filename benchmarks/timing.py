"""Timing and reporting."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# A child starts with its parent's peak memory on record, so a small process launches the command.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""


class Timing(NamedTuple):
    """Seconds for each item, and the extra seconds of the first call."""

    each: float
    compiling: float


def measure(n_items: int, repeats: int, *functions: Callable[[], Any]) -> list[Timing]:
    """Median times. The functions take turns, so that a drifting machine treats them alike."""
    times = np.empty((repeats + 1, len(functions)))
    for repeat, index in np.ndindex(times.shape):
        began = time.perf_counter()
        jax.block_until_ready(functions[index]())
        times[repeat, index] = time.perf_counter() - began
    medians = np.median(times[1:], axis=0)
    return [
        Timing(median / n_items, max(first - median, 0))
        for median, first in zip(medians, times[0], strict=True)
    ]


def in_a_process(*arguments: str) -> tuple[str, float]:
    """Run Python with these arguments, and return its output and its peak memory in bytes."""
    command = [sys.executable, "-c", _LAUNCHER, *arguments]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    output, _, peak = printed.rstrip().rpartition("\n")
    return output, float(peak)


def report(work: str, timing: Timing, remark: str = "") -> None:
    """One line of the output."""
    compiling = f"compile {timing.compiling:.1f} s" if timing.compiling > 0.05 else ""
    print(f"  {work:<46}{timing.each * 1e6:>10.2f} us  {compiling:<15}{remark}", flush=True)


def verdict(ratio: float, *, least: float = 0.0, most: float = float("inf")) -> str:
    """A ratio beside its target."""
    target = f"at least {least:g}" if least else f"at most {most:g}"
    return f"{ratio:.3g} times ({target}: {'met' if least <= ratio <= most else 'MISSED'})"


def in_blocks(function: Callable[..., np.ndarray], size: int, *arrays: np.ndarray) -> np.ndarray:
    """Apply a NumPy function to a batch, block by block."""
    return np.concatenate(
        [function(*(x[i : i + size] for x in arrays)) for i in range(0, len(arrays[0]), size)]
    )


def best_block(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> int:
    """The block size at which a NumPy baseline runs fastest."""
    sizes, sample = (1, 4, 16), [x[:32] for x in arrays]
    timings = measure(
        32, 2, *(lambda size=size: in_blocks(function, size, *sample) for size in sizes)
    )
    return sizes[int(np.argmin([timing.each for timing in timings]))]
