"""Quantiles, CDFs, each sample's values, and the intervals of events."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import ttdjax as tj
from tests.cases import SMALL
from ttdjax.studies.engine.distributions import event_variables
from ttdjax.studies.engine.sketch import MOST_BINS, Sketch

PAIR = {"theorem": tj.ClosedForm(), "centered": tj.Centered()}
SHARES = np.array([0, 1e-4, 0.05, 0.5, 0.999, 1])
STREAMS = {
    "near one": lambda rng, n: 1 - 1e-4 * rng.random(n),
    "both signs": lambda rng, n: rng.standard_cauchy(n),
    "decades": lambda rng, n: 10 ** rng.uniform(-30, 30, n),
    "ties": lambda rng, n: np.maximum(rng.normal(size=n), 0),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_sketch_is_small_true_to_its_error_and_blind_to_order(name):
    rng = np.random.default_rng(0)
    values = STREAMS[name](rng, 200_000)
    whole = Sketch.of(values)
    merged = functools.reduce(
        Sketch.merge, map(Sketch.of, np.array_split(rng.permutation(values), 37))
    )
    for ours, theirs in zip(whole, merged, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert MOST_BINS / 2 < len(whole.keys) <= MOST_BINS
    found, error = whole.quantiles(SHARES)
    assert (abs(found - np.quantile(values, SHARES)) <= error + 1e-15 * abs(found)).all()
    binades = len({(x < 0, np.frexp(x)[1]) for x in values})
    assert (error <= 1.01 * binades / MOST_BINS * np.abs(found) + 1e-300).all()
    np.testing.assert_allclose(whole.cdf(found), [(values <= x).mean() for x in found], atol=3e-4)


def test_quantiles_and_cdfs_are_those_of_the_samples(tmp_path):
    def in_db(system, precoder, psi):
        gains = tj.array_gain(system, precoder, psi)[:2]
        return jnp.where(psi > 0.99, jnp.nan, 20 * jnp.log10(gains))

    def study(**options):
        with pytest.warns(RuntimeWarning, match="Some samples failed"):
            metrics = {"db": in_db, "worst": tj.objectives.min_gain}
            return tj.studies.monte_carlo(
                SMALL,
                PAIR,
                300,
                metrics=metrics,
                quantiles=SHARES,
                keep_samples=True,
                chunk_size=50,
                **options,
            )

    results, psi = study(), tj.studies.draw_targets(SMALL, 300)
    worst = tj.objectives.min_gain(SMALL, tj.design(SMALL, psi), psi)
    np.testing.assert_allclose(
        results.worst_by_sample[0], np.where(psi > 0.99, np.nan, worst), 1e-5
    )
    for name in ("db", "worst"):
        samples, quantiles = (
            results[f"{name}_by_sample"].dropna("sample"),
            results[f"{name}_quantile"],
        )
        wanted = samples.astype(float).quantile(SHARES, "sample").transpose(..., "quantile")
        np.testing.assert_allclose(quantiles, wanted, rtol=1e-12)
        below = (samples.astype(float) <= results[f"{name}_level"]).mean("sample")
        np.testing.assert_allclose(results[f"{name}_cdf"], below.transpose(..., f"{name}_level"))
    assert not results.worst_quantile_error.any()
    assert {"worst_cdf", "db_cdf"} <= set(tj.plot.figures(results))

    def stop(done, _):
        if done == 100:
            raise KeyboardInterrupt

    checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=checkpoint, progress=stop)
    times = ["design_time", "compile_time"]
    xr.testing.assert_equal(study(checkpoint=checkpoint).drop_vars(times), results.drop_vars(times))
    with pytest.raises(tj.InputError, match="quantiles, keep_samples"):
        tj.studies.monte_carlo(SMALL, PAIR, 300, checkpoint=checkpoint)


def test_an_event_has_a_binomial_interval():
    def outage(system, precoder, psi):
        return tj.objectives.min_gain(system, precoder, psi) < jnp.array([0.0, 0.7, 2.0])

    results = tj.studies.monte_carlo(SMALL, PAIR, 2000, metrics={"outage": outage})
    own = results.sel(design="theorem")
    hits = np.round(own.outage.values * 2000).astype(int)
    assert hits[0] == 0 < hits[1] < hits[2] == 2000
    wanted = [scipy.stats.binomtest(k, 2000).proportion_ci() for k in hits]
    np.testing.assert_allclose(np.c_[own.outage_ci_low, own.outage_ci_high], wanted, atol=1e-9)
    assert own.outage_ci[0] == own.outage_ci_high[0] > 0.0018
    np.testing.assert_allclose(own.outage_difference_ci[:, 0], [0, wanted[0].high], atol=1e-9)


def test_too_many_samples_to_keep_are_refused_at_once():
    with pytest.raises(tj.InputError, match="keep_samples=True"):
        tj.studies.monte_carlo(SMALL, PAIR, 4e9, keep_samples=True)
    with pytest.raises(tj.InputError, match="5% is 0.05"):
        tj.studies.monte_carlo(SMALL, PAIR, quantiles=[5, 50])


@pytest.mark.parametrize("count", [20, 100, 1000])
def test_the_interval_of_a_difference_of_events_covers_it(count):
    """Sum the odds of every outcome that matters: so many samples won, and so many lost."""
    won, lost = (x.ravel() for x in np.mgrid[:101, :101])
    won, lost = won[won + lost <= count], lost[won + lost <= count]
    mean, signs = (won - lost) / count, np.array([[0, 1], [-1, 0]])[..., None]
    tally = {"values/e/mean": np.stack([won, lost]) / count, "differences/e/mean": signs * mean}
    tally["differences/e/squares"] = abs(signs) * (won + lost - count * mean**2)
    for kind in ("values", "differences"):
        tally = dict.fromkeys(f"{kind}/e/{x}" for x in ("squares", "lowest", "highest")) | tally
        tally[f"{kind}/e/n"] = np.array(count)
    width = event_variables(tally, "e", (), ())["e_difference_ci"][1][0, 1]
    most = min(0.45, 50 / count)
    for wins in np.geomspace(1e-3, most, 25):
        for losses in (0, wins / 10, wins / 2, wins):
            outcomes = np.c_[won, lost, count - won - lost]
            odds = scipy.stats.multinomial.pmf(outcomes, count, [wins, losses, 1 - wins - losses])
            assert odds[abs(mean - (wins - losses)) <= width].sum() >= 0.95
    # With many events it is hardly wider than the normal interval.
    normal = 1.96 * np.sqrt((won + lost) / count - mean**2) / np.sqrt(count)
    assert np.all((width < 1.2 * normal)[(won > 50) & (lost > 50)])
