"""A user's methods and designs on the command line."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import ttdjax as tj
from tests import literal
from tests.cases import DATA, SMALL, SMALL_FLAGS
from ttdjax.cli.app import main

OWN = """import ttdjax as tj
from neighbour_of_own import SCALE

def Half(system, target):
    return tj.ClosedForm()(system.replace(t_max=SCALE * system.t_max), target)

def broken(system, target):
    return undefined

def wrong(system, target):
    return tj.Precoder(target, target)
"""
COMPARE = f"compare {SMALL_FLAGS} --samples 5"
PSI = np.asarray(tj.studies.draw_targets(SMALL, 5), float)


@pytest.fixture
def own(tmp_path):
    (tmp_path / "neighbour_of_own.py").write_text("SCALE = 0.5")
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path / "own.py"


def theorem_gain(t_max):
    system = SMALL.replace(t_max=t_max)
    gains = [literal.gain(system, tj.Precoder(*literal.theorem_1(system, x)), x) for x in PSI]
    return pytest.approx(np.mean(gains), abs=1e-5)


def test_a_method_from_a_file_with_the_objective_of_each(run, own):
    found = run(f"{COMPARE} --json --methods dpp,own.py:Half --objective min_gain")["methods"]
    assert found["Half"]["mean_gain"] == theorem_gain(13e-12)
    assert found["dpp"]["objective"] == pytest.approx(found["dpp"]["min_gain"], abs=1e-6)
    table = run(f"rate {SMALL_FLAGS} --samples 2 --snr 0 --methods own.py:Half --objective rate")
    assert "Half" in table and "objective" in table and table.count("+-") == 3


def test_an_error_in_the_file_names_its_line(run, own):
    for name, message in {
        "own.py:broken": "own.py, line 8: NameError",
        "own.py:wrong": "own.py, line 11: phases",
        "own.py:half": "Half",
        "own.py": "names no function",
    }.items():
        assert message in run(f"{COMPARE} --methods {name}", status=2)
    for code, message in {
        "\ndef f(:": "line 2: SyntaxError",
        "\n\n1 / 0": "line 3: Zero",
        "exit()": "exits",
    }.items():
        own.write_text(code)
        assert message in run(f"{COMPARE} --methods own.py:f", status=2)


def test_a_study_file_runs_code_only_when_allowed(run, own, tmp_path):
    (tmp_path / "studies").mkdir()
    tj.io.save_design("studies/Fixed.npz", SMALL, tj.design(SMALL, 0.5))
    Path("studies/a.toml").write_text(
        'methods = ["../own.py:Half"]\ndesigns = ["Fixed.npz"]\nsamples = 5\n'
        "[system]\nn_antennas = 32\n"
        'n_ttd = 4\nbandwidth = "60GHz"\nn_subcarriers = 16\n[sweep]\nt_max = ["26ps"]'
    )
    own.write_text(OWN + "open('ran', 'w').close()")
    assert "--allow-code" in run("sweep studies/a.toml", status=2) and not Path("ran").exists()
    found = run("sweep studies/a.toml --allow-code --json")["methods"]
    assert found["Half"]["mean_gain"][0] == theorem_gain(13e-12) and "Fixed" in found


def test_designs_made_elsewhere_for_the_exported_targets(run):
    run(f"{COMPARE} --methods dpp --save-targets targets.mat")
    psi = scipy.io.loadmat("targets.mat")["psi"].ravel()
    phases, delays = map(np.array, zip(*(literal.theorem_1(SMALL, x) for x in psi), strict=True))
    scipy.io.savemat("a.mat", {"phases": phases, "delays": delays})
    np.savez("b.npz", phases_deg=np.rad2deg(phases), delays_ps=delays * 1e12)
    rows = [
        f"{n + 1};{m + 1};{t + 1};{np.rad2deg(phases[t, m, n])};{delays[t, m] * 1e12}"
        for t, m, n in np.ndindex(phases.shape)
    ]
    Path("c.csv").write_text("\n".join(["Element;TTD;Target;Phase (°);Delay (ps)", *rows[::-1]]))
    files = "--design a.mat --design b.npz --design c.csv"
    found = run(f"{COMPARE} --json --methods dpp {files} --chunk-size 2")["methods"]
    assert [found[name]["mean_gain"] for name in "abc"] == [theorem_gain(26e-12)] * 3

    command = f"compare {SMALL_FLAGS.replace('--t-max 26ps', '')} --methods dpp --design a.mat"
    for flags, message in {
        "--samples 6": "shape (5,), for 6 targets",
        "--samples 5 --t-max 10ps": "t_max is 10 ps",
        "--samples 5 --delay-step 1ps": "not multiples of 1 ps",
        "--samples 5 --phase-bits 3": "grid of 3 bits",
    }.items():
        assert message in run(f"{command} {flags}", status=2)
    assert (
        run(f"{command} --samples 5 --phase-bits 1 --fit --json")["methods"]["a"]["mean_gain"] < 0.7
    )


def test_a_design_for_each_chain_of_each_exported_channel(run, float64):
    command = f"rate {SMALL_FLAGS} --samples 2 --snr 0 --methods closed_form --json"
    run(f"{command} --save-targets channels.npz")
    with np.load("channels.npz") as saved:
        precoder = tj.design(SMALL, saved["psi"])
    np.savez("mine.npz", phases=precoder.phases, delays=precoder.delays)
    found = run(f"{command} --design mine.npz")["methods"]
    assert found["mine"]["rate"] == pytest.approx(found["closed_form"]["rate"])


@pytest.mark.slow
def test_a_few_targets_get_a_row_and_a_beam_each(run):
    table = run(
        f"compare {SMALL_FLAGS} --methods closed_form --aod 64deg,-20deg --out out --chunk-size 1"
    )
    assert "+-" not in table and " vs " not in table
    results = tj.io.load_results("out/results.nc")
    for index, angle in enumerate((64, -20)):
        psi, own = np.sin(np.deg2rad(angle)), results.isel(target=index, design=0)
        precoder = tj.Precoder(*literal.theorem_1(SMALL, psi))
        (row,) = (line for line in table.splitlines() if f"{angle}°" in line)
        assert f"{literal.gain(SMALL, precoder, psi).mean():.4f}" in row
        aside = np.sin(np.deg2rad(own.beam_azimuth[70].item()))
        np.testing.assert_allclose(own.beam[70], literal.gain(SMALL, precoder, aside), atol=1e-4)
    assert {"beam.pdf", "beam_2.png", "gain_by_frequency.pdf", "results.tex"} < {
        x.name for x in Path("out").iterdir()
    }
    run(f"design {SMALL_FLAGS} --point 1m,1m,0m --figures one --width column --db")
    assert {x.stem for x in Path("one").iterdir()} == {"beam", "gain_by_frequency"}
    assert "+-0.0000" not in run(
        f"{COMPARE} --methods closed_form,centered,dpp".replace("26ps", "1ns")
    )


@pytest.mark.slow
def test_the_cache_is_never_stale_and_its_damage_costs_only_time(own, tmp_path):
    folder = tmp_path / "cache" / "programs"

    def compare(*flags):
        """Return the gain, the count of programs that came from the cache, and all that is said."""
        settings = {"TTDJAX_CACHE": str(folder.parent), "JAX_LOG_COMPILES": "1"}
        command = [*COMPARE.split(), "--json", "--methods", "own.py:Half", *flags]
        done = subprocess.run(
            [sys.executable, "-m", "ttdjax", *command],
            env=os.environ | settings,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        gain = json.loads(done.stdout)["methods"]["Half"]["mean_gain"]
        return gain, done.stderr.count("cache hit for 'jit_on_mesh'"), done.stderr

    assert compare("--no-cache")[0] == theorem_gain(13e-12) and not folder.exists()
    first, hits, _ = compare()
    assert hits == 0 and folder.stat().st_mode & 0o077 == 0
    assert compare()[:2] == (first, 4)
    own.write_text(OWN.replace("SCALE *", "0 * system.t_max + 1e-11 + 0 *"))
    assert compare()[0] == theorem_gain(10e-12)
    own.write_text(OWN)
    for path in folder.glob("*/*-cache"):
        path.write_bytes(path.read_bytes()[:-9] + b"different")
    assert compare()[:2] == (first, 0)
    folder.chmod(0o777)
    gain, hits, said = compare()
    assert (gain, hits) == (first, 0) and "others can write" in said


@pytest.mark.slow
def test_a_second_run_of_the_default_methods_compiles_nothing(tmp_path):
    def programs():
        """Return how many were asked of the compiler, and how many the cache gave."""
        said = subprocess.run(
            [sys.executable, "-m", "ttdjax", "compare", "--samples", "8"],
            env=os.environ | {"TTDJAX_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"},
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        return said.count("Finished XLA compilation"), said.count("compilation cache hit")

    asked, hits = programs()
    assert asked > 6 > hits
    assert programs() == (asked, asked)


@pytest.mark.parametrize("saved_in_double", [False, True])
def test_saved_weights_serve_every_command(run, saved_in_double):
    with jax.enable_x64(saved_in_double):
        eqx.tree_serialise_leaves("own.eqx", jnp.full(4, 0.5))
    Path("own.py").write_text(
        "import equinox as eqx, jax.numpy as jnp, ttdjax as tj\n"
        "shares = eqx.tree_deserialise_leaves('own.eqx', jnp.zeros(4))\n"
        "net = lambda system, psi: tj.matched(system, psi, shares.astype(float) * system.t_max)\n"
    )
    run(f"{COMPARE} --methods own.py:net")
    run(f"rate {SMALL_FLAGS} --samples 2 --methods own.py:net")
    run(f"design {SMALL_FLAGS} --psi 0.5 --method own.py:net")


def test_a_name_that_the_console_cannot_show(run, monkeypatch):
    code = "import ttdjax as tj\n\u03b8_fit = tj.DPP()"
    Path("own.py").write_text(code, encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    run(f"{COMPARE} --methods own.py:\u03b8_fit")
    assert b"\\u03b8_fit" in console.buffer.getvalue()


@pytest.mark.filterwarnings("ignore:Some samples failed")
def test_the_bound_covers_the_samples_that_did_not_fail(run):
    Path("own.py").write_text("def f(system, precoder, psi):\n    return (0.5 - psi) ** 0.5")
    command = f"compare {SMALL_FLAGS} --methods centered --objective own.py:f --bound --json"
    found, alone = run(f"{command} --psi 0.1,1,0.3"), run(f"{command} --psi 0.1,0.3")
    assert found["upper_bound"] == pytest.approx(alone["upper_bound"])
    assert 0.99 < found["methods"]["centered"]["share_of_bound"] <= 1


@pytest.mark.parametrize("suffix", ["csv", "mat", "npz"])
def test_a_design_is_held_to_the_targets_that_it_states(suffix, run):
    run(f"design {SMALL_FLAGS} --codebook 8 --out table.{suffix}")
    command = f"compare {SMALL_FLAGS} --methods closed_form --design table.{suffix}"
    found = run(f"{command} --json")["methods"]
    assert found["table"]["mean_gain"] == pytest.approx(found["closed_form"]["mean_gain"], abs=1e-5)
    assert "other targets: target 0 has psi -1.0000" in run(f"{command} --samples 8", status=2)
    run(command, "--psi", ",".join(f"{x:.4f}" for x in np.linspace(-1, 1, 8)))


def test_a_design_is_held_to_the_system_that_it_states(run, capsys):
    run(f"design {SMALL_FLAGS} --psi 0.5 --out one.mat")
    command = f"compare {SMALL_FLAGS} --methods dpp --psi 0.5 --design one.mat"
    assert "made for the carrier 3" in run(f"{command} --carrier 280GHz", status=2)
    assert "made for the array" in run(f"{command} --spacing 0.6", status=2)
    for flags, is_noted in (("", False), ("--device-db 1", True)):
        assert main(f"{command} {flags}".split()) == 0
        assert ("differs in losses" in capsys.readouterr().err) == is_noted


def test_a_turned_trace_on_the_command_line(run):
    command = "compare --methods phase_only --bandwidth 2.8GHz --t-max 5ns --json --paths"
    found = run(command, DATA / "inputs" / "sionna_tx_turned.npz")
    assert found["methods"]["phase_only"]["mean_gain"] == pytest.approx(1, abs=1e-4)
