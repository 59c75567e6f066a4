"""The half of the GPU benchmark that runs on a device, here the CPU, and its count of kernels."""

import csv
import subprocess
import sys

import jax
import pytest

from benchmarks.gpu import programs, with_card, without_card
from tests.cases import ROOT

FOR_FILES_AND_COMMANDS = (
    "h5py",
    "h5netcdf",
    "openpyxl",
    "matplotlib",
    "cyclopts",
    "rich",
    "filelock",
)


def read(table):
    with table.open(newline="") as file:
        return list(csv.reader(file))


@pytest.mark.slow
def test_it_checks_times_and_saves_without_the_other_dependencies(tmp_path, monkeypatch):
    for name in (*FOR_FILES_AND_COMMANDS, "platformdirs"):
        (tmp_path / f"{name}.py").write_text("raise ModuleNotFoundError(name=__name__)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    command = [
        sys.executable,
        "-m",
        "benchmarks.gpu",
        "gain",
        "study",
        "--run",
        "--sizes",
        "8",
        "16",
    ]
    command += ["--out", str(table := tmp_path / "gpu.csv")]
    subprocess.run(command, cwd=ROOT, check=True)
    header, *rows = read(table)
    assert header == list(with_card.COLUMNS) and len(rows) == 6
    assert all(row[-1] == "right" and float(row[4]) > 0 for row in rows)
    assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 2


def test_it_ends_in_time_and_says_what_is_missing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    assert not with_card.measure_all(tmp_path / "gpu.csv", ["refine"], [8], 0.2)
    assert "ran out before refine" in capsys.readouterr().out


def test_a_wrong_result_and_a_failure_become_rows(tmp_path, monkeypatch):
    gain = programs.PROGRAMS["gain"]
    wrong = gain._replace(function=lambda batch: 1.001 * gain.function(batch))
    monkeypatch.setitem(programs.PROGRAMS, "gain", wrong)
    monkeypatch.setitem(programs.PROGRAMS, "jpta", gain._replace(function=lambda _: 1 / 0))
    with_card.measure_here(table := tmp_path / "gpu.csv", ["gain", "jpta"], [8])
    assert [row[-1][:6] for row in read(table)] == ["WRONG", "FAILED"]


def test_waits_are_the_branches_and_the_loops_without_a_count():
    def function(x):
        x = jax.lax.fori_loop(0, 5, lambda _, y: jax.numpy.sin(y), x)
        x = jax.lax.while_loop(lambda y: y.sum() < 70, lambda y: y + 1, x)
        return jax.lax.cond(x[0] > x[1], jax.numpy.sort, jax.numpy.cumsum, x)

    text = jax.jit(function).lower(jax.numpy.zeros(1000)).compile().as_text()
    kernels, waits = without_card.count_kernels(text)
    assert waits == 2 and 6 <= kernels < 30
