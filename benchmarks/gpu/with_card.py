"""The programs on a real device: checked against the float64 formula, and then timed.

Each device gets a process of its own, because ttdjax plans for the default device, and so that a
program that hangs or crashes costs no finished row.
"""

import contextlib
import csv
import functools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax

from benchmarks.gpu.programs import PROGRAMS, study, study_error

COLUMNS = ("device", "program", "targets", "first_call_s", "us_for_each", "error", "verdict")
CARD_SIZES, CPU_SIZES = (4096, 65_536, 1_000_000), (64,)
# The card gets this share of the time, and the CPU what is left.
_CARD_SHARE = 0.7
# A larger batch is left out if it is expected to take longer than this, in seconds.
_LONGEST_CALL = 15.0
_REPEATS, _ENOUGH_SECONDS, _STUDY_TOLERANCE = 5, 1.0, 1e-5


def measure_here(table: Path, names: list[str], sizes: list[int]) -> None:
    """Append a row for each program and size. All programs come before any larger batch."""
    each = dict.fromkeys(names, 0.0)
    for count in sizes:
        for name in (name for name in names if each[name] * count < _LONGEST_CALL):
            try:
                first, seconds, error, is_right = _measure(name, count)
                each[name] = seconds / count
                row = [f"{first:.2f}", f"{1e6 * each[name]:.4g}", f"{error:.1e}"]
                row.append("right" if is_right else "WRONG")
            # The table is to say what failed on this device, and to go on with the other programs.
            except Exception as failure:
                each[name], row = float("inf"), ["", "", "", f"FAILED: {failure!r:.200}"]
            _append(table, [jax.devices()[0].device_kind, name, count, *row])


def _measure(name: str, count: int) -> tuple[float, float, float, bool]:
    if name == "study":
        first, seconds, _ = _timed(functools.partial(study, count))
        return first, seconds, (error := study_error()), error <= _STUDY_TOLERANCE
    function, make, error_of, tolerance = PROGRAMS[name]
    batch = jax.block_until_ready(jax.device_put(make(count)))
    first, seconds, result = _timed(functools.partial(jax.jit(function), batch))
    return first, seconds, (error := error_of(batch, result)), error <= tolerance


def _timed(call: Callable[[], object]) -> tuple[float, float, object]:
    """Return the seconds of the first call, the median of the later ones, and the result."""
    times, result = [], None
    while len(times) < 2 or (len(times) <= _REPEATS and sum(times[1:]) < _ENOUGH_SECONDS):
        began, result = time.perf_counter(), None
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return times[0], statistics.median(times[1:]), result


def _append(table: Path, row: list[object]) -> None:
    with table.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file).writerow(row)
    print(*(f"{cell!s:<15}" for cell in row), flush=True)


def measure_all(table: Path, names: list[str], sizes: list[int], seconds: float) -> bool:
    """Fill a new table, on the default device and then on the CPU. Tell whether all is right."""
    table.parent.mkdir(parents=True, exist_ok=True)
    table.touch(exist_ok=False)
    _append(table, list(COLUMNS))
    began, ended_well = time.monotonic(), True
    turns = ({}, sizes, _CARD_SHARE), ({"JAX_PLATFORMS": "cpu"}, CPU_SIZES, 1)
    for environment, counts, share in turns:
        command = [sys.executable, "-m", "benchmarks.gpu", *names, "--into", str(table), "--sizes"]
        left = max(share * seconds - (time.monotonic() - began), 0)
        with contextlib.suppress(subprocess.TimeoutExpired):
            done = subprocess.run(
                [*command, *map(str, counts)], env=os.environ | environment, timeout=left
            )
            ended_well &= done.returncode == 0
    with table.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    checked = {row["program"] for row in rows if int(row["targets"]) in sizes}
    if missing := [name for name in names if name not in checked]:
        print(f"The time ran out before {', '.join(missing)}. Name those programs in another run.")
    print(f"Saved the table in {table}")
    return ended_well and not missing and all(row["verdict"] == "right" for row in rows)
