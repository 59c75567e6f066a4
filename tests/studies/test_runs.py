import functools

import jax
import numpy as np
import optax
import pytest
import scipy.stats
import xarray as xr

import ttdjax as tj
from tests import literal
from tests.cases import SMALL
from ttdjax.studies.engine.moments import Moments
from ttdjax.studies.engine.plain_data import describe

PAIR = {"theorem": tj.ClosedForm(), "centered": tj.Centered()}
TIMES = ["design_time", "compile_time"]


def test_statistics_are_those_of_the_literal_gains(float64):
    psi = np.sin(np.random.default_rng(0).uniform(-1.5, 1.5, 101))
    results = tj.studies.monte_carlo(SMALL, PAIR, targets=psi, chunk_size=17)
    gains = np.array(
        [
            [
                literal.gain(SMALL, p, one)
                for p, one in zip(tj.design(SMALL, psi, m), psi, strict=True)
            ]
            for m in PAIR.values()
        ]
    )
    means = gains.mean(axis=2)
    np.testing.assert_allclose(results.mean_gain, means.mean(axis=1))
    np.testing.assert_allclose(results.mean_gain_std, means.std(axis=1, ddof=1))
    np.testing.assert_allclose(results.min_gain, gains.min(axis=2).mean(axis=1))
    np.testing.assert_allclose(results.min_gain_lowest, gains.min(axis=(1, 2)))
    own = scipy.stats.ttest_1samp(means[0], 0).confidence_interval()
    assert results.mean_gain_ci[0].item() == pytest.approx((own.high - own.low) / 2)
    paired = results.sel(design="centered", baseline="theorem")
    interval = (
        paired.mean_gain_difference.item()
        + np.array([-1, 1]) * paired.mean_gain_difference_ci.item()
    )
    np.testing.assert_allclose(
        interval, scipy.stats.ttest_rel(means[1], means[0]).confidence_interval()
    )
    np.testing.assert_allclose(
        results.gain_cdf, (gains[..., None] <= results.gain.values).mean(axis=(1, 2))
    )
    binned = scipy.stats.binned_statistic(
        np.rad2deg(np.arcsin(psi)), means, bins=90, range=(-90, 90)
    )
    np.testing.assert_allclose(results.gain_by_angle, binned.statistic)


def test_draws_depend_only_on_seed_and_index():
    whole, chunked, other = (
        tj.studies.monte_carlo(SMALL, PAIR, 1001, seed=seed, chunk_size=size).drop_vars(TIMES)
        for seed, size in ((3, None), (3, 64), (4, None))
    )
    xr.testing.assert_allclose(whole, chunked, atol=1e-4)
    np.testing.assert_allclose(whole.mean_gain, chunked.mean_gain, atol=1e-7)
    assert abs(whole.mean_gain - other.mean_gain).max() > 1e-4


def test_default_run_estimates_the_reference_average():
    results = tj.studies.monte_carlo(tj.System(), {"theorem": tj.ClosedForm()}, 20_000)
    assert abs(results.mean_gain.item() - 0.905224) < 2 * results.mean_gain_ci.item() < 0.003


def test_moments_stay_accurate_over_1e8_samples():
    block = 1e6 + np.random.default_rng(0).normal(0, 1e-3, 10_000)
    total = functools.reduce(
        Moments.merge, [Moments.of(block + 1e-3), Moments.of(block - 1e-3)] * 5000
    )
    assert total.n == 10**8
    assert total.mean == pytest.approx(block.mean(), abs=1e-8)
    assert total.std == pytest.approx(np.hypot(block.std(), 1e-3), rel=1e-5)


def test_own_sampler_method_and_metric():
    def sampler(key, system):
        return tj.random_channel(key, system, n_paths=2, n_chains=2)

    def rate(system, precoder, channel):
        return tj.achievable_rate(system, precoder, channel, [1.0, 10.0])

    methods = {"own": lambda system, psi: tj.design(system, psi, tj.PhaseOnly())}
    results = tj.studies.monte_carlo(
        SMALL, methods, 5, sampler=sampler, metrics={"rate": rate}, seed=2
    )
    channels = [sampler(jax.random.fold_in(jax.random.key(2), index), SMALL) for index in range(5)]
    expected = np.mean(
        [rate(SMALL, tj.design(SMALL, c, tj.PhaseOnly()), c) for c in channels], axis=0
    )
    np.testing.assert_allclose(results.rate[0], expected, rtol=1e-4)


def test_failed_samples_are_counted_and_left_out():
    metrics = {"root": lambda system, precoder, psi: psi**0.5}
    with pytest.warns(RuntimeWarning, match="1 of theorem"):
        results = tj.studies.monte_carlo(SMALL, PAIR, targets=[0.25, -0.5, 1.0], metrics=metrics)
    assert results.root.values.tolist() == [0.75, 0.75]
    assert results.n_failed.values.tolist() == [1, 1]
    with pytest.raises(tj.InputError, match="Every sample failed"):
        tj.studies.monte_carlo(SMALL, PAIR, targets=[-0.25, -0.5, -1.0], metrics=metrics)


def test_sweep_equals_single_runs_and_compiles_once_for_each_shape():
    traces = []

    def counted(system, psi):
        traces.append(system.n_ttd)
        return tj.design(system, psi)

    over = {"t_max": [1e-11, 3e-11], "n_ttd": [2, 4], "bandwidth": np.array([2e10, 6e10])}
    results = tj.studies.sweep(SMALL, over, {"own": counted}, 50)
    assert sorted(traces) == [2, 4]
    point = {"t_max": 3e-11, "n_ttd": 2, "bandwidth": 2e10}
    single = tj.studies.monte_carlo(SMALL.replace(**point), {"own": tj.ClosedForm()}, 50)
    np.testing.assert_allclose(results.mean_gain.sel(point), single.mean_gain, atol=1e-7)
    assert results.t_max.units == "s"


def test_sweep_sizes_the_refiner_for_its_widest_band():
    system = SMALL.replace(n_subcarriers=65)
    results = tj.studies.sweep(
        system, {"bandwidth": [1e9, 200e9]}, {"refine": tj.Refine()}, targets=0.9
    )
    wide = system.replace(bandwidth=200e9)
    expected = literal.gain(wide, tj.design(wide, 0.9, tj.Refine()), 0.9).mean()
    assert results.mean_gain[1].item() == pytest.approx(expected, abs=1e-5)


def test_sweep_over_continuous_hardware_and_geometries(tmp_path):
    over = {"phase_bits": [None, 1], "array": [tj.LinearArray(), tj.PlanarArray(4)]}
    results = tj.studies.sweep(SMALL, over, {"theorem": tj.ClosedForm()}, 20)
    assert results.phase_bits.values.tolist() == [0, 1]
    assert np.all(results.mean_gain[0].values > results.mean_gain[1].values + 0.1)
    tj.io.save_results(tmp_path / "r.nc", results)
    xr.testing.assert_identical(tj.io.load_results(tmp_path / "r.nc"), results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {"tmax": [1e-11]}}, "Did you mean 't_max'"),
        ({"over": {"n_ttd": [4, 5]}}, "n_ttd = 5"),
        ({"over": {"n_ttd": 4}}, "needs a list"),
        ({"over": {"n_ttd": [4, 4]}}, "repeats"),
        ({"methods": [tj.DPP()]}, "must be a dict"),
        ({"n_samples": 0}, "n_samples = 0"),
        ({"targets": []}, "not 0"),
        ({"targets": 0.5, "n_samples": 9}, "Leave out"),
        ({"seed": -1}, "seed = -1"),
        ({"metrics": {"design": tj.array_gain}}, "Rename"),
        ({"metrics": {"a/b": tj.array_gain}}, "letters, digits"),
        ({"metrics": {"tau": lambda s, p, t: p.phases}}, "scalar or vector"),
        ({"checkpoint": "run.npz"}, "Checkpoint"),
    ],
)
def test_bad_study(options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.studies.sweep(SMALL, **{"over": {}, "methods": PAIR} | options)


def test_description_tells_settings_apart():
    def weighted(weight):
        return lambda *arguments: weight * tj.objectives.min_gain(*arguments)

    def settings():
        return [
            tj.Refine(),
            tj.Refine(tj.objectives.min_gain),
            tj.Refine(optimizer=optax.adam(0.1)),
            tj.Refine(optimizer=optax.adam(0.2)),
            tj.Refine(weighted(1.0)),
            tj.Refine(jax.jit(weighted(2.0))),
            tj.Refine(weighted(np.zeros(99))),
            tj.Refine(weighted(np.ones(99))),
        ]

    first, second = ([repr(describe(one)) for one in settings()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)


def test_interrupted_run_resumes_to_the_same_result(tmp_path):
    def run(progress, seed=0):
        checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
        over = {"t_max": [1e-11, 3e-11]}
        return tj.studies.sweep(
            SMALL,
            over,
            PAIR,
            100,
            chunk_size=20,
            checkpoint=checkpoint,
            progress=progress,
            seed=seed,
        )

    def interrupt(done, total):
        if done == 140:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(interrupt)
    with pytest.raises(tj.InputError, match="another run: it differs in seed"):
        run(None, seed=1)
    seen = []
    resumed = run(lambda done, total: seen.append(done))
    assert seen == [140, 160, 180, 200]
    (tmp_path / "run.npz").unlink()
    xr.testing.assert_identical(resumed.drop_vars(TIMES), run(None).drop_vars(TIMES))
