"""Users on sub-bands beside JPTA's line search, and beam training on a large table."""

from functools import partial

import jax
import numpy as np

import ttdjax as tj
from benchmarks.timing import measure, report, verdict
from tests.cases import peers_rainbow, peers_sub_bands, points_at

COUNT = 32


def sub_bands() -> None:
    print("users on sub-bands: 384 antennas and TTDs, 793 subcarriers")
    system, cases = peers_sub_bands()
    methods = tj.JPTA(update="line_search"), tj.Refine(tj.objectives.fair_gain)
    for case in cases:
        jpta, refine = measure(
            1, 9, *(partial(tj.design, system, case["users"], x) for x in methods)
        )
        report(f"JPTA, {case['subcarriers']}", jpta)
        report("Refine(fair_gain)", refine, verdict(refine.each / jpta.each, most=15))


def training() -> None:
    print("training: 6000 candidates, 10 pilots, 1024 subcarriers, 256 antennas")
    system, pilots, (near, far) = peers_rainbow("zheng")
    grid = points_at(np.linspace(-0.87, 0.87, 600)[:, None], 1 / np.linspace(1 / far, 1 / near, 10))
    report("the table", measure(1, 1, partial(tj.training.tabulate, system, pilots, grid))[0])
    table, users = (
        tj.training.tabulate(system, pilots, grid),
        points_at(np.linspace(-0.8, 0.8, COUNT), 9),
    )
    samples = tj.training.measure(jax.random.key(0), system, pilots, users, 10.0)
    for name, heard in (("magnitudes", abs(samples)), ("complex samples", samples)):
        for estimator in ("grid", "polished"):
            run = partial(tj.training.estimate, system, pilots, heard, table, estimator=estimator)
            report(f"each user, {estimator}, {name}", measure(COUNT, 1, run)[0])


if __name__ == "__main__":
    sub_bands()
    training()
