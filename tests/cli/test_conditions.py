"""Receivers, estimates and outage on the command line."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import DATA, SMALL, SMALL_FLAGS
from ttdjax.studies.rate_curves import channel_sampler

RATE = f"rate {SMALL_FLAGS} --methods centered --samples 4 --snr 0"
PHONE = "--receiver n-antennas=16 --receiver t-max=9ps --receiver rows=2"


@pytest.mark.slow
def test_a_receiver_and_its_quantiles(run):
    found = run(f"{RATE} {PHONE} --quantiles 25% --keep-samples --json --out out")
    phone = SMALL.replace(n_antennas=16, t_max=9e-12, array=tj.PlanarArray(2))
    with jax.enable_x64(True):
        channels = tj.studies.draw_targets(SMALL, 4, sampler=channel_sampler(None))
        precoder, combiner = tj.design_both_ends(SMALL, phone, channels, tj.Centered())
        rates = np.array(
            tj.achievable_rate(SMALL, precoder, channels, 1, receiver=(phone, combiner))
        )
    own = found["methods"]["centered"]
    np.testing.assert_allclose(np.ravel(own["rate_by_sample"]), rates)
    assert own["rate_quantile"] == [[pytest.approx(np.quantile(rates, 0.25))]]
    assert own["power"] == pytest.approx(tj.power_draw(SMALL) + tj.power_draw(phone))
    assert "rate_cdf" in tj.plot.figures(tj.io.load_results("out/results.nc"))


def test_the_digital_stage_costs_rate_when_it_is_built_from_the_estimate(run):
    rates = [
        run(f"{RATE} --n-users 2 --json --angle-std 1deg {flag}")["methods"]["centered"]["rate"][0]
        for flag in ("", "--digital-from-estimate")
    ]
    assert rates[1] < rates[0]


def test_a_study_file_and_the_flags_give_the_same(run):
    own = run("sweep --json", DATA / "formats" / "study_v3.toml")["methods"]["closed_form"]
    flags = f"compare {SMALL_FLAGS} --methods closed_form --samples 40 --spacing 0.7"
    flags += " --angle-std 2deg --delay-std 0.3ps --quantiles 0.05,0.5"
    wanted = run(f"{flags} --json")["methods"]["closed_form"]["mean_gain_quantile"]
    np.testing.assert_allclose(own["mean_gain_quantile"][1][1][1], wanted, rtol=1e-5)
    assert np.diff(own["mean_gain"], axis=1).max() < -0.05
    assert f"{wanted[0]:.4f}" in run(flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--receiver antennas=8", "Did you mean 'n_antennas'"),
        ("--receiver carrier=1GHz", "share the band"),
        ("--receiver n-antennas=8 --receiver n-ttd=3", "In --receiver: n_ttd = 3"),
        ("--receiver n-antennas=8 --n-users 2", "one antenna"),
        ("--digital-from-estimate", "--angle-std"),
        ("--quantiles 5", "5% is 0.05"),
        (r"--math --label rate=$\nope$", "not maths"),
    ],
)
def test_wrong_flags(run, flags, message):
    assert message in run(f"{RATE} {flags}", status=2)


@pytest.mark.slow
def test_train_gives_the_error_the_gain_and_the_rate(run):
    flags = f"train {SMALL_FLAGS} --samples 20 --n-pilots 4 --snr -30,30 --estimator grid"
    found = run(f"{flags} --json --out out")
    assert found["sweep"] == {
        "estimate": ["swept", "exhaustive", "perfect"],
        "n_pilots": [4],
        "snr_db": [-30, 30],
    }
    error, gain, rate = (
        np.array(found["methods"]["centered"][x])[:, 0]
        for x in ("angle_error", "mean_gain", "rate")
    )
    assert (error[:2, 0] > 0.3).all() and (error[:2, 1] < 0.03).all() and not error[2].any()
    assert gain[1, 1] < gain[0, 1] < gain[2, 1] and 9 < rate[0, 1] < rate[2, 1] < np.log2(1001)
    (ax,) = tj.plot.figures(tj.io.load_results("out/results.nc"))["angle_error"].axes
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Error of the angle (deg)", "SNR (dB)")
    assert f"{rate[0, 1]:.2f}" in run(flags)
    assert "swept_sectors or learn" in run(f"{flags} --pilots rainbow", status=2)
    assert "no width" in run(f"{flags} --sector 5deg,5deg", status=2)


@pytest.mark.slow
def test_hardware_that_draws_nothing_has_a_rate_and_no_efficiency(run, tmp_path):
    command = f"rate {SMALL_FLAGS} --methods phase_only,dpp --samples 4 --phase-shifter none"
    found = run(f"{command} --json --out run")["methods"]
    assert set(found["phase_only"]["energy_efficiency"]) == {None}
    assert min(found["phase_only"]["rate"]) > 0 < min(found["dpp"]["energy_efficiency"])
    assert (tmp_path / "run" / "results.nc").exists()
    assert "nan" not in run(command)


@pytest.mark.slow
@pytest.mark.filterwarnings("default:The results lack the bound")
def test_a_bound_that_fails_after_the_run_leaves_the_results(run, monkeypatch):
    def refuse(system, target):
        raise tj.InputError("It needs too much memory.")

    monkeypatch.setattr(tj.bounds, "mean_gain", refuse)
    found = run(f"compare {SMALL_FLAGS} --methods dpp --bound --json")
    assert "upper_bound" not in found and found["methods"]["dpp"]["mean_gain"] > 0.5


@pytest.mark.slow
def test_training_is_as_good_on_a_turned_array(run):
    command = f"train {SMALL_FLAGS} --pilots exhaustive --snr 20 --samples 20 --json"
    turned = run(f"{command} --sector 50deg,90deg --orientation 70deg,0deg,0deg")
    plain = run(f"{command} --sector=-20deg,20deg")
    gains = [x["methods"]["centered"]["mean_gain"] for x in (turned, plain)]
    np.testing.assert_allclose(*gains, atol=1e-3)
