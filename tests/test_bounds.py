import itertools
import tracemalloc

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import METHODS, SMALL, random_systems, read_rows, system_of


def best_over_phases(system, lags, levels):
    """The highest mean gain of any row of lags, with every choice of phases on a grid."""
    terms = np.exp(2j * np.pi * lags[:, None] * (literal.frequencies(system) - 300e9)[:, None])
    others = [np.arange(levels) / levels] * (system.n_antennas - 1)
    turns = np.array(list(itertools.product([0], *others)))
    return abs(terms @ np.exp(2j * np.pi * turns.T)).mean(axis=1).max() / system.n_antennas


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_exhaustive_search_of_a_tiny_system_stays_just_below(seed, float64):
    """Three antennas anywhere, each with its own device."""
    rng = np.random.default_rng(seed)
    wiring = [tj.wiring.Parallel(), tj.wiring.Serial(), tj.wiring.Serial(reverse=True)][seed % 3]
    array = tj.CustomArray(rng.uniform(0, 0.02, (3, 3)))
    system = tj.System(
        3, 3, rng.uniform(3e-12, 25e-12), n_subcarriers=5 + seed, array=array, wiring=wiring
    )
    target = tj.Direction(rng.uniform(-1.5, 1.5))
    settings = np.array(list(itertools.product(np.linspace(0, system.t_max, 9), repeat=3)))
    lags = np.asarray(tj.ideal_delays(system, target))[:, 0] - settings @ wiring.passes(3).T
    best = best_over_phases(system, lags, 16)
    assert best <= tj.bounds.mean_gain(system, target) <= best + 0.1


@pytest.mark.parametrize("seed", range(6))
def test_exhaustive_search_of_two_wide_subarrays_stays_just_below(seed, float64):
    """Each has three antennas anywhere, which their one device cannot all serve."""
    rng = np.random.default_rng(seed)
    array = tj.CustomArray(rng.uniform(0, 0.015, (6, 3)))
    system = tj.System(6, 2, rng.uniform(1e-12, 6e-12), n_subcarriers=5 + seed, array=array)
    target = tj.Direction(rng.uniform(-1.5, 1.5))
    leads = np.linspace(-system.t_max, system.t_max, 5)[:, None] * np.repeat([0, 1], 3)
    lags = np.ravel(tj.ideal_delays(system, target)) - leads
    best = best_over_phases(system, lags, 8)
    assert best <= tj.bounds.mean_gain(system, target) <= best + 0.15


def test_it_is_within_a_hundredth_of_the_best_design_at_the_papers_default():
    row = read_rows("optimum.csv")[12]
    assert (row["n_antennas"], row["t_max"], row["psi"]) == (256, 320e-12, 0.9)
    assert 1 <= tj.bounds.mean_gain(tj.System(), row["psi"]) / row["best_known_mean"] < 1.01


@pytest.mark.slow
def test_no_method_exceeds_it():
    shape = (SMALL.n_antennas, SMALL.n_ttd, SMALL.n_subcarriers)
    cases = [
        (s.replace(bandwidth=3 * s.bandwidth, t_max=s.t_max / 2), x)
        for s, x in random_systems(1, 30, [shape])
    ]
    points = np.random.default_rng(0).uniform(0.005, 0.03, (8, 3))
    cases += [(SMALL.replace(t_max=8e-12), tj.Point(x)) for x in points]
    gaps = []
    for system, target in cases:
        tau = np.asarray(tj.ideal_delays(system, target), float)
        gains = [
            literal.gain_toward(system, tj.design(system, target, m), tau).mean()
            for m in METHODS.values()
        ]
        gaps.append(float(tj.bounds.mean_gain(system, target)) - max(gains))
    assert min(gaps) >= 0 and max(gaps) < 0.12 and np.median(gaps) < 0.05


@pytest.mark.slow
def test_it_is_as_tight_as_the_reference():
    for row in read_rows("optimum.csv"):
        bound = tj.bounds.mean_gain(system_of(row), row["psi"])
        assert row["best_known_mean"] <= bound <= row["pairwise_bound"] + 0.005


def test_batches_transformations_and_losses():
    psi = np.array([[0.9], [-0.9], [0.0]])
    bounds = np.asarray(tj.bounds.mean_gain(SMALL, psi))
    assert (
        bounds.shape == (3, 1)
        and bounds[0] == pytest.approx(bounds[1], abs=1e-3)
        and bounds[2] == 1
    )
    np.testing.assert_allclose(
        jax.jit(jax.vmap(tj.bounds.mean_gain, (None, 0)))(SMALL, psi), bounds, atol=1e-4
    )
    assert tj.bounds.mean_gain(SMALL.replace(losses=tj.Losses(6)), 0.0) == pytest.approx(
        10**-0.3, abs=1e-4
    )
    assert (
        tj.bounds.mean_gain(SMALL.replace(t_max=0), 1.0)
        >= tj.array_gain(SMALL, tj.design(SMALL, 1.0, tj.PhaseOnly()), 1.0).mean()
    )
    with pytest.raises(tj.InputError, match="one beam"):
        tj.bounds.mean_gain(SMALL, tj.swept_beam(SMALL, 0, 1))


def test_the_bound_keeps_to_the_memory_limit(monkeypatch):
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "0.01")
    system, point = tj.System(130 * 32, 130, n_subcarriers=300), tj.Point([3.0, 2.0, 0.0])
    tracemalloc.start()
    try:
        assert 0 < tj.bounds.mean_gain(system, point) <= 1
        assert tracemalloc.get_traced_memory()[1] < 1e7  # All its phasors would take 2e7.
    finally:
        tracemalloc.stop()
    with pytest.raises(tj.InputError, match="The bound would take.*limit is 0.01 GB"):
        tj.bounds.mean_gain(tj.System(n_subcarriers=30_000), 0.5)


def test_a_traced_nan_gives_nan_for_its_own_target_alone():
    system = tj.System(16, 4, 10e-12, n_subcarriers=5)
    sizing = [tj.sizing.max_backoff, tj.sizing.max_antennas, tj.sizing.min_t_max]
    sizing += [tj.sizing.min_ttds_large_k, tj.sizing.unclipped_gain, tj.sizing.gain_loss_bound]
    for function in (tj.bounds.mean_gain, *sizing):
        found = jax.jit(function)(system, np.array([0.9, np.nan]))
        np.testing.assert_allclose(found[0], function(system, 0.9), rtol=1e-5)
        assert np.isnan(found[1]).all()
    for function in (tj.bounds.mean_gain, tj.sizing.max_backoff, tj.sizing.gain_loss_bound):
        found = jax.jit(lambda x, f=function: f(system.replace(t_max=x), 0.9))(np.nan)
        assert np.isnan(found).all()
