"""Constraints, checked by the literal float64 formula."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, assert_realisable
from ttdjax.objectives import Null, Sidelobes, mean_gain, min_gain

pytestmark = pytest.mark.slow


def test_a_sidelobe_ceiling_holds_on_a_fine_grid_at_little_cost():
    system = tj.System(64, 16, 400e-12, 100e9, 5e9, 9)
    precoder = tj.Refine(constraints=[Sidelobes(0.1, 0.06)]).solve(system, 0.5).precoder
    scan = np.append(np.linspace(-1, 0.44, 3000), np.linspace(0.56, 1, 1000))
    assert max(literal.gain(system, precoder, psi).max() for psi in scan) <= 0.1
    # SciPy's constrained optimiser reaches 0.971.
    assert literal.gain(system, precoder, 0.5).mean() > 0.99 * 0.971


def test_the_thorough_setting_is_no_worse_than_the_default():
    system, psi = tj.System(64, 8, 40e-12, n_subcarriers=17), np.sin(np.deg2rad(80))

    def edges(system, precoder, psi):
        return (tj.array_gain(system, precoder, psi)[::16] ** 2).mean()

    def middle(system, precoder, psi):
        return tj.array_gain(system, precoder, psi)[4:13] - 0.8

    default, thorough = (
        literal.gain(system, tj.design(system, psi, made(edges, constraints=[middle])), psi)
        for made in (tj.Refine, tj.Refine.thorough)
    )
    assert thorough[4:13].min() > 0.8 - 1e-5
    assert (thorough[::16] ** 2).mean() >= (default[::16] ** 2).mean()


def test_constraints_of_any_scale_and_shape_hold_together():
    def gains(floor_unit, leak_unit):
        constraints = [
            lambda *arguments: floor_unit * (tj.array_gain(*arguments) - 0.6),
            lambda s, p, _: leak_unit * (0.03**2 - tj.array_gain(s, p, 0.7).max() ** 2),
        ]
        result = tj.Refine(constraints=constraints).solve(SMALL, 0.9)
        assert result.feasible and result.violation == 0
        assert literal.gain(SMALL, result.precoder, 0.7).max() <= 0.03 + 1e-6
        return literal.gain(SMALL, result.precoder, 0.9)

    free, plain, scaled = tj.design(SMALL, 0.9, tj.Refine()), gains(1.0, 1.0), gains(1e15, 1e-15)
    assert literal.gain(SMALL, free, 0.7).max() > 0.06
    assert min(plain.min(), scaled.min()) >= 0.6 - 1e-6
    assert scaled.mean() == pytest.approx(plain.mean(), abs=2e-3)


def test_a_slack_constraint_costs_nothing_and_an_impossible_one_is_reported():
    def solved(floor):
        return tj.Refine(constraints=[min_gain - floor]).solve(SMALL, [0.0, 1.0])

    free = mean_gain(SMALL, tj.design(SMALL, [0.0, 1.0], tj.Refine()), [0.0, 1.0])
    assert np.all(solved(0.01).value > free - 1e-3)
    with pytest.warns(RuntimeWarning, match=r"not met for 1 of 2 targets, first at \[1\]"):
        result = solved(0.9)
    assert result.feasible.tolist() == [True, False]
    worst = literal.gain(SMALL, result.precoder[1], 1.0).min()
    np.testing.assert_allclose(result.violation, [0, 0.9 - worst], atol=1e-5)


def test_a_null_holds_after_rounding():
    system, psi = SMALL.replace(phase_bits=4, delay_step=2e-12), np.array([0.5, 0.6, -0.3])
    precoders = tj.design(system, psi, tj.Refine(constraints=[Null(0.35, 0.03)]), "nearest")
    assert_realisable(system, precoders)
    for precoder, one in zip(precoders, psi, strict=True):
        assert literal.gain(system, precoder, 0.35).max() <= 0.03 + 1e-6
        assert literal.gain(system, precoder, one).mean() > 0.8


def test_a_link_keeps_a_null_on_every_chain():
    channel = tj.random_channel(jax.random.key(0), SMALL, n_paths=2, n_chains=2, n_receive=2)
    method = tj.Refine(tj.objectives.Rate(1.0), starts=2, constraints=[Null(0.05, 0.02)])
    for precoder in tj.design(SMALL, channel, method):
        assert literal.gain(SMALL, precoder, 0.05).max() <= 0.02 + 1e-6


def test_a_study_counts_the_infeasible():
    methods = {"floor": tj.Refine(steps=20, starts=1, constraints=[min_gain - 0.9])}
    with pytest.warns(RuntimeWarning, match=r"not met for some samples \(1 of floor\)"):
        assert tj.studies.monte_carlo(SMALL, methods, targets=[0.0, 1.0]).n_infeasible == 1


@pytest.mark.parametrize(
    ("constraint", "message"),
    [(0.5, r"constraints\[0\] = 0.5"), (lambda *x: tj.array_gain(*x) > 0.5, "the margin")],
)
def test_a_wrong_constraint(constraint, message):
    with pytest.raises(tj.InputError, match=message):
        tj.design(SMALL, 0.5, tj.Refine(constraints=[constraint]))


def test_a_deep_null_in_the_sidelobes_costs_little():
    system, ceilings = tj.System(128, 16, 500e-12, 100e9, 10e9, 15), np.logspace(-1.75, -3, 4)

    def under(ceiling):
        return tj.Refine(constraints=[Null(0.62, ceiling)]).solve(system, 0.75).precoder

    free = literal.gain(system, tj.design(system, 0.75, tj.Centered()), 0.75).mean()
    for ceiling, precoder in zip(ceilings, jax.vmap(under)(ceilings), strict=True):
        assert literal.gain(system, precoder, 0.62).max() <= ceiling * 1.01
        assert literal.gain(system, precoder, 0.75).mean() > 0.985 * free
