"""The time and the memory of a file of channel matrices, at the usual size and at ten times it."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import ttdjax as tj
from benchmarks.timing import in_a_process

_MEASURED = """
import sys, time
import ttdjax as tj
tj.io.read_matrices
began = time.perf_counter()
channels = tj.io.read_matrices(sys.argv[1], "batch subcarrier receive transmit")
read = time.perf_counter()
rate = lambda system, precoder, channel: tj.achievable_rate(system, precoder, channel, 1.0)
methods = {"centered": tj.Centered(), "pe_altmin": tj.AltMin()}
tj.studies.monte_carlo(tj.System(), methods, targets=channels, metrics={"rate": rate})
print(f"read {read - began:.1f} s, study {time.perf_counter() - read:.0f} s")
"""


def from_a_file() -> None:
    system = tj.System()
    some = np.asarray(tj.channel_matrix(system, tj.random_channel(jax.random.key(0), system, 100)))
    with tempfile.TemporaryDirectory() as folder:
        for count in (100, 1000):
            path = Path(folder, f"{count}.npy")
            np.save(path, np.concatenate([some] * (count // len(some))))
            times, peak = in_a_process("-c", _MEASURED, str(path))
            size = path.stat().st_size
            print(f"{count} channels, {size / 1e9:.2f} GB: {times}, peak {peak / 1e9:.1f} GB")


if __name__ == "__main__":
    from_a_file()
