"""The cost of giving the steering or the weights as arrays."""

from functools import partial

import numpy as np

import ttdjax as tj
from benchmarks.timing import measure, report

COUNT = 400


def as_arrays() -> None:
    print(f"the signal model as arrays, {COUNT} AoDs, for each")
    system, psi = tj.System(), np.sin(np.pi * ((np.arange(COUNT) + 0.5) / COUNT - 0.5))
    precoder, steering = tj.design(system, psi), tj.Steering(tj.steering(system, psi))
    weights = tj.Weights(tj.weights(system, precoder))
    runs = {
        "array_gain": partial(tj.array_gain, system, precoder, psi),
        "toward a Steering": partial(tj.array_gain, system, precoder, steering),
        "of Weights": partial(tj.array_gain, system, weights, psi),
        "ClosedForm for a Steering": partial(tj.design, system, steering),
        "Refine for a Steering": partial(tj.design, system, steering, tj.Refine()),
    }
    for name, timing in zip(runs, measure(COUNT, 3, *runs.values()), strict=True):
        report(name, timing)


if __name__ == "__main__":
    as_arrays()
