"""Whole processes and large files."""

import tempfile
import time
from pathlib import Path

import ttdjax as tj
from benchmarks.timing import Timing, in_a_process, verdict


def _run(arguments: str) -> tuple[float, float]:
    """Seconds and peak bytes of a command."""
    began = time.perf_counter()
    _, peak = in_a_process("-m", "ttdjax", *arguments.split(), "--no-cache")
    return time.perf_counter() - began, peak


def whole_processes(numpy: Timing) -> None:
    print("whole processes, with start-up and compilation")
    for samples in (10**6, 10**7):
        seconds, peak = _run(f"compare --samples {samples} --methods closed_form")
        ratio = verdict(numpy.each * samples / seconds, least=50)
        print(
            f"  closed_form, {samples:.0e} samples: {seconds:.1f} s, {peak / 1e9:.2f} GB; "
            f"NumPy extrapolated {ratio}"
        )
    seconds, peak = _run("compare --samples 1e6 --methods codebook")
    print(f"  codebook, 1e+06 samples: {seconds:.1f} s, {peak / 1e9:.2f} GB")
    seconds, peak = _run("compare --samples 1e5 --methods refine")
    print(f"  refine, 1e+05 samples: {seconds:.1f} s, {peak / 1e9:.2f} GB")


def large_table() -> None:
    header, *rows = tj.io.EXAMPLE_PATHS.read_text().splitlines()
    paths = [row.partition(",")[2] for row in rows]
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "paths.csv"
        table.write_text(
            "\n".join([header, *(f"{i // 5},{paths[i % len(paths)]}" for i in range(10**6))])
        )
        began = time.perf_counter()
        tj.io.read_paths(table)
        print(
            f"read_paths, a million rows ({table.stat().st_size / 1e6:.0f} MB): "
            f"{time.perf_counter() - began:.1f} s"
        )
