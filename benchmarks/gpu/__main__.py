"""`python -m benchmarks.gpu` checks and times the programs on a card, or else compiles for one."""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

_INSTALL = (
    "No GPU was found. To compile for one without it, install jax-cuda13-plugin and "
    "jax-cuda13-pjrt with the jax of the same version, and put CUDA's ptxas on the path."
)
_SECONDS = 450.0


def has_card() -> bool:
    """Ask in another process, so that this one takes none of the card's memory."""
    question = "import jax; print(jax.default_backend())"
    answer = subprocess.run([sys.executable, "-c", question], capture_output=True, text=True)
    return answer.stdout.split()[-1:] == ["gpu"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("programs", nargs="*", help="the programs to take (default all)")
    parser.add_argument("--run", action="store_true", help="check and time, even without a card")
    parser.add_argument("--sizes", nargs="+", type=int, help="the batch sizes to time")
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="the most time to take")
    parser.add_argument("--out", type=Path, help="a new CSV file (default results/gpu-TIME.csv)")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not (runs := options.run or options.into or has_card()):
        if not (importlib.util.find_spec("jax_cuda13_plugin") and shutil.which("ptxas")):
            parser.exit(2, f"{_INSTALL}\n")
        os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    import jax

    if not options.into:  # The card's memory is left to the process that measures.
        jax.config.update("jax_platforms", "cpu")
    from benchmarks.gpu import programs, with_card

    names, sizes = (
        options.programs or list(programs.NAMES),
        options.sizes or list(with_card.CARD_SIZES),
    )
    if unknown := set(names) - set(programs.NAMES):
        parser.error(f"Unknown program {unknown.pop()!r}. Choose from {', '.join(programs.NAMES)}.")
    if min(sizes) < programs.CHECKED:
        parser.error(f"--sizes must be at least {programs.CHECKED}.")
    if options.into:
        with_card.measure_here(options.into, names, sizes)
        return 0
    if not runs:
        from benchmarks.gpu import without_card

        return int(not without_card.compile_all(names))
    table = options.out or Path("results", f"gpu-{time.strftime('%Y%m%d-%H%M%S')}.csv")
    if table.exists():
        parser.error(f"{table} exists. Choose another --out.")
    return int(not with_card.measure_all(table, names, sizes, options.seconds))


if __name__ == "__main__":
    sys.exit(main())
