"""The same meaning gives the same result, and the built-ins use no door that is closed to users."""

import copy
import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import METHODS, SMALL, compilations
from ttdjax import objectives

PSI = np.array([0.9, -0.7])


def gains(system, method, psi=PSI):
    return tj.array_gain(system, tj.design(system, psi, method), psi)


class Renamed(tj.wiring.Parallel):
    pass


class Diagonal(tj.wiring.Wiring):
    def passes(self, n_ttd):
        return np.eye(n_ttd)


@pytest.mark.slow
@pytest.mark.parametrize("wiring", [Renamed(), Diagonal()], ids=["subclass", "own"])
def test_parallel_by_another_name_is_parallel(wiring):
    for method in (tj.ClosedForm(), tj.DPP(), tj.JPTA()):
        found = gains(SMALL.replace(wiring=wiring), method)
        np.testing.assert_array_equal(found, gains(SMALL, method))


@pytest.mark.slow
@pytest.mark.parametrize("part", ["ranges", "passes"])
def test_a_new_system_reads_a_wirings_globals_again(part):
    setting = {"ranges": 1.0, "passes": 1.0}

    class Own(tj.wiring.Wiring):
        def passes(self, n_ttd):
            return np.tri(n_ttd) if setting["passes"] == 1 else np.eye(n_ttd)

        def ranges(self, n_ttd, t_max):
            return setting["ranges"] * t_max

    first = SMALL.replace(wiring=Own())
    before = gains(first, tj.ClosedForm())
    setting[part] = 0.1
    same = SMALL.replace(wiring=tj.wiring.Serial(), t_max=2.6e-12) if part == "ranges" else SMALL
    after = gains(SMALL.replace(wiring=Own()), tj.ClosedForm())
    np.testing.assert_allclose(after, gains(same, tj.ClosedForm()), atol=1e-5)
    assert abs(after - before).max() > 0.01
    np.testing.assert_array_equal(gains(first, tj.ClosedForm()), before)


def test_a_system_survives_copying_and_surgery():
    serial = SMALL.replace(wiring=tj.wiring.Serial())
    swapped = eqx.tree_at(lambda x: x.wiring, SMALL, tj.wiring.Serial())
    for system in (copy.deepcopy(serial), pickle.loads(pickle.dumps(serial)), swapped):
        np.testing.assert_allclose(gains(system, tj.Centered()), gains(serial, tj.Centered()))


@pytest.mark.slow
def test_a_multiple_or_a_subclass_of_a_rate_is_refined_alike():
    class Same(objectives.Rate):
        pass

    channel, rate = tj.clustered_channel(jax.random.key(1), SMALL), objectives.Rate(10.0)
    reached = [
        rate(SMALL, tj.design(SMALL, channel, tj.Refine(x, steps=5)), channel)
        for x in (rate, 1.0 * rate, Same(10.0))
    ]
    np.testing.assert_allclose(reached[1:], reached[0], rtol=1e-4)


@pytest.mark.parametrize(
    "objective",
    [objectives.mean_gain, objectives.min_gain, objectives.Null(0.2), objectives.SumRate(1.0)],
    ids=["mean", "min", "null", "sum_rate"],
)
def test_a_multiple_forwards_every_hint(objective):
    for field in dataclasses.fields(objectives.Hints):
        ours, theirs = (getattr(x.hints, field.name) for x in (2 * objective, objective))
        if field.name == "has_surrogate":
            assert bool(ours) == bool(theirs)
        else:
            assert ours == theirs or (callable(ours) and callable(theirs)), field.name


def test_public_hints_make_an_objective_as_good_as_a_built_in():
    class Mean(objectives.Objective):
        hints = objectives.mean_gain.hints.replace(of_gain=lambda gain: gain)

        def score(self, system, precoder, target):
            return tj.array_gain(system, precoder, target).mean()

    np.testing.assert_allclose(
        gains(SMALL, tj.Refine(Mean())), gains(SMALL, tj.Refine()), atol=1e-5
    )


def test_a_wrong_hint_never_falsifies_the_value():
    class Misled(objectives.Objective):
        hints = objectives.mean_gain.hints.replace(of_gain=lambda gain: -gain)

        def score(self, system, precoder, target):
            return tj.array_gain(system, precoder, target).mean()

    found = tj.Refine(Misled()).solve(SMALL, 0.9)
    np.testing.assert_allclose(found.value, tj.array_gain(SMALL, found.precoder, 0.9).mean(), 1e-6)
    assert found.value >= gains(SMALL, tj.ClosedForm())[0].mean() - 1e-6


def test_a_new_exponent_compiles_nothing():
    def refined(a):
        method = tj.Refine(lambda *x: jnp.mean(tj.array_gain(*x) ** a), steps=2, starts=1)
        return method.solve(SMALL, 0.9)

    refined(1.5)
    with compilations() as seen:
        found = refined(2.5)
    assert not seen
    gain = np.asarray(tj.array_gain(SMALL, found.precoder, 0.9))
    assert found.value == pytest.approx(np.mean(gain**2.5), rel=1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_an_equal_method_compiles_nothing(name):
    tj.design(SMALL, PSI, METHODS[name])
    with compilations() as seen:
        tj.design(SMALL, PSI, copy.deepcopy(METHODS[name]))
    assert not seen


def test_prepare_runs_once_for_each_system_on_plain_values():
    seen = []

    class Capped(tj.Method):
        def __call__(self, system, target):
            raise AssertionError("The prepared function designs.")

        def prepare(self, system):
            seen.append(float(system.t_max))
            table = np.full(system.n_ttd, seen[-1]) * np.linspace(0, 1, system.n_ttd)
            return lambda system, target: tj.matched(system, target, table)

    over = {"t_max": [9e-12, 26e-12]}
    found = tj.studies.sweep(SMALL, over, {"own": Capped()}, targets=PSI, chunk_size=1)
    assert seen == over["t_max"]
    for t_max, mean in zip(over["t_max"], found.mean_gain.values, strict=True):
        expected = tj.matched(SMALL, PSI, np.linspace(0, t_max, 4))
        np.testing.assert_allclose(mean, tj.array_gain(SMALL, expected, PSI).mean(), atol=1e-5)


def test_a_method_can_take_a_whole_link():
    class Swapped(tj.Method):
        whole_link = True

        def __call__(self, system, link):
            return tj.design(system, link)[::-1]

    class OneOnly(Swapped):
        def __call__(self, system, link):
            return tj.design(system, link)[0]

    links = tj.Channel([PSI, PSI / 2, PSI / 3], np.zeros((3, 2)), 1.0)
    expected = tj.design(SMALL, links).delays[:, ::-1]
    np.testing.assert_allclose(tj.design(SMALL, links, Swapped()).delays, expected, atol=1e-17)
    with pytest.raises(tj.InputError, match="one precoder for each RF chain"):
        tj.design(SMALL, links, OneOnly())


def test_refine_is_never_below_any_of_its_own_starts():
    best = tj.design(SMALL, PSI, tj.Refine())
    poor = tj.Refine(init=[tj.PhaseOnly(), tj.DPP()], starts=2, steps=1)
    given = dataclasses.replace(poor, init=[tj.PhaseOnly(), best])
    reached = [gains(SMALL, method).mean(axis=1) for method in (poor, best, given)]
    assert np.all(reached[0] < reached[1] - 1e-3) and np.all(reached[2] >= reached[1] - 1e-6)
    with pytest.raises(tj.InputError, match="starts = 1 counts the 2 of init"):
        dataclasses.replace(poor, starts=1)


def test_steps_changes_only_the_steps():
    steps = objectives.mean_gain.hints.steps
    np.testing.assert_array_equal(gains(SMALL, tj.Refine(steps=steps)), gains(SMALL, tj.Refine()))


def test_a_warning_points_at_the_callers_line():
    too_long = tj.matched(SMALL, 0.5, np.linspace(0, 1e-10, 4))
    with pytest.warns(RuntimeWarning, match="were clipped") as caught:
        tj.studies.monte_carlo(SMALL, {"own": too_long}, targets=PSI)
    assert caught[0].filename == __file__
