"""The time and the memory of a file of channel matrices, at the usual size and at ten times it."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import ttdjax as tj

_MEASURED = """
import resource, sys, time
import ttdjax as tj
tj.io.read_matrices
began = time.perf_counter()
channels = tj.io.read_matrices(sys.argv[1], "batch subcarrier receive transmit")
read = time.perf_counter()
rate = lambda system, precoder, channel: tj.achievable_rate(system, precoder, channel, 1.0)
methods = {"centered": tj.Centered(), "pe_altmin": tj.AltMin()}
tj.studies.monte_carlo(tj.System(), methods, targets=channels, metrics={"rate": rate})
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"read {read - began:.1f} s, study {time.perf_counter() - read:.0f} s, peak {peak:.1f} GB")
"""


def from_a_file() -> None:
    system = tj.System()
    some = np.asarray(tj.channel_matrix(system, tj.random_channel(jax.random.key(0), system, 100)))
    with tempfile.TemporaryDirectory() as folder:
        for count in (100, 1000):
            shape, path = (count, *some.shape[1:]), Path(folder, f"{count}.npy")
            # Written in place, since a child process inherits its parent's peak.
            saved = np.lib.format.open_memmap(path, "w+", some.dtype, shape)
            saved.reshape(-1, *some.shape)[:] = some
            del saved
            print(f"{count} channels, {path.stat().st_size / 1e9:.2f} GB: ", end="", flush=True)
            subprocess.run([sys.executable, "-c", _MEASURED, str(path)], check=True)


if __name__ == "__main__":
    from_a_file()
