"""`LagSearch` as a method of its own, scored by the literal float64 formula."""

import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, assert_realisable, read_rows, system_of


def test_it_comes_near_the_best_known_where_the_range_is_far_too_short():
    for row in read_rows("optimum.csv")[:3]:
        precoder = tj.design(system := system_of(row), row["psi"], tj.LagSearch())
        assert_realisable(system, precoder)
        assert literal.gain(system, precoder, row["psi"]).mean() > 0.95 * row["best_known_mean"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "target"),
    [
        ({}, tj.Channel([1.0, -0.9], [0.1, 0.5], 1.0)),
        ({"t_max": 60e-12}, tj.PerSubcarrier(np.repeat([0.5, 0.3], 8))),
        ({"ttd": tj.Device.lines([0.0, 3e-12, 7e-12]), "phase_bits": 2}, 1.0),
    ],
    ids=["link", "split", "codes"],
)
def test_it_beats_the_formula_on_other_targets_and_hardware(changes, target):
    system = SMALL.replace(t_max=7e-12).replace(**changes)
    searched, formula = (
        tj.array_gain(system, tj.design(system, target, method), target).mean()
        for method in (tj.LagSearch(), tj.ClosedForm())
    )
    assert searched > formula + 0.01
