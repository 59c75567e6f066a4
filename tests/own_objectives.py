"""Objectives as researchers write them, with no hints: the cases of `data/objectives.csv`.

Each takes `g` and the target's `psi`, where `g(psi)` is the gain toward any `psi` on each
subcarrier. The best known values come from at least 160 starts of Adam on the dense formula.
"""

import csv

import jax.numpy as jnp
import numpy as np

import ttdjax as tj
from tests import literal
from tests.cases import DATA

SYSTEM = tj.System(32, 8, 25e-12, 300e9, 45e9, 9)
LOBE = 2 / SYSTEM.n_antennas


def bits(gain):
    return jnp.log2(1 + 100 * gain**2)


def power(gain):
    return (gain**2).mean()


def around(lobes, count):
    return np.linspace(-lobes * LOBE, lobes * LOBE, count)


def rate(g, psi):
    return bits(g(psi)).mean()


def two_bands(g, psi):
    half = SYSTEM.n_subcarriers // 2
    return jnp.minimum(g(psi)[:half].mean(), g(psi - 0.25)[half:].mean())


# Each name has an objective, and then any constraints.
GOALS = {
    "rate": [rate],
    "worst_subcarrier": [lambda g, psi: g(psi).min()],
    "sector_floor": [lambda g, psi: g(psi + around(2.4, 21)).min()],
    "sector_rate": [lambda g, psi: bits(g(psi + around(4, 21))).mean()],
    "pointing_error": [lambda g, psi: g(psi + around(0.8, 5)).mean(-1).min()],
    "multicast": [lambda g, psi: bits(g(psi - np.array([0, 0.37, 0.9]))).mean(-1).min()],
    "secrecy": [lambda g, psi: (bits(g(psi)) - bits(3 * g(psi - 1.3 * LOBE))).mean()],
    "two_bands": [two_bands],
    "sensing_first": [lambda g, psi: rate(g, psi) + 60 * power(g(-0.8))],
    "cascade": [lambda g, psi: g(psi / 2 - 0.9).mean()],
    "low_sensing_floor": [rate, lambda g, psi: power(g(-0.5)) - 0.15],
    "high_sensing_floor": [rate, lambda g, psi: power(g(-0.5)) - 0.8],
}


def shares_of_best_known(name):
    """Refine one objective at its angles, and score by the literal formula. Infeasible is 0."""
    with (DATA / "objectives.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["objective"] == name]
    psi, best = (np.array([float(row[key]) for row in rows]) for key in ("psi", "best_known"))

    def plain(goal):
        return lambda system, precoder, own: goal(lambda x: tj.array_gain(system, precoder, x), own)

    def reached(precoder, own):
        g = np.vectorize(lambda x: literal.gain(SYSTEM, precoder, x), signature="()->(k)")
        value, *margins = (float(goal(g, own)) for goal in GOALS[name])
        return value if all(margin >= 0 for margin in margins) else 0.0

    objective, *constraints = map(plain, GOALS[name])
    precoders = tj.design(SYSTEM, psi, tj.Refine(objective, constraints=constraints))
    return np.array(list(map(reached, precoders, psi))) / best
