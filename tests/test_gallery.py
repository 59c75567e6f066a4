"""Every script of the gallery runs, uses public names alone, and shows what its page says."""

import re
import runpy

import jax
import numpy as np
import pytest

from tests import literal
from tests.cases import DATA, ROOT

SCRIPTS = sorted((ROOT / "examples").glob("*.py"))


def sensing(names):
    delayed, alone = names["table"].values
    assert np.all(np.diff(delayed) < 0) and np.all((delayed > alone + 1) | np.isnan(alone))
    for floor, precoder in zip(names["floors"], names["found"]["8 TTDs"].precoder, strict=True):
        assert np.mean(literal.gain(names["system"], precoder, 0.45) ** 2) >= floor - 1e-4


def surface(names):
    peer, table = np.load(DATA / "peers" / "surface.npz"), names["table"]
    theirs = [peer[f"peer_{x}/gain"].mean() for x in ("phase_only", "spdp_clipped_short", "spdp")]
    np.testing.assert_allclose(table[[0, 3, 5], 0], theirs, atol=1e-3)
    assert np.all(table[:, 1] >= table[:, 0] - 1e-5)


def cascade(names):
    alone, together = names["table"].values
    assert np.all(together >= alone) and together.mean() > 1.05 * alone.mean()


def attenuators(names):
    optimised, chebyshev, phases = names["table"].values
    assert np.all(optimised > chebyshev + 0.1) and np.all(np.diff(optimised) < 0)
    np.testing.assert_allclose(optimised[:2], phases[:2], atol=0.01)


def secrecy(names):
    on_grid, between = names["table"].values[1:3]
    assert np.all(on_grid[1:] < -44.9) and np.all(between[[1, 3]] < -44) and between[2] > -40


def movable(names):
    moved, *fixed = names["table"].values
    assert np.all(moved > np.max(fixed, axis=0) + 0.2) and moved.max() < np.log2(101)


def metasurface(names):
    surface, delayed, alone = names["table"].values.T
    assert np.all((np.log2(1 + 64 / 8) < surface) & (surface < delayed) & (alone <= delayed + 1e-3))
    assert delayed.max() <= np.log2(1 + 64)


def switches(names):
    switched, fixed, full = names["table"].values
    assert np.all((fixed < switched) & (switched < full))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The constraints are not met")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_shows_its_result(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The scripts are written for JAX's usual rules, and not for the tests' strict ones.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        globals()[script.stem](runpy.run_path(str(script)))
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 0


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_uses_public_names_and_is_in_the_docs(script):
    text, pinned = script.read_text(), (DATA / "public_surface.txt").read_text().splitlines()
    assert re.findall(r"(?m)^.*import.*ttdjax.*|^from ttdjax.*", text) == ["import ttdjax as tj"]
    assert {f"python {name}" for name in re.findall(r"\btj\.([\w.]*\w)", text)} <= set(pinned)
    assert f"examples/{script.name}" in (ROOT / "docs" / "gallery.md").read_text()
