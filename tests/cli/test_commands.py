import subprocess
import sys

import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import DATA, GAIN_ROWS, METHODS, SMALL, SMALL_FLAGS
from ttdjax.cli.app import app, main


def test_compare_prints_only_json_with_the_reference_values(run):
    found = run("compare --json --psi -0.9 --methods dpp,closed_form", "--carrier", "0.3 THz")
    assert found["n_targets"] == 1
    for name, own in found["methods"].items():
        assert own["mean_gain"] == pytest.approx(GAIN_ROWS[2][f"{name}_mean"], abs=1e-5)
        assert own["min_gain"] == pytest.approx(GAIN_ROWS[2][f"{name}_min"], abs=1e-5)
        assert own["mean_gain_ci"] is None


@pytest.mark.slow
def test_compare_saves_never_overwrites_and_plots_again(run, tmp_path):
    command = f"compare {SMALL_FLAGS} --samples 1e2 --out out"
    table = run(command)
    results = tj.io.load_results("out/results.nc")
    assert set(results.design.values) == set(METHODS) - {"line_search"}
    assert f"{results.mean_gain.sel(design='refine').item():.4f}" in table
    assert "--overwrite" in run(command, status=2)
    run("plot out --out again")
    figures = {path.name for path in (tmp_path / "again").glob("*.p*")}
    assert figures == {path.name for path in (tmp_path / "out").glob("*.p*")} > {"gain_cdf.pdf"}
    assert "exists" in run("plot out --out again", status=2)


def test_compare_takes_paths_in_every_form_at_their_carrier(run):
    paths = tj.io.read_paths(tj.io.EXAMPLE_PATHS).strongest()
    system = SMALL.replace(carrier=140e9)
    psi = np.sin(paths.azimuth) * np.sin(paths.zenith)
    expected = np.mean(
        [literal.gain(system, tj.Precoder(*literal.theorem_1(system, x)), x).mean() for x in psi]
    )
    for source, without in (
        ("example", 0),
        (DATA / "sionna_paths.npz", 1),
        (DATA / "deepmimo_canyon_140", 1),
    ):
        command = f"compare {SMALL_FLAGS} --json --methods closed_form --paths"
        found = run(command, source)
        assert (found["n_targets"], found["n_users_without_path"]) == (23, without)
        assert found["methods"]["closed_form"]["mean_gain"] == pytest.approx(expected, abs=1e-5)
        assert "conflicts" in run(command, source, "--carrier", "300GHz", status=2)


def test_geometry_flags(run, tmp_path):
    command = f"compare {SMALL_FLAGS} --json --methods phase_only"
    turned = run(f"{command} --orientation -40deg,0deg,0deg --aod -40deg")
    assert turned["methods"]["phase_only"]["min_gain"] == pytest.approx(1, abs=1e-5)
    planar = run(f"{command} --rows 4 --point 1m,50cm,-1m")
    rows = [
        f"0,{y * literal.LIGHT / 600e9},{z * literal.LIGHT / 600e9}"
        for z in range(4)
        for y in range(8)
    ]
    (tmp_path / "array.csv").write_text("\n".join(["x_m,y_m,z_m", *rows]))
    custom = run(f"{command} --positions array.csv --point 1m,50cm,-1m")
    assert custom["methods"]["phase_only"]["min_gain"] == pytest.approx(
        planar["methods"]["phase_only"]["min_gain"], abs=1e-5
    )


def test_design_writes_float64_values(run):
    assert "closed_form: mean gain" in run(f"design {SMALL_FLAGS} --aod -64deg --out design.npz")
    with np.load("design.npz") as saved:
        np.testing.assert_allclose(
            saved["delays"], literal.theorem_1(SMALL, np.sin(np.deg2rad(-64)))[1], atol=1e-24
        )


@pytest.mark.slow
def test_objective_by_name_or_from_a_file(run, tmp_path):
    (tmp_path / "own.py").write_text(
        "import ttdjax as tj\nprint('hello')\ndef worst(*args): return tj.array_gain(*args).min()\n"
    )
    plain = run(f"design {SMALL_FLAGS} --psi 1 --json")["min_gain"]
    assert (
        run(f"design {SMALL_FLAGS} --psi 1 --json --objective own.py:worst")["min_gain"]
        > plain + 0.02
    )
    methods = "--methods refine,gradient,lag_search --objective min_gain"
    compared = run(f"compare {SMALL_FLAGS} --psi 1 --json {methods}")["methods"]
    assert compared["refine"]["min_gain"] > plain + 0.02
    textbook = tj.Refine(tj.objectives.min_gain, starts=1).solve(SMALL, 1.0).value
    assert compared["gradient"]["min_gain"] == pytest.approx(float(textbook), abs=1e-3)


@pytest.mark.slow
def test_rate_on_traced_paths_is_the_librarys(run, float64):
    command = f"rate {SMALL_FLAGS} --paths example --methods phase_only,closed_form --snr -10,0dB"
    command += " --allow-aliasing"
    found = run(f"{command} --json --out out")
    system = SMALL.replace(carrier=140e9)
    paths = tj.io.read_paths(tj.io.EXAMPLE_PATHS)
    channel = paths.channel(system, normalize=True, allow_aliasing=True)
    rates = np.mean(
        tj.achievable_rate(system, tj.design(system, channel), channel, [0.1, 1]), axis=0
    )
    own = found["methods"]["closed_form"]
    np.testing.assert_allclose(own["rate"], rates)
    np.testing.assert_allclose(own["energy_efficiency"], rates * 60e9 / (4 * (0.4 + 0.64)))
    np.testing.assert_allclose(
        found["digital_rate"], np.mean(tj.digital_rate(system, channel, [0.1, 1]), axis=0)
    )
    assert found["methods"]["phase_only"]["power"] == pytest.approx(4 * 0.64)
    assert "free space" in found["absorption"] and "free space" in run(command)


def test_absorption_costs_its_decibels(run, tmp_path):
    (tmp_path / "air.csv").write_text("frequency_ghz,attenuation_db_per_km\n200,100\n400,100\n")
    command = f"rate {SMALL_FLAGS} --methods dpp --samples 3 --distance 100m --json"
    clear, damp = run(f"{command} --snr 0"), run(f"{command} --snr 10 --absorption air.csv")
    assert damp["methods"]["dpp"]["rate"] == pytest.approx(clear["methods"]["dpp"]["rate"])
    assert clear["digital_rate"][0] > 1


@pytest.mark.slow
def test_size_answers_the_engineers_question(run):
    found = run("size --json --n-antennas 720")
    assert (found["theorem_2"]["n_ttd"], found["exact"]["n_ttd"]) == (80, 72)
    assert found["exact"]["power"] == pytest.approx(4 * (7.2 + 14.4))
    assert not found["device"]["sufficient"]
    assert "are enough" in run(
        "size --n-antennas 720 --n-ttd 72 --t-max", found["exact"]["min_t_max"]
    )
    assert "NOT enough" in run("size --n-antennas 720 --n-ttd 72 --t-max 1.2ns --phase-bits 2")
    assert run("size --json --n-antennas 100 --aod-max 30deg")["psi_max"] == pytest.approx(0.5)


def test_sweep_runs_a_study_file(run):
    found = run("sweep --json --out out", DATA / "formats" / "study_v1.toml")
    assert found["sweep"] == {"t_max": [10e-12, 26e-12], "phase_bits": [2, None]}
    expected = tj.studies.monte_carlo(SMALL, {"dpp": tj.DPP()}, 20, seed=3).mean_gain.item()
    assert found["methods"]["dpp"]["mean_gain"][1][1] == pytest.approx(expected, abs=1e-6)
    assert f"{expected:.4f}" in run("sweep", DATA / "formats" / "study_v1.toml")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compre", "compare"),
        ("compare --n-antenas 64", "--n-antennas"),
        ("compare --n-antennas many", "many"),
        ("compare --n-ttd 15", "does not divide"),
        ("compare --t-max 320", "320 ps is 320e-12"),
        ("compare --t-max -5ps", "negative"),
        ("compare --t-max 320GHz", "wrong unit"),
        ("compare --carrier 300", "below 10 MHz"),
        ("compare --bandwidth 1,5GHz", "not a finite number"),
        ("compare --aod 64", "64deg or 64rad"),
        ("compare --aod 64rad", "more than a turn"),
        ("compare --psi nan", "not a finite number"),
        ("compare --psi 1.5", "outside"),
        ("compare --psi 0.5 --samples 9", "exclude each other"),
        ("compare --samples 0", "at least 1"),
        ("compare --methods closedform", "Did you mean 'closed_form'"),
        ("design --psi 1 --method dpp --objective min_gain", "for the method refine"),
        ("compare --wiring series", "Did you mean 'serial'"),
        ("compare --n-groups 2", "belong to the wiring two_layer"),
        ("compare --wiring two_layer --n-groups 3", "does not divide"),
        ("compare --wiring serial_both_ways", "chains of a link"),
        ("compare --device-db -1", "A loss is positive"),
        ("compare --delay-std 1", "1 ps is 1e-12"),
        ("compare --methods alternating", "Channel"),
        ("compare --methods codebook --point 1m,1m,0m", "does not describe a Point"),
        ("rate --scheme wmmse", "for several users"),
        ("rate --n-users 2 --choose-paths", "Leave out"),
        ("rate --sub-connected --n-chains 3", "cannot be shared"),
        ("compare --label dpp", "must be like"),
        ("compare --objective absent.py:f", "does not exist"),
        ("compare --paths absent.csv", "does not exist"),
        ("compare --angle-unit deg", "needs --paths"),
        ("compare --n-processes 2", "go together"),
        ("compare --out file", "is a file"),
        ("compare --out file/below", "Cannot write"),
        ("compare --n-subcarriers 100000000000", "the limit is"),
        ("rate --n-receive 100000", "the limit is"),
        ("rate --n-paths 100000000", "the limit is"),
        ("design", "one target"),
        ("design --psi 0.5 --out design.xlsx", ".csv, .mat, .npz"),
        ("rate --snr 1000", "decibels"),
        ("size --min-gain 90", "between 0 and 1"),
        ("size --ttd-power 100", "100 mW is 0.1"),
        ("sweep file", "no [sweep]"),
        ("plot file --out figures", ".nc"),
    ],
)
def test_wrong_input_exits_with_2_and_one_line(command, message, run, tmp_path):
    (tmp_path / "file").touch()
    errors = run(command, status=2)
    assert message in errors
    assert errors.startswith("Error: ") and errors.count("\n") == 1


def test_no_count_is_rounded(run):
    counts = [
        (command, argument.name)
        for command in ("compare", "design", "rate", "size", "sweep")
        for argument in app[command].assemble_argument_collection()
        if argument.hint in (int, int | None) or "int," in str(argument.hint)
    ]
    assert len(counts) > 30
    for command, flag in counts:
        file = ["study.toml"] * (command == "sweep")
        assert f"{flag} = '2.5' must be a whole" in run(command, *file, flag, 2.5, status=2)


@pytest.mark.slow
def test_overwriting_leaves_no_figure_of_the_earlier_command(run, tmp_path):
    flags = f"{SMALL_FLAGS} --methods closed_form --out out"
    run(f"compare {flags} --samples 5")
    (tmp_path / "out" / "my_gain.png").touch()
    run(f"rate {flags} --samples 2 --snr 0 --overwrite")
    assert {path.name for path in tmp_path.glob("out/*.png")} == {"rate.png", "my_gain.png"}


def loaded_modules(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_help_needs_no_jax():
    calls = "; ".join(
        f"assert main([*{command!r}.split(), '--help']) == 0"
        for command in ("", "compare", "rate", "design")
    )
    assert not loaded_modules(f"from ttdjax.cli.app import main; {calls}") & {"jax", "numpy"}


def test_the_library_loads_nothing_heavy_and_changes_no_setting():
    use = "import ttdjax as tj; tj.Refine(), tj.sizing, tj.design(tj.System(), 0.5)"
    modules = loaded_modules(
        f"import jax; before = dict(jax.config.values); {use}; assert before == jax.config.values"
    )
    assert not modules & {"matplotlib", "xarray", "cyclopts", "rich"}


def test_path_flags_and_defaults_that_do_not_suit_the_carrier(run, tmp_path, capsys):
    (tmp_path / "low.csv").write_text("a=b,tilt_deg,carrier_ghz\n30,5,3.5\n")
    command = "compare --methods dpp --paths low.csv --column a=b=aod_deg --column tilt_deg=ignore"
    message = run(command, status=2)
    assert "file's carrier is 3.5 GHz" in message and "--bandwidth, such as 350MHz" in message
    assert main([*command.split(), "--bandwidth", "350MHz"]) == 0
    assert "320 ps is far too short: give --t-max, such as 37ns" in capsys.readouterr().err
    link = f"rate {SMALL_FLAGS} --methods dpp --snr 0 --json --paths"
    cdl = DATA / "inputs" / "cdl_style.csv"
    message = run(link, cdl, status=2)
    assert "--cluster-spreads" in message and "--delay-spread" in message
    first, same, other = (
        run(link, cdl, "--delay-spread", "0.3ns", *flags)
        for flags in ((), ("--phases", "random"), ("--seed", 1))
    )
    assert first["n_paths"] == 40
    assert first["digital_rate"] == same["digital_rate"] != other["digital_rate"]
    dual = DATA / "inputs" / "sionna_dual_pol.npz"
    assert "beyond" in run(link, dual, "--ports", "0,2", status=2)
    assert "1 time step" in run(link, dual, "--time-step", 3, status=2)
