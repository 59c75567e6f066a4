import functools

import jax
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, random_precoder
from ttdjax._runtime import batching
from ttdjax.studies.engine import loop, record, tally
from ttdjax.studies.engine.moments import Moments
from ttdjax.studies.engine.plain_data import describe

PAIR = {"theorem": tj.ClosedForm(), "centered": tj.Centered()}
TIMES = ["design_time", "compile_time"]


@pytest.mark.slow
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


@pytest.mark.slow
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
    def of(x):
        return Moments(*map(np.asarray, (len(x), x.mean(), x.var() * len(x), x.min(), x.max())))

    block = 1e6 + np.random.default_rng(0).normal(0, 1e-3, 10_000)
    total = functools.reduce(Moments.merge, [of(block + 1e-3), of(block - 1e-3)] * 5000)
    assert total.n == 10**8
    assert total.mean == pytest.approx(block.mean(), abs=1e-8)
    assert total.std == pytest.approx(np.hypot(block.std(), 1e-3), rel=1e-5)


@pytest.mark.slow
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


@pytest.mark.slow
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
        ({"over": {"t_max": np.zeros(3000), "carrier": np.zeros(3000)}}, "9,000,000 points"),
        ({"methods": {"x": random_precoder(SMALL, batch=(3,))}}, "one for each"),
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


def test_the_spread_of_a_float32_metric_keeps_its_digits():
    psi = np.float32(np.random.default_rng(0).uniform(-1, 1, 3000))
    metrics = {"offset": lambda system, precoder, psi: 1e4 + psi}
    results = tj.studies.monte_carlo(SMALL, PAIR, targets=psi, metrics=metrics, chunk_size=1000)
    values = (np.float32(1e4) + psi).astype(float)
    assert results.offset[0].item() == pytest.approx(values.mean(), abs=1e-9)
    assert results.offset_std[0].item() == pytest.approx(values.std(ddof=1), rel=1e-10)


def test_what_leaves_the_devices_does_not_grow_with_the_chunk(monkeypatch):
    sizes, add = [], tally.add

    def measured(found, totals, *options):
        sizes.append(sum(np.size(leaf) for leaf in jax.tree.leaves(totals)))
        return add(found, totals, *options)

    monkeypatch.setattr(tally, "add", measured)
    for count in (10, 1001):
        tj.studies.monte_carlo(SMALL, PAIR, count)
    assert len(sizes) == 2 and sizes[0] == sizes[1]


def test_given_precoders_follow_their_targets_through_the_chunks():
    psi = np.linspace(-1, 1, 12).reshape(3, 4)
    given = tj.design(SMALL, psi, tj.Centered())
    methods = {"given": given, "made": tj.Centered(), "one": given[0, 0]}
    results = tj.studies.monte_carlo(SMALL, methods, targets=psi, chunk_size=5)
    gap = results.sel(design="given", baseline="made")
    assert abs(gap.mean_gain_difference) < 1e-6 and gap.mean_gain_difference_ci < 1e-6
    expected = tj.array_gain(SMALL, given[0, 0], psi).mean()
    assert results.mean_gain[2].item() == pytest.approx(float(expected), abs=1e-6)


def test_a_sample_that_fails_for_one_method_is_in_no_curve():
    def rooted(system, psi):
        return tj.Precoder(np.zeros((4, 8)) * psi**0.5, np.zeros(4))

    methods = {"theorem": tj.ClosedForm(), "rooted": rooted}
    with pytest.warns(RuntimeWarning, match="1 of rooted"):
        results = tj.studies.monte_carlo(SMALL, methods, targets=[0.25, -1.0])
    alone = tj.studies.monte_carlo(SMALL, methods, targets=[0.25, 0.25])
    np.testing.assert_array_equal(results.gain_cdf, alone.gain_cdf)


@pytest.mark.slow
def test_a_slow_first_chunk_makes_the_others_smaller(monkeypatch):
    monkeypatch.setattr(loop, "_SLOW_SECONDS", 1e-9)
    monkeypatch.setattr(batching, "_CHUNK_SECONDS", 1e-5)
    seen = []
    results = tj.studies.monte_carlo(SMALL, PAIR, 60, progress=lambda done, _: seen.append(done))
    assert 1 < seen[1] < 60 and seen[2] == seen[1] + 1
    whole = tj.studies.monte_carlo(SMALL, PAIR, 60, chunk_size=60)
    np.testing.assert_allclose(results.mean_gain, whole.mean_gain, atol=1e-7)


def test_a_sample_whose_score_fails_is_in_no_statistic():
    def rooted(system, precoder, psi):
        return psi**0.5

    options = {"objective": rooted, "chunk_size": 2}
    with pytest.warns(RuntimeWarning, match="2 of theorem"):
        results = tj.studies.monte_carlo(SMALL, PAIR, targets=[0.25, -1, 0.5, -0.9], **options)
    alone = tj.studies.monte_carlo(SMALL, PAIR, targets=[0.25, 0.5], **options)
    assert results.failed_sample.values.tolist() == [1, 3]
    for name in ("gain_cdf", "gain_by_angle", "targets_by_angle", "mean_gain", "min_gain_lowest"):
        np.testing.assert_allclose(results[name], alone[name], atol=1e-7)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda x: x, "psi = .* It is sin"),
        (lambda x: tj.WithData(tj.Direction(x), 1.0), "azimuth = .* radians"),
        (lambda x: tj.Channel(x[None] / 90, x[None], 1.0), "psi = .* It is sin"),
        (lambda x: tj.Channel(x[None] / 90, x[None] / 90, 1.0, x), "delay = .* 5e-9"),
    ],
)
def test_a_sampler_in_the_wrong_unit_is_refused(wrap, message):
    def sampler(key, system):
        return wrap(jax.random.uniform(key, minval=-60, maxval=60))

    with pytest.raises(tj.InputError, match=message):
        tj.studies.draw_targets(SMALL, 5, sampler=sampler)
    with pytest.raises(tj.InputError, match=f"The sampler's {message}"):
        tj.studies.monte_carlo(SMALL, {"dpp": tj.DPP()}, 5, sampler=sampler)


@pytest.mark.slow
@pytest.mark.parametrize("edit", ["passes", "sampler"])
def test_an_edit_that_also_changes_the_gains_trace_is_refused(edit, tmp_path):
    def run(edited):
        class Own(tj.wiring.Wiring):
            def passes(self, n_ttd):
                return np.eye(n_ttd) if edited == "passes" else np.tri(n_ttd)

        def sampler(key, system):
            angle = jax.random.uniform(key)
            return tj.Direction(angle) if edited == "sampler" else angle

        system = SMALL.replace(wiring=Own(), losses=tj.Losses(0.5))
        options = {"sampler": sampler, "checkpoint": tj.io.Checkpoint(tmp_path / "run.npz")}
        return tj.studies.monte_carlo(system, {"dpp": tj.DPP()}, 5, **options).mean_gain.item()

    assert run(None) == run(None)
    with pytest.raises(tj.InputError, match=f"another run: it differs in .*{edit}"):
        run(edit)


@pytest.mark.parametrize(("starts", "steps"), [(48, 1500), (128, 1000)], ids=["0.1", "0.2"])
def test_a_released_record_of_the_thorough_search_resumes(starts, steps):
    def record_of(method):
        plain = dict.fromkeys(("system", "over", "n_samples", "targets", "seed", "sampler"))
        return plain | {"rounding": "", "precision": "", "metrics": [], "methods": [["x", method]]}

    released = describe(tj.Refine(steps=steps, starts=starts, search_sweeps=4))
    new = {"traces": {"the method 'x'": "1"}, "devices": "", "environment": ""}
    with pytest.warns(RuntimeWarning, match="cannot show"):
        record.resumed(record_of(released), record_of(describe(tj.Refine.thorough())) | new)
    with pytest.raises(tj.InputError, match="differs in the method 'x'"):
        record.resumed(record_of(released), record_of(describe(tj.Refine(search_sweeps=4))) | new)


def test_a_record_of_the_constrained_thorough_search_of_0_3_resumes():
    def record_of(method, environment):
        plain = dict.fromkeys(("system", "over", "n_samples", "targets", "seed", "sampler"))
        plain |= {"rounding": "", "precision": "", "metrics": [], "devices": ""}
        traced = {"traces": {"the method 'x'": environment}, "environment": environment}
        return plain | traced | {"methods": [["x", method]]}

    now = describe(tj.Refine.thorough(constraints=[tj.objectives.Sidelobes(0.1, 0.06)]))
    assert now["screening_steps"] < 1000
    with pytest.warns(RuntimeWarning, match="cannot show"):
        record.resumed(record_of(now | {"screening_steps": 1000}, "0.3"), record_of(now, "0.4"))
    for other in ({"screening_steps": 20}, {"nodes_per_lobe": 1.5}):
        with pytest.raises(tj.InputError, match="differs in the method 'x'"):
            record.resumed(record_of(now | other, "0.3"), record_of(now, "0.4"))
