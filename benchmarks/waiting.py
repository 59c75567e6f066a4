"""The CPU time of whole commands."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.against_release import released
from benchmarks.timing import verdict


def cpu_seconds(arguments: str, cache: str = "off", source: Path = Path()) -> float:
    """Run a command from a source tree, and return the time of all its threads."""
    command = [sys.executable, "-m", "ttdjax", *arguments.split()]
    environment = os.environ | {"TTDJAX_CACHE": cache}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True, cwd=source, env=environment)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def compare_again() -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, second = (cpu_seconds("compare", folder) for _ in range(2))
    ratio = verdict(second / first, most=0.45)
    print(f"ttdjax compare: {first:.1f} s of CPU, and {second:.1f} s again: {ratio}")


def size() -> None:
    with released() as source:
        runs = [
            [cpu_seconds("size --n-antennas 720", source=x) for x in (source, Path())]
            for _ in range(3)
        ]
    before, now = np.median(runs, axis=0)
    ratio = verdict(now / before, most=0.5)
    print(f"ttdjax size, 720 antennas: {now:.1f} s of CPU, and {before:.1f} s released: {ratio}")


if __name__ == "__main__":
    compare_again()
    size()
