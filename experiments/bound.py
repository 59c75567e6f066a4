"""How far the designs are from the upper bound, and how long the bound takes."""

from functools import partial

import numpy as np

import ttdjax as tj
from experiments.common import gain_of, seconds
from tests.cases import read_rows, system_of

PSI = 0.9
POINT = tj.Point(np.array([1.0, 2.0, 0.0]))  # at 63 degrees, where the range is short


def share(system: tj.System, method: tj.Method) -> float:
    """A design's mean gain as a share of the bound."""
    return float(gain_of(system, PSI, method).mean() / tj.bounds.mean_gain(system, PSI))


def gaps() -> None:
    print(f"default system: gap {1 - share(tj.System(), tj.Refine.thorough()):.2%}")
    for n_ttd in (4, 8, 16, 32):
        gap = 1 - share(tj.System(n_ttd=n_ttd, t_max=1e-9), tj.Refine())
        print(f"{n_ttd} TTDs of 1 ns: gap {gap:.1e}", flush=True)
    shares = [
        float(row["best_known_mean"]) / tj.bounds.mean_gain(system_of(row), row["psi"])
        for row in read_rows("optimum.csv")[:12]
    ]
    print(f"short ranges: the best known designs reach {min(shares):.1%} to {max(shares):.1%}")
    for n_ttd in (4, 16):
        reached = share(tj.System(4096, n_ttd), tj.Refine())
        print(f"4096 antennas, {n_ttd} TTDs: Refine reaches {reached:.1%}", flush=True)


def times() -> None:
    cases = (256, 16, PSI), (1024, 32, PSI), (256, 128, POINT), (4096, 16, POINT)
    for n_antennas, n_ttd, target in cases:
        taken = seconds(partial(tj.bounds.mean_gain, tj.System(n_antennas, n_ttd), target), 1)
        kind = "near-field point" if target is POINT else "direction"
        print(f"{n_antennas} antennas, {n_ttd} TTDs, {kind}: {taken:.2g} s", flush=True)


if __name__ == "__main__":
    gaps()
    times()
