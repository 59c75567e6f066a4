"""The folder that `--out` names: whose it is, and what goes into it."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import ttdjax as tj
from ttdjax.cli.figures import FigureFlags
from ttdjax.cli.output import tell
from ttdjax.errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset

CHECKPOINT = "checkpoint.npz"

_DATA_FILES = ("results.csv", "results.mat", "results.nc")
_FIGURE = re.compile(
    r"(mean_gain|min_gain|gain_cdf|gain_by_angle|gain_by_frequency|beam|objective|rate)"
    r"(_\d+)?\.(png|pdf)|results\.tex"
)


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


def save_run(results: "Dataset", folder: Path, look: FigureFlags) -> None:
    """The data and the figures. Only once they are all there does the checkpoint go."""
    for name in _DATA_FILES:
        maps = ["beam_angle", "beam_frequency"] if name.endswith(".csv") else []
        tj.io.save_results(folder / name, results.drop_dims(maps, errors="ignore"), overwrite=True)
    save_figures(results, folder, look, overwrite=True)
    for leftover in (folder / CHECKPOINT, *folder.glob(".*.draft.*")):
        leftover.unlink(missing_ok=True)
    tell(f"Saved figures and data in {folder}")


def save_figures(results: "Dataset", folder: Path, look: FigureFlags, overwrite: bool) -> None:
    """Each standard figure as PNG and PDF, and the table, in place of an earlier command's."""
    from ttdjax.io.files import writing

    figures = tj.plot.figures(results, width=look.width, **look.wording)
    for earlier in _figures_in(folder):
        earlier.unlink()
    for name, figure in figures.items():
        stem = "".join(letter if letter.isalnum() else "_" for letter in name)
        for suffix in ("png", "pdf"):
            tj.plot.save(figure, folder / f"{stem}.{suffix}", overwrite=overwrite)
    if any(str(name).endswith("_ci") for name in results):
        with writing(folder / "results.tex", overwrite) as draft:
            draft.write_text(tj.plot.latex_table(results, **look.wording), encoding="utf-8")


def _figures_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _FIGURE.fullmatch(path.name))
