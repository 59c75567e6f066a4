"""The folder that `--out` names: whose it is, and what goes into it."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import ttdjax as tj
from ttdjax.cli.output import tell
from ttdjax.errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset

CHECKPOINT = "checkpoint.npz"

_DATA_FILES = ("results.csv", "results.mat", "results.nc")
_FIGURE = re.compile(r"(mean_gain|min_gain|gain_cdf|gain_by_angle|rate)(_\d+)?\.(png|pdf)")


@contextlib.contextmanager
def claimed_folder(folder: Path, overwrite: bool, for_run: bool = True) -> Iterator[None]:
    """Keep other commands out of the folder, and refuse to replace anything unasked."""
    from ttdjax.io.files import claimed

    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file. Name a folder.")
    with claimed(folder / "results.nc"):
        data = [folder / name for name in _DATA_FILES if for_run and (folder / name).exists()]
        # A checkpoint marks the folder as this run's own; one of another run is refused later.
        resumes = for_run and (folder / CHECKPOINT).exists()
        if (earlier := data + _figures_in(folder)) and not (overwrite or resumes):
            raise InputError(f"{earlier[0]} exists. Choose another --out, or add --overwrite.")
        yield


def save_run(results: "Dataset", folder: Path) -> None:
    """The data and the figures. Only once they are all there does the checkpoint go."""
    for name in _DATA_FILES:
        tj.io.save_results(folder / name, results, overwrite=True)
    save_figures(results, folder, overwrite=True)
    for leftover in (folder / CHECKPOINT, *folder.glob(".*.draft.*")):
        leftover.unlink(missing_ok=True)
    tell(f"Saved figures and data in {folder}")


def save_figures(results: "Dataset", folder: Path, overwrite: bool) -> None:
    """Each standard figure as PNG and PDF, in place of those of an earlier command."""
    figures = tj.plot.figures(results)
    for earlier in _figures_in(folder):
        earlier.unlink()
    for name, figure in figures.items():
        stem = "".join(letter if letter.isalnum() else "_" for letter in name)
        for suffix in ("png", "pdf"):
            tj.plot.save(figure, folder / f"{stem}.{suffix}", overwrite=overwrite)


def _figures_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _FIGURE.fullmatch(path.name))
