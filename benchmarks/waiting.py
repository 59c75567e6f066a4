"""The CPU time of whole commands."""

import os
import resource
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.timing import verdict


def cpu_seconds(arguments: str, cache: str = "off") -> float:
    """Run a command, and return the time of all its threads."""
    command = [sys.executable, "-m", "ttdjax", *arguments.split()]
    environment = os.environ | {"TTDJAX_CACHE": cache}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def compare_again() -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, second = (cpu_seconds("compare", folder) for _ in range(2))
    ratio = verdict(second / first, most=0.45)
    print(f"ttdjax compare: {first:.1f} s of CPU, and {second:.1f} s again: {ratio}")


def size() -> None:
    seconds = np.median([cpu_seconds("size --n-antennas 720") for _ in range(3)])
    print(f"ttdjax size, 720 antennas: {seconds:.1f} s of CPU")


if __name__ == "__main__":
    compare_again()
    size()
