"""Everything, with the hardware and the versions: `make bench`."""

import os
import platform
import re
from pathlib import Path

import jax
import numpy as np

import ttdjax as tj
from benchmarks import (
    against_release,
    designs,
    kernel,
    links,
    matrices,
    own_objective,
    real_hardware,
    scale,
    signal_model,
    squint,
    waiting,
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return name[1] if name else platform.processor()


if __name__ == "__main__":
    print(f"{processor()}, {os.cpu_count()} cores; JAX on {jax.devices()[0].device_kind}")
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}"
        f", NumPy {np.__version__}, ttdjax {tj.__version__}"
    )
    numpy = kernel.against_baselines()
    kernel.against_size()
    kernel.against_geometry()
    real_hardware.beside_ideal()
    real_hardware.one_call_with_a_large_table()
    signal_model.as_arrays()
    designs.in_a_batch()
    designs.one_at_a_time()
    designs.codebook()
    own_objective.beside_the_built_in()
    own_objective.under_a_constraint()
    own_objective.over_the_range()
    links.beside_numpy()
    links.against_paths()
    matrices.from_a_file()
    squint.sub_bands()
    squint.training()
    against_release.compare()
    waiting.compare_again()
    waiting.size()
    scale.whole_processes(numpy)
    scale.large_table()
