"""The design methods."""

from functools import partial

import numpy as np

import ttdjax as tj
from benchmarks import baselines
from benchmarks.timing import best_block, in_blocks, measure, report, verdict

COUNT = 400
METHODS = {
    "ClosedForm": tj.ClosedForm(),
    "JPTA": tj.JPTA(),
    "JPTA, line search": tj.JPTA(update="line_search"),
    "TwoStage": tj.TwoStage(),
    "Refine": tj.Refine(),
}


def in_a_batch() -> None:
    print(f"design, {COUNT} AoDs, for each")
    system, psi = tj.System(), np.sin(np.pi * ((np.arange(COUNT) + 0.5) / COUNT - 0.5))
    size = best_block(baselines.jpta, psi)
    runs = [partial(tj.design, system, psi, method) for method in METHODS.values()]
    numpy, *timings = measure(COUNT, 3, partial(in_blocks, baselines.jpta, size, psi), *runs)

    def quality(precoder: tj.Precoder) -> str:
        return f"mean gain {tj.array_gain(system, precoder, psi).mean():.4f}"

    settings = in_blocks(baselines.jpta, size, psi)
    report(
        "JPTA in vectorised NumPy",
        numpy._replace(compiling=0),
        quality(tj.Precoder(settings[..., :-1], settings[..., -1])),
    )
    for name, run, timing in zip(METHODS, runs, timings, strict=True):
        ratio = f", {verdict(numpy.each / timing.each, least=15)}" if name == "Refine" else ""
        report(name, timing, quality(run()) + ratio)


def one_at_a_time() -> None:
    print("design, one call for one AoD")
    for name, method in METHODS.items():
        report(name, measure(1, 31, partial(tj.design, tj.System(), 0.9, method))[0])


def codebook() -> None:
    print("Codebook(Refine()) with its table, 200,000 AoDs, for each; Refine on every 50th")
    system, psi = (
        tj.System(),
        np.sin(np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, 200_000)),
    )
    runs = (
        partial(tj.design, system, psi, tj.Codebook(tj.Refine())),
        partial(tj.design, system, psi[::50], tj.Refine()),
    )
    (table,), (refined,) = measure(len(psi), 2, runs[0]), measure(len(psi) // 50, 2, runs[1])
    gains = [tj.array_gain(system, x, psi[::50]).mean() for x in (runs[0]()[::50], runs[1]())]
    report(
        "Codebook",
        table,
        f"{verdict(refined.each / table.each, least=25)}, gain {gains[0] - gains[1]:+.1e}",
    )
