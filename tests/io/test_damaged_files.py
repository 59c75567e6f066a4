"""Files of paths that are damaged, cut short or too large once unpacked."""

import contextlib
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

import ttdjax as tj
from tests.cases import DATA
from ttdjax.io import arrays

INPUTS = DATA / "inputs"
SAMPLES = sorted(x.name for x in INPUTS.iterdir() if not x.name.startswith("two_"))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_refused_or_still_gives_finite_paths(name, tmp_path):
    """A changed digit cannot be seen. What must never come is another error, or a NaN."""
    is_folder = (INPUTS / name).is_dir()
    source = (shutil.copytree if is_folder else shutil.copyfile)(INPUTS / name, tmp_path / name)
    rng, files = np.random.default_rng(0), sorted(source.iterdir()) if is_folder else [source]
    for _ in range(40):
        file = files[rng.integers(len(files))]
        clean = file.read_bytes()
        damaged = np.frombuffer(clean, np.uint8).copy()
        damaged[rng.integers(len(clean), size=3)] = rng.integers(256, size=3)
        file.write_bytes(damaged.tobytes())
        with contextlib.suppress(tj.InputError):
            paths = tj.io.read_paths(source)
            assert all(
                np.isfinite(x).all()
                for x in (paths.delay, paths.amplitude, paths.phase)
                if x is not None
            )
        file.write_bytes(clean)


@pytest.mark.parametrize("name", [x for x in SAMPLES if not x.endswith((".csv", ".txt"))])
def test_a_truncated_file_is_refused(name, tmp_path):
    """Only a table in text can end anywhere and still be whole."""
    is_folder = (INPUTS / name).is_dir()
    source = (shutil.copytree if is_folder else shutil.copyfile)(INPUTS / name, tmp_path / name)
    file = min(source.iterdir()) if is_folder else source
    clean = file.read_bytes()
    for length in np.random.default_rng(1).integers((len(clean) - 8) // 2, size=12) * 2 + 1:
        file.write_bytes(clean[:length])
        with pytest.raises(tj.InputError):
            tj.io.read_paths(source)


def test_the_size_limit_holds_for_what_is_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "LARGEST_UNPACKED", 10**6)
    zeros = {"psi": np.zeros(200_000)}
    np.savez_compressed(tmp_path / "a.npz", **zeros)
    scipy.io.savemat(tmp_path / "a.mat", zeros, do_compression=True)
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        file.create_dataset("psi", (10**12,), float, chunks=(10,))
    with zipfile.ZipFile(shutil.copyfile(INPUTS / "table.xlsx", tmp_path / "a.xlsx"), "a") as book:
        book.writestr("xl/sharedStrings2.xml", " " * 2_000_000, zipfile.ZIP_DEFLATED)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 10**5
        with pytest.raises(tj.InputError, match="unpacks to more than the limit"):
            tj.io.read_paths(path)
