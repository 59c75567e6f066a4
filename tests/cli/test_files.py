"""No command replaces or deletes what the user did not offer."""

from pathlib import Path

import numpy as np
import pytest

import ttdjax as tj
from tests.cases import DATA, SMALL, SMALL_FLAGS
from ttdjax.cli import running
from ttdjax.cli.given import with_designs

COMPARE = f"compare {SMALL_FLAGS} --methods closed_form --samples 5"


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def interrupted(run, monkeypatch):
    """A run in `out` that was stopped with its checkpoint whole."""

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(running, "save_run", stop)
        run(f"{COMPARE} --out out", status=130)
    assert [path.name for path in Path("out").iterdir()] == ["checkpoint.npz"]


@pytest.mark.slow
def test_a_finished_run_removes_only_its_own_drafts_and_figures(run):
    run(f"compare {SMALL_FLAGS} --methods closed_form --aod 10deg --out out")
    own = [".notes.draft.md", ".paper.draft.tex.swp", ".a.0123abcd.draft.md", "rate.png"]
    own += [".results.nc.lock", "beam_7.pdf"]
    for name in own:
        Path("out", name).write_bytes(Path("out/beam.pdf").read_bytes())
    Path("out/.checkpoint.0123abcd.draft.npz").touch()
    run(f"{COMPARE} --out out --overwrite")
    names = {path.name for path in Path("out").iterdir()}
    assert names >= set(own) and not names & {"beam.png", "beam.pdf", "gain_by_frequency.pdf"}
    assert not any("checkpoint" in name for name in names)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mine.csv", "out/results.csv", "out/mean_gain.png"])
def test_a_checkpoint_is_no_leave_to_overwrite(name, run, interrupted):
    Path(name).write_text("mine")
    before = everything()
    assert "exists" in run(f"{COMPARE} --out out --save-targets mine.csv", status=2)
    assert everything() == before
    Path(name).unlink()
    run(f"{COMPARE} --out out --save-targets mine.csv")
    assert Path("mine.csv").read_text().startswith("target,psi")


@pytest.mark.parametrize(
    "command",
    [
        f"{COMPARE} --seed 1 --out out --save-targets mine.csv --overwrite",
        f"{COMPARE} --out out --save-targets out/checkpoint.npz --overwrite",
        f"{COMPARE} --out new/deep --save-targets other/targets.csv --chunk-size 0",
        f"{COMPARE} --out new --save-targets mine.csv --overwrite --objective nan.py:f",
        f"rate {SMALL_FLAGS} --methods dpp --out new --save-targets targets.xlsx",
        "design --codebook 4 --rows 16 --out new/table.csv",
        "design --psi 0.5 --method alternating --out new/design.csv --figures other",
    ],
)
def test_a_refused_command_changes_nothing(command, run, interrupted):
    Path("mine.csv").write_text("mine")
    Path("nan.py").write_text("def f(system, precoder, psi):\n    return 0 * psi / 0")
    before = everything()
    run(command, status=2)
    assert everything() == before


def test_a_design_for_each_chain_is_held_to_its_targets(tmp_path):
    psi = np.array([[0.9, 0.1], [-0.7, 0.4], [0.2, 0.8]])
    file, precoder = tmp_path / "own.npz", tj.design(SMALL, psi)
    np.savez(file, phases=precoder.phases, delays=precoder.delays, psi=psi)

    def added(aims):
        return with_designs({}, [file], [SMALL], psi.shape, False, lambda _: aims)

    assert added(tj.Channel(psi, psi, 1.0))["own"].batch_shape == (3, 2)
    with pytest.raises(tj.InputError, match="made for other targets"):
        added(tj.Channel(psi[::-1], psi, 1.0))


@pytest.mark.slow
def test_a_realised_pattern_and_a_devices_columns_from_flags(run, tmp_path):
    dipoles = np.load(DATA / "dipoles.npz")
    rows = [
        f"{azimuth},{hertz},{field.real},{field.imag}"
        for azimuth in (-90, 0, 90)
        for hertz, field in zip(dipoles["frequencies"], dipoles["alone"], strict=True)
    ]
    (tmp_path / "alone.csv").write_text("\n".join(["azimuth_deg,frequency_hz,real,imag", *rows]))
    (tmp_path / "ttd.csv").write_text("word,lag\n0,0\n1,2\n2,4\n")
    band = {name: dipoles[name].item() for name in ("carrier", "bandwidth", "n_subcarriers")}
    coupling = DATA / "inputs" / "dipoles_75ohm.s8p"
    flags = f"--carrier {band['carrier']}Hz --bandwidth {band['bandwidth']}Hz --n-antennas 8"
    flags += f" --n-ttd 4 --n-subcarriers {band['n_subcarriers']} --pattern alone.csv --realized"
    flags += " --ttd ttd.csv --ttd-columns word=code,lag=delay_ps"
    found = run(f"compare {flags} --psi 0.2 --methods centered --json --coupling", coupling)
    parts = {"pattern": tj.io.read_pattern("alone.csv"), "ttd": tj.Device.lines([0, 2e-12, 4e-12])}
    system = tj.System(8, 4, **band, **parts, coupling=tj.io.read_coupling(coupling, realized=True))
    gain = tj.array_gain(system, tj.design(system, 0.2, tj.Centered()), 0.2).mean()
    assert found["methods"]["centered"]["mean_gain"] == pytest.approx(float(gain), rel=1e-4)
