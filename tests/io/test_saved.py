import csv
import json
import shutil

import jax
import numpy as np
import pytest
import scipy.io
import xarray as xr

import ttdjax as tj
from tests import literal
from tests.cases import DATA, SMALL, assert_same_phases, random_precoder
from ttdjax._runtime.fingerprint import fingerprint
from ttdjax.cli.app import main
from ttdjax.io.files import writing
from ttdjax.io.saved.study_file import read_study
from ttdjax.studies.engine import record

FINITE = SMALL.replace(phase_bits=4, delay_step=2e-12)
FORMATS = DATA / "formats"
STUDY = (FORMATS / "study_v1.toml").read_text()


def fixture_study(**options):
    """The run behind the saved results and checkpoint."""
    methods = {
        "closed_form": tj.ClosedForm(),
        "refine": tj.Refine(tj.objectives.min_gain, steps=5, starts=2),
    }
    return tj.studies.monte_carlo(SMALL, methods, 40, seed=7, chunk_size=10, **options)


@pytest.mark.parametrize("suffix", ["csv", "mat", "npz"])
def test_designs_of_every_version_open(suffix, tmp_path):
    tj.io.save_design(
        tmp_path / f"new.{suffix}", FINITE, tj.design(FINITE, 0.93, rounding="nearest")
    )
    phases, delays = literal.theorem_1(FINITE, 0.93)
    for path in (tmp_path / f"new.{suffix}", FORMATS / f"design_v1.{suffix}"):
        precoder = tj.io.load_design(path)
        np.testing.assert_allclose(precoder.delays, np.round(delays / 2e-12) * 2e-12, atol=1e-17)
        assert_same_phases(precoder.phases, np.round(phases * 8 / np.pi) * np.pi / 8, 1e-6)


def test_results_of_every_version_open_and_repeat():
    saved, fresh = tj.io.load_results(FORMATS / "results_v1.nc"), fixture_study()
    assert set(saved.data_vars) <= set(fresh.data_vars)
    assert json.loads(saved.configuration)["seed"] == saved.seed == 7
    assert "jax" in json.loads(saved.versions)
    np.testing.assert_allclose(saved.mean_gain[0], fresh.mean_gain[0], atol=1e-6)
    assert set(tj.plot.figures(saved)) == {"mean_gain", "min_gain", "gain_cdf", "gain_by_angle"}


@pytest.mark.parametrize("version", [1, 2])
def test_checkpoints_of_every_version_resume(version, tmp_path, monkeypatch):
    # As a later release would, whose Refine has changed.
    monkeypatch.setattr(tj, "__version__", "99")
    monkeypatch.setattr(record, "fingerprint", lambda *parts: fingerprint("later", *parts))
    seen = []
    checkpoint = tj.io.Checkpoint(shutil.copy(FORMATS / f"checkpoint_v{version}.npz", tmp_path))
    with pytest.warns(RuntimeWarning, match="cannot show that .*the method 'refine'"):
        resumed = fixture_study(checkpoint=checkpoint, progress=lambda done, _: seen.append(done))
    assert seen == [20, 30, 40]
    assert "the method 'refine'" in resumed.unverified
    np.testing.assert_allclose(resumed.mean_gain[0], fixture_study().mean_gain[0], atol=1e-6)
    assert fixture_study(checkpoint=checkpoint).unverified == resumed.unverified


def outage_study(**options):
    """The run behind the checkpoint of version 3."""
    options |= {"estimate": tj.studies.AngleError(0.01), "quantiles": [0.1], "keep_samples": True}
    return tj.studies.monte_carlo(SMALL, {"dpp": tj.DPP()}, 40, chunk_size=10, **options)


@pytest.mark.filterwarnings("ignore:The checkpoint cannot show")
def test_a_released_checkpoint_with_quantiles_and_samples_resumes(tmp_path):
    seen, path = [], shutil.copy(FORMATS / "checkpoint_v3.npz", tmp_path)
    resumed = outage_study(checkpoint=tj.io.Checkpoint(path), progress=lambda x, _: seen.append(x))
    assert seen == [20, 30, 40]
    for name in ("mean_gain_quantile", "min_gain_by_sample"):
        np.testing.assert_allclose(resumed[name], outage_study()[name], atol=1e-5)


def test_a_released_checkpoint_of_own_functions_resumes_with_a_warning(tmp_path):
    def run(seed):
        checkpoint = tj.io.Checkpoint(shutil.copy(FORMATS / "checkpoint_own_v1.npz", tmp_path))
        metrics = {"square": lambda system, precoder, psi: psi**2}
        psi = np.linspace(0, 1, 40)
        options = {"metrics": metrics, "checkpoint": checkpoint, "seed": seed}
        return tj.studies.monte_carlo(SMALL, {"dpp": tj.DPP()}, targets=psi, **options)

    with pytest.warns(RuntimeWarning, match="cannot show that the metric 'square' computed"):
        assert run(0).square.item() == pytest.approx(np.mean(np.linspace(0, 1, 40) ** 2))
    with pytest.raises(tj.InputError, match="differs in seed"):
        run(1)


def test_a_released_checkpoint_of_the_rate_command_resumes(tmp_path, capsys):
    command = "rate --n-antennas 8 --n-ttd 2 --n-subcarriers 3 --methods dpp --samples 40 --json"
    command = [*command.split(), "--out", str(tmp_path)]
    shutil.copy(FORMATS / "checkpoint_rate_v1.npz", tmp_path / "checkpoint.npz")
    assert main([*command, "--snr", "3"]) == 2
    assert "the metric 'rate'" in capsys.readouterr().err
    assert main(command) == 0
    resumed, errors = capsys.readouterr()
    assert "Resuming at 20" in errors and "Warning" not in errors
    assert main(command[:-2]) == 0
    whole = json.loads(capsys.readouterr().out)["methods"]["dpp"]["rate"]
    assert json.loads(resumed)["methods"]["dpp"]["rate"] == pytest.approx(whole, rel=1e-6)


def test_a_damaged_checkpoint_says_what_works(tmp_path):
    def run():
        checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
        results = tj.studies.monte_carlo(SMALL, {"dpp": tj.DPP()}, 10, checkpoint=checkpoint)
        return results.mean_gain.item()

    expected, path = run(), tmp_path / "run.npz"
    whole = path.read_bytes()
    with np.load(path) as arrays:
        np.savez(path, **{name: x for name, x in arrays.items() if name != "0/done"})
    for content in (path.read_bytes(), b"", b"text", whole[:900], whole[:-900] + bytes(900)):
        path.write_bytes(content)
        with pytest.raises(tj.InputError, match="damaged. Delete it"):
            run()
    path.unlink()
    assert run() == expected


def test_a_checkpoint_that_cannot_be_saved_does_not_cost_the_result(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
    with pytest.warns(RuntimeWarning, match="No space left.*goes on"):
        results = tj.studies.monte_carlo(SMALL, {"dpp": tj.DPP()}, 10, checkpoint=checkpoint)
    assert results.mean_gain.item() > 0.5


def test_exports_keep_picked_coordinates_and_any_metric(tmp_path):
    metrics = {"dimensions": lambda system, *_: system.t_max, "attributes": lambda *_: 2.0}
    over = {"t_max": [1e-11, 2e-11]}
    results = tj.studies.sweep(SMALL, over, {"dpp": tj.DPP()}, 10, metrics=metrics)
    picked = results.sel(t_max=2e-11, design="dpp")
    for part in (picked, picked.dimensions):
        tj.io.save_results(tmp_path / "r.csv", part, overwrite=True)
        with (tmp_path / "r.csv").open() as file:
            (row,) = (r for r in csv.DictReader(file) if r["variable"] == "dimensions")
        assert (row["t_max"], row["design"]) == ("2e-11", "dpp")
        assert float(row["value"]) == pytest.approx(2e-11)
    tj.io.save_results(tmp_path / "r.mat", results)
    matlab = scipy.io.loadmat(tmp_path / "r.mat", simplify_cells=True)
    np.testing.assert_allclose(
        [matlab["dimensions"], matlab["attributes"]], [over["t_max"], [2, 2]]
    )
    assert matlab["dimensions_"]["dimensions"] == "t_max, design"
    with pytest.raises(tj.InputError, match="MATLAB cannot load"):
        tj.io.save_results(tmp_path / "s.mat", results.rename(dimensions="_my gain"))


def test_a_file_that_appears_during_a_write_is_kept(tmp_path):
    with pytest.raises(tj.InputError, match="exists"), writing(tmp_path / "d.csv", False) as draft:
        draft.write_text("second")
        (tmp_path / "d.csv").write_text("first")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["first"]


def test_codes_are_integers_that_give_the_values(tmp_path):
    tj.io.save_design(tmp_path / "d.mat", FINITE, tj.design(FINITE, -0.9))
    saved = scipy.io.loadmat(tmp_path / "d.mat")
    assert saved["phase_codes"].dtype == saved["delay_codes"].dtype == np.int64
    np.testing.assert_allclose(saved["phases"], saved["phase_codes"] * np.pi / 8, rtol=1e-15)
    np.testing.assert_allclose(saved["delays"], saved["delay_codes"] * 2e-12, rtol=1e-15)
    with pytest.raises(tj.InputError, match="off the grid"):
        tj.io.save_design(tmp_path / "e.mat", FINITE, random_precoder(FINITE))


def test_exports_keep_the_numbers_and_text_stays_text(tmp_path):
    results = tj.studies.monte_carlo(SMALL, {"=1+1": tj.DPP(), "b": tj.Centered()}, 10)
    for suffix in ("nc", "csv", "mat"):
        tj.io.save_results(tmp_path / f"r.{suffix}", results)
    xr.testing.assert_identical(tj.io.load_results(tmp_path / "r.nc"), results)
    with (tmp_path / "r.csv").open() as file:
        rows = {
            r["design"]: float(r["value"])
            for r in csv.DictReader(file)
            if r["variable"] == "mean_gain"
        }
    assert rows == dict(zip(["'=1+1", "b"], results.mean_gain.values, strict=True))
    matlab = scipy.io.loadmat(tmp_path / "r.mat", simplify_cells=True)
    np.testing.assert_array_equal(matlab["gain_cdf"], results.gain_cdf)
    assert list(matlab["design"]) == ["=1+1", "b"] and matlab["attributes"]["format_version"] == 1


def test_nothing_is_replaced_silently_or_by_half(tmp_path, monkeypatch):
    path, precoder = tmp_path / "d.npz", tj.design(SMALL, 0.5)
    path.write_text("earlier")
    with pytest.raises(tj.InputError, match="exists"):
        tj.io.save_design(path, SMALL, precoder)

    def full_disk(draft, **_):
        draft.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(tj.InputError, match="No space left"):
        tj.io.save_design(path, SMALL, precoder, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    xr.Dataset(attrs={"format": "ttdjax results", "format_version": 2}).to_netcdf(
        tmp_path / "r.nc", engine="h5netcdf"
    )
    with pytest.raises(tj.InputError, match="Upgrade ttdjax"):
        tj.io.load_results(tmp_path / "r.nc")


@pytest.mark.parametrize(
    "content",
    [
        STUDY.encode(),
        STUDY.encode("utf-8-sig"),
        STUDY.replace("\n", "  \r\n\r\n").encode("utf-16"),
        ("# Größe\n" + STUDY).encode("cp1252"),
        STUDY.upper().encode(),
        STUDY.replace('"60 GHz"', "\u201c60 GHz\u201d").encode(),
    ],
    ids=["v1", "bom", "utf16", "code_page", "upper_case", "curled_quotes"],
)
def test_study_files_of_every_version_and_encoding_open(content, tmp_path):
    (tmp_path / "study.toml").write_bytes(content)
    assert read_study(tmp_path / "study.toml") == {
        "format_version": 1,
        "methods": ["dpp", "closed_form"],
        "samples": 20,
        "seed": 3,
        "system": {"n_antennas": 32, "n_ttd": 4, "bandwidth": 60e9, "n_subcarriers": 16},
        "sweep": {"t_max": [10e-12, 26e-12], "phase_bits": [2, None]},
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t_max", "tmax", "Did you mean 't_max'"),
        ("[system]", "[sytem]", "Did you mean 'system'"),
        ("[system]", "", "'n_antennas' is misplaced"),
        ("60 GHz", "1,5 GHz", "bandwidth = '1,5 GHz' is not a finite number"),
        ('"60 GHz"', "60 GHz", "line 9, column"),
        ("10 ps", "10 GHz", "wrong unit"),
        ("= 20", "= 2.5", "whole number"),
        ("seed = 3", "seed = 3\nSeed = 4", "twice"),
    ],
)
def test_a_wrong_study_file_says_what_to_mend(old, new, message, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(tj.InputError, match=message):
        read_study(tmp_path / "study.toml")


def test_an_empty_batch_is_refused(tmp_path):
    with pytest.raises(tj.InputError, match="empty"):
        tj.io.save_design(tmp_path / "d.csv", SMALL, random_precoder(SMALL, batch=(0,)))
    with pytest.raises(tj.InputError, match="empty"):
        tj.io.save_targets(tmp_path / "t.csv", np.zeros(0))


def test_codes_that_float32_cannot_hold_are_not_saved(tmp_path):
    system = FINITE.replace(t_max=9e-6, phase_bits=None)
    with pytest.warns(RuntimeWarning, match="would not give this gain"):
        precoder = tj.design(system, -0.9)
    with pytest.raises(tj.InputError, match="Use float64"):
        tj.io.save_design(tmp_path / "d.npz", system, precoder)
    for is_double, psi in ((False, 0.9), (True, -0.9)):  # Short delays are exact enough.
        with jax.enable_x64(is_double):
            precoder = tj.design(system, psi)
            tj.io.save_design(tmp_path / "d.npz", system, precoder, overwrite=True)
            gain = tj.array_gain(system, precoder, psi)
        with np.load(tmp_path / "d.npz") as saved, jax.enable_x64(True):
            loaded = tj.Precoder(saved["phases"], saved["delay_codes"] * 2e-12)
            np.testing.assert_allclose(literal.gain(system, loaded, psi), gain, atol=1e-4)
