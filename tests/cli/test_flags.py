import functools

import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import DATA, SMALL, SMALL_FLAGS


def test_wiring_loss_and_error_flags(run, tmp_path):
    wired = f"{SMALL_FLAGS} --wiring two_layer --n-groups 2 --group-t-max 20ps --delay-step 2ps"
    found = run(
        f"design {wired} --device-db 0.5 --db-per-ns 9 --equalize --psi 1 --json --out d.csv"
    )
    system = SMALL.replace(wiring=tj.wiring.TwoLayer(2, 20e-12), losses=tj.Losses(0.5, 9, True))
    weights = literal.weights_by_device(
        system, found["phases"], np.multiply(found["device_codes"], 2e-12)
    )
    wanted = np.exp(
        2j * np.pi * literal.frequencies(system)[:, None, None] * literal.ula_delays(system, 1)
    )
    assert found["mean_gain"] == pytest.approx(abs((weights * wanted).mean(axis=(1, 2))).mean())
    assert "device_code" in (tmp_path / "d.csv").read_text()
    np.testing.assert_allclose(tj.io.load_design("d.csv").delays, found["delays"])
    (tmp_path / "w.py").write_text("import ttdjax as tj\nclass Mine(tj.wiring.Serial): pass")
    assert "setting (ps)" in run(f"design {SMALL_FLAGS} --psi 1 --wiring w.py:Mine")

    flags = "--n-antennas 32 --n-ttd 4 --n-subcarriers 1 --methods closed_form,centered --psi 0.3"
    noisy = run(f"compare {flags} --phase-std 0.5rad --samples 400 --json")["methods"]
    assert noisy["centered"]["mean_gain"] == pytest.approx(np.exp(-0.125), abs=0.01)
    assert noisy["centered"]["mean_gain_difference_ci"]["closed_form"] < 1e-5


def test_a_study_file_of_version_2_sweeps_wirings_and_losses(run):
    found = run("sweep --json --out out", DATA / "formats" / "study_v2.toml")
    assert found["sweep"] == {"wiring": ["parallel", "serial"], "device_db": [0, 1]}
    gains = np.array(found["methods"]["closed_form"]["mean_gain"])
    assert gains[1, 0] > gains[0, 0] + 0.1 and gains[0, 1] == pytest.approx(gains[0, 0] * 10**-0.05)
    assert tj.io.load_results("out/results.nc").wiring.values.tolist() == ["parallel", "serial"]


def test_size_compares_the_wirings_and_knows_the_impossible(run):
    found = run(
        "size --json --n-antennas 64 --n-ttd 4 --t-max 10ps --min-gain 0.88 --device-db 0.1"
    )
    ways, step = found["wirings"], 64 / found["exact"]["n_ttd"] / 600e9
    assert ways["serial"]["t_max"] == pytest.approx(step) and not ways["serial"]["both_sides"]
    assert ways["parallel"]["t_max"] == pytest.approx(step * (found["exact"]["n_ttd"] - 1))
    assert ways["parallel"]["loss_db"] == pytest.approx(0.1) and not ways["hybrid"]["sufficient"]
    assert ways["two_layer"]["power"] > ways["parallel"]["power"]
    assert found["device"]["impossible"] and found["device"]["upper_bound"] < 0.88


@pytest.mark.slow
def test_link_flags(run, float64):
    command = f"rate {SMALL_FLAGS} --methods closed_form --snr 0 --json"

    def rate(flags):
        found = run(f"{command} {flags}")
        assert found["methods"]["closed_form"]["rate"][0] < found["digital_rate"][0]
        return found["methods"]["closed_form"]["rate"][0]

    clustered = "--samples 9 --channel clustered --n-paths 20"
    assert rate(f"{clustered} --choose-paths") > rate(clustered)
    sub = SMALL.replace(n_antennas=16)
    users = tj.studies.draw_targets(
        sub, 2, sampler=functools.partial(tj.near_field_users, n_users=2)
    )
    link = tj.SubConnected(sub, users)
    expected = tj.sum_rate(sub, tj.design(sub, link), link, 1.0, scheme="wmmse").mean()
    flags = (
        "--channel near_field --n-users 2 --scheme wmmse --sub-connected --save-targets users.csv"
    )
    assert rate(f"--samples 2 {flags}") == pytest.approx(expected)
    assert run(f"{command} --paths example --n-users 4 --allow-aliasing")["n_targets"] == 5


@pytest.mark.slow
def test_the_bound_and_the_other_methods(run):
    found = run(
        f"compare {SMALL_FLAGS} --psi 1,0.2 --json --bound --methods jpta_search,two_stage --out o"
    )
    np.testing.assert_allclose(found["upper_bound_by_target"], tj.bounds.mean_gain(SMALL, [1, 0.2]))
    assert all(0.95 < own["share_of_bound"] < 1 for own in found["methods"].values())
    assert "share" in run(f"compare {SMALL_FLAGS} --samples 5 --bound --methods dpp")
    run(f"design {SMALL_FLAGS} --codebook 5 --phase-bits 3 --delay-step 2ps --out table.csv")
    system = SMALL.replace(phase_bits=3, delay_step=2e-12)
    table = np.genfromtxt("table.csv", delimiter=",", names=True).reshape(5, 4, 8)
    np.testing.assert_allclose(table["psi"][:, 0, 0], np.linspace(-1, 1, 5))
    np.testing.assert_allclose(table["delay_code"][4, :, 0] * 2e-12, tj.design(system, 1.0).delays)
    assert tj.io.load_design("table.csv").batch_shape == (5,)


@pytest.mark.slow
def test_the_remaining_flags(run, tmp_path):
    planar = f"compare {SMALL_FLAGS} --json --methods phase_only --rows 4 --subarray-rows 2"
    level, raised = (run(f"{planar} --aod 0deg --zenith {x}deg --spacing 1") for x in (90, 60))
    assert (
        level["methods"]["phase_only"]["min_gain"]
        > 0.9999
        > raised["methods"]["phase_only"]["min_gain"]
    )
    (tmp_path / "p.csv").write_text("tx,aod,aod_el,power,delay\n1,10,0,-80,5\n2,20,0,-80,5")
    flags = "--transmitter 2 --angle-unit deg --vertical elevation --power-unit dBm --delay-unit ns"
    assert run(f"compare {SMALL_FLAGS} --json --methods dpp --paths p.csv {flags}")["n_paths"] == 1
    (tmp_path / "s.toml").write_text(
        'methods = ["dpp"]\npsi = [0.5]\nobjective = "min_gain"\n[array]\nspacing = 0.25\n'
        "[system]\nn_ttd = 1\nt_max = 0\n[sweep]\nn_antennas = [64]"
    )
    system = tj.System(64, 1, 0)
    expected = literal.gain(system, tj.Precoder(*literal.theorem_1(system, 0.25)), 0.25).min()
    assert run("sweep s.toml --json")["methods"]["dpp"]["objective"] == pytest.approx(
        [expected], abs=1e-5
    )
    link = (
        f"rate {SMALL_FLAGS} --methods dpp --samples 2 --snr -20 --json --n-chains 2 --n-receive 2"
    )
    equal, filled = (
        run(f"{link} --allocation {x}")["digital_rate"][0] for x in ("equal", "water_filling")
    )
    assert filled > equal


@pytest.mark.slow
def test_absorption_by_itu(run):
    pytest.importorskip("itur")
    command = f"rate {SMALL_FLAGS} --methods dpp --samples 3 --distance 100m --json --snr 0"
    assert run(f"{command} --absorption itu")["digital_rate"] < run(command)["digital_rate"]


def test_scan_and_power_flags_of_size(run):
    found = run(
        "size --json --n-antennas 100 --n-ttd 4 --t-max 10ps --min-gain 0.88 "
        "--psi-max 0.9 --backoff 0.5 --shifter-power 50mW"
    )
    assert (found["psi_max"], found["backoff"]) == (0.9, 0.5)
    assert found["exact"]["power"] == pytest.approx(
        4 * (0.1 * found["exact"]["n_ttd"] + 100 * 0.05)
    )


def test_rounding_and_precision_flags(run, float64):
    command = f"compare {SMALL_FLAGS} --json --methods closed_form --psi 0.5 --delay-step 2ps"
    found = run(f"{command} --rounding nearest --precision double")["methods"]["closed_form"]
    system = SMALL.replace(delay_step=2e-12)
    expected = literal.gain(system, tj.design(system, 0.5, rounding="nearest"), 0.5).mean()
    assert found["mean_gain"] == pytest.approx(expected, abs=1e-11)
    single = run(f"{command} --precision single")
    assert single["precision"] == "float32"
    assert single["methods"]["closed_form"]["mean_gain"] > expected + 0.1
