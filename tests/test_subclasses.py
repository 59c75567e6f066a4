"""What a subclass of a built-in changes takes effect, or is refused."""

import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, assert_same_phases

PSI = np.array([[0.9, 0.1], [-0.7, 0.4]])
LINKS = tj.Channel(PSI, -PSI, 1.0)
QUICK = {"steps": 2, "starts": 1}


def without_delays(precoder):
    return tj.Precoder(precoder.phases, 0 * precoder.delays)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parent", "fields"),
    [
        (tj.Refine, QUICK),
        (tj.Codebook, {"method": tj.Centered(), "size": 8}),
        (tj.Alternating, {"iterations": 1, "init": tj.Centered()}),
    ],
    ids=["refine", "codebook", "alternating"],
)
def test_a_method_runs_its_own_call_and_init(parent, fields):
    class Own(parent):
        def __init__(self):
            super().__init__(**fields)

        def __call__(self, system, target):
            return without_delays(super().__call__(system, target))

    found, theirs = (tj.design(SMALL, LINKS, method) for method in (Own(), parent(**fields)))
    assert theirs.delays.any() and not found.delays.any()
    assert_same_phases(found.phases, np.asarray(theirs.phases), atol=1e-3)


def test_a_study_runs_a_refiners_own_solve():
    class Own(tj.Refine):
        def solve(self, system, target):
            return super().solve(system.replace(t_max=0.0), target)

    metrics = {"longest": lambda _, precoder, __: 1e12 * precoder.delays.max()}
    results = tj.studies.monte_carlo(SMALL, {"own": Own(**QUICK)}, targets=PSI[0], metrics=metrics)
    assert not results.longest.any()


def margin(system, precoder, _):
    return tj.array_gain(system, precoder, 0.0).mean() - 0.5


class Called(tj.objectives.Null):
    def __call__(self, system, precoder, target):
        return margin(system, precoder, target)


class Scored(tj.objectives.Null):
    def score(self, system, precoder, target):
        return margin(system, precoder, target)


@pytest.mark.parametrize("own", [Called(0.0), Scored(0.0)], ids=["call", "score"])
def test_an_objective_or_constraint_means_its_own_value(own):
    def reached(*goal, **constraints):
        precoder = tj.design(SMALL, 0.9, tj.Refine(*goal, steps=100, starts=1, **constraints))
        return literal.gain(SMALL, precoder, 0.0).mean()

    assert reached(own) == reached(margin) > 0.5
    np.testing.assert_allclose((2 * own)(SMALL, tj.design(SMALL, 0.0), 0.9), 1, rtol=1e-5)
    assert 0.499 < reached(constraints=own) < 0.6


def test_what_cannot_take_effect_is_refused():
    class Sector(tj.Codebook):
        psi = property(lambda self: np.linspace(0, 0.5, self.size))

    with pytest.raises(tj.InputError, match="Sector cannot have its own psi"):
        Sector(tj.Centered())


def test_a_wiring_that_runs_both_ways_keeps_its_own_ranges():
    class Short(tj.wiring.SerialBothWays):
        def ranges(self, n_ttd, t_max):
            return t_max / 10

    own = SMALL.replace(wiring=Short())
    same = SMALL.replace(wiring=tj.wiring.SerialBothWays(), t_max=SMALL.t_max / 10)
    np.testing.assert_allclose(*(tj.design(x, LINKS).delays for x in (own, same)), atol=1e-17)
