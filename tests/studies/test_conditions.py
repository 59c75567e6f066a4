"""Estimates, receivers, and sweeps over any number."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, compilations
from ttdjax.objectives import Rate
from ttdjax.studies import AngleError, Metric, monte_carlo, sweep

ONE = {"centered": tj.Centered()}
PHONE = SMALL.replace(n_antennas=16, t_max=14e-12)
TIMES = ["design_time", "compile_time"]


def test_methods_see_the_estimate_and_scores_the_truth(float64):
    psi = np.linspace(-0.8, 0.8, 20)
    metrics = {
        "gain": tj.objectives.mean_gain,
        "error": lambda s, p, true, estimate: estimate - true,
    }
    estimates = {"exact": None, "off": lambda key, system, true: true + 0.03}
    results = monte_carlo(SMALL, ONE, targets=psi, estimate=estimates, metrics=metrics)
    wanted = [
        np.mean([literal.gain(SMALL, tj.design(SMALL, x + error, tj.Centered()), x) for x in psi])
        for error in (0, 0.03)
    ]
    np.testing.assert_allclose(results.gain[:, 0], wanted)
    np.testing.assert_allclose(results.error.sel(estimate=["exact", "off"])[:, 0], [0, 0.03])


def test_the_angles_error_is_gaussian_and_independent_of_the_chunks():
    metrics = {"error": lambda s, p, true, estimate: jnp.arcsin(estimate) - jnp.arcsin(true)}
    options = {"targets": np.full(4000, 0.5), "metrics": metrics, "quantiles": 0.8413}
    whole, chunked = (
        sweep(
            SMALL, {"angle_std": [0.01, 0.03]}, ONE, estimate=AngleError(0), chunk_size=x, **options
        )
        for x in (None, 700)
    )
    xr.testing.assert_allclose(whole.drop_vars(TIMES), chunked.drop_vars(TIMES))
    for found in (whole.error_std, whole.error_quantile):
        np.testing.assert_allclose(found.values.ravel(), [0.01, 0.03], rtol=0.06)


def test_each_kind_of_target_is_turned_and_keeps_the_rest():
    key, error = jax.random.key(0), AngleError(0.1)
    point = error(key, SMALL, tj.WithData(tj.Point([[3.0, 4.0, 1.0]] * 2), [7, 8]))
    np.testing.assert_allclose(np.linalg.norm(point.target.position[:, :2], axis=1), 5, 1e-6)
    assert point.data.tolist() == [7, 8] and np.ptp(point.target.position[:, 0]) > 0.01
    channel = tj.random_channel(key, SMALL)
    seen = error(key, SMALL, tj.SubConnected(SMALL, channel))
    np.testing.assert_array_equal(seen.link.gains, channel.gains)
    np.testing.assert_array_equal(seen.beams, seen.link.departure)
    assert (seen.beams != channel.departure).all() and (seen.link.arrival != channel.arrival).all()


@pytest.mark.slow
def test_every_rate_in_a_study_uses_the_receiver():
    channels = tj.random_channel(jax.random.key(0), SMALL, 6)
    metrics = {
        "rate": lambda system, precoder, channel: tj.achievable_rate(
            system, precoder, channel, 2.0
        ),
        "bound": lambda system, _, channel: tj.digital_rate(system, channel, 2.0),
    }
    over = {"receiver_t_max": [0.0, 14e-12], "bandwidth": [50e9]}
    methods = {"dpp": tj.DPP(), "given": tj.design(SMALL, channels)}
    results = sweep(SMALL, over, methods, targets=channels, receiver=PHONE, metrics=metrics)
    system = SMALL.replace(bandwidth=50e9)
    for t_max, found in zip(over["receiver_t_max"], results.rate[:, 0], strict=True):
        phone = PHONE.replace(t_max=t_max, bandwidth=50e9)
        for own, method, combining in zip(
            found, methods.values(), (tj.DPP(), tj.ClosedForm()), strict=True
        ):
            precoder, combiner = (
                tj.design(system, channels, method),
                tj.design(phone, channels.arrival, combining),
            )
            wanted = tj.achievable_rate(system, precoder, channels, 2.0, receiver=(phone, combiner))
            assert own.item() == pytest.approx(float(wanted.mean()), rel=1e-4)
    np.testing.assert_allclose(
        results.bound, tj.digital_rate(system, channels, 2.0, receiver=phone).mean(), 1e-4
    )


def test_a_sweep_over_any_number_equals_single_runs():
    def rate(system, precoder, psi, snr):
        return jnp.log2(1 + snr * tj.array_gain(system, precoder, psi) ** 2).mean()

    def sector(key, system, reach=1.0):
        return reach * tj.studies.uniform_aod(key, system)

    def run(spacing, snr, reach, delay_std):
        system = SMALL.replace(array=tj.LinearArray(spacing))
        own = {"sampler": functools.partial(sector, reach=reach), "delay_std": delay_std}
        return monte_carlo(
            system, ONE, 30, metrics={"rate": functools.partial(rate, snr=snr)}, **own
        )

    over = {"spacing": [0.5, 0.7], "snr": [1.0, 10.0], "reach": [0.5]}
    run(0.6, 3.0, 0.7, 1e-13)
    with compilations() as seen:
        results = sweep(
            SMALL, over, ONE, 30, sampler=sector, metrics={"rate": rate}, delay_std=[2e-13, 5e-13]
        )
    assert len(seen) <= 1 and results.rate.dims == (*over, "delay_std", "design")
    for place in ((0, 1, 0, 0), (1, 0, 0, 1)):
        point = results.rate[place]
        assert point.item() == run(*(point[x].item() for x in (*over, "delay_std"))).rate.item()


def test_a_sweep_reaches_the_fields_of_objectives_and_methods():
    channels = tj.random_channel(jax.random.key(0), SMALL, 6)
    over = {"snr": [0.1, 10.0], "iterations": [1]}
    results = sweep(SMALL, over, {"jpta": tj.JPTA()}, targets=channels, objective=Rate(1.0))
    wanted = tj.achievable_rate(
        SMALL, tj.design(SMALL, channels, tj.JPTA(1)), channels, over["snr"]
    )
    np.testing.assert_allclose(results.objective.values.ravel(), wanted.mean(axis=0), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {"snr": [1, 2]}}, "Unknown swept name 'snr'"),
        ({"over": {"angle_std": [0.1, 5]}, "estimate": AngleError(0)}, "angle_std = 5 must be"),
        ({"delay_std": [1e-13, 1.0]}, "1 ps is 1e-12"),
        ({"estimate": 0.01}, "must be a function"),
        ({"estimate": lambda key, system, psi: 50 * psi}, "The estimate's psi"),
        ({"estimate": lambda key, system, psi: tj.random_channel(key, system)}, "RF chains"),
        ({"receiver": PHONE}, "needs a Channel"),
        ({"metrics": {"g": Metric(tj.array_gain, axis=("k", [1, 2]))}}, "its axis 2 values"),
        ({"metrics": {"g": Metric(tj.array_gain, axis=("design", [1]))}}, "Rename that axis"),
    ],
)
def test_wrong_conditions(options, message):
    with pytest.raises(tj.InputError, match=message):
        sweep(SMALL, **{"over": {}} | options, methods=ONE, n_samples=30)


def test_the_cdf_of_the_gain_reaches_the_peak_of_a_narrow_lobe():
    def lobe(azimuth, zenith, frequencies):
        return 0.1 + 6 * jnp.exp(-(((azimuth - 0.044) / 0.005) ** 2))

    system, psi = SMALL.replace(pattern=lobe), np.sin(np.linspace(0.03, 0.06, 31))
    cdf = monte_carlo(system, ONE, targets=psi).gain_cdf.squeeze()
    gains = np.asarray(tj.array_gain(system, tj.design(system, psi, tj.Centered()), psi)).ravel()
    assert 6 < gains.max() <= cdf.gain[-1] <= 1.011 * gains.max()
    np.testing.assert_allclose(cdf, (gains <= cdf.gain.values[:, None]).mean(axis=1), atol=0.005)


def test_a_target_outside_a_table_is_treated_alike_in_every_chunk():
    system = SMALL.replace(pattern=tj.patterns.Table(np.ones(5), np.linspace(-1.2, 1.2, 5)))
    outside = np.flatnonzero(abs(tj.studies.draw_targets(system, 24)) > np.sin(1.2))
    for size in (1, 24):
        with pytest.warns(RuntimeWarning, match="Some samples failed"):
            results = monte_carlo(system, ONE, 24, chunk_size=size)
        np.testing.assert_array_equal(results.failed_sample, outside)
        with pytest.raises(tj.InputError, match=r"Target \[2\] lies outside"):
            monte_carlo(system, ONE, targets=[0.0, 0.1, 0.99], chunk_size=size)
