"""The `--out` folder: its lock, and the files that a command writes into it."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import ttdjax as tj
from ttdjax.cli.figures import FigureFlags
from ttdjax.cli.output import tell
from ttdjax.errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset

CHECKPOINT = "checkpoint.npz"

Writer = Callable[[Path], object]

_DATA_FILES = ("results.csv", "results.mat", "results.nc")
_LARGEST_FIGURE = 100_000_000
_FIGURE = re.compile(
    r"(mean_gain|min_gain|gain_cdf|gain_by_angle|gain_by_frequency|beam|objective|rate"
    r"|convergence|angle_error|distance_error)"
    r"(_cdf)?"
    r"(_\d+)?\.(png|pdf)|results\.tex"
)


@contextlib.contextmanager
def claimed_folder(folder: Path, overwrite: bool, for_run: bool = True) -> Iterator[None]:
    """Lock the folder against other commands, and refuse to replace files without `overwrite`."""
    from ttdjax.io.files import claimed

    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file. Name a folder.")
    with claimed(folder / "results.nc"):
        data = [folder / name for name in _DATA_FILES if for_run and (folder / name).exists()]
        if (earlier := data + _figures_in(folder)) and not overwrite:
            raise InputError(f"{earlier[0]} exists. Choose another --out, or add --overwrite.")
        yield


def is_run_file(name: str) -> bool:
    """Tell whether a run may write a file of this name into its folder."""
    return name in (CHECKPOINT, *_DATA_FILES) or bool(_FIGURE.fullmatch(name))


def save_run(results: "Dataset", folder: Path, look: FigureFlags, overwrite: bool) -> None:
    """Write the data and the figures. Delete the checkpoint only after all are written."""
    from ttdjax.io.files import drafted_name

    def data(name: str) -> Writer:
        maps = ["beam_angle", "beam_frequency"] if name.endswith(".csv") else []
        kept = results.drop_dims(maps, errors="ignore")
        return lambda draft: tj.io.save_results(draft, kept, overwrite=True)

    files = {name: data(name) for name in _DATA_FILES}
    _write_together(folder, files | _figure_files(results, look), overwrite)
    drafts = [path for path in folder.iterdir() if is_run_file(drafted_name(path) or "")]
    for leftover in (folder / CHECKPOINT, *drafts):
        leftover.unlink(missing_ok=True)
    tell(f"Saved figures and data in {folder}")


def save_figures(results: "Dataset", folder: Path, look: FigureFlags, overwrite: bool) -> None:
    """Write each standard figure as PNG and PDF, and the table."""
    _write_together(folder, _figure_files(results, look), overwrite)


def _figure_files(results: "Dataset", look: FigureFlags) -> dict[str, Writer]:
    files: dict[str, Writer] = {}
    for name, figure in tj.plot.figures(results, width=look.width, **look.wording).items():
        stem = "".join(letter if letter.isalnum() else "_" for letter in name)
        figure.set_label(_signature(stem))
        for suffix in ("png", "pdf"):
            files[f"{stem}.{suffix}"] = functools.partial(tj.plot.save, figure, overwrite=True)
    if any(str(name).endswith("_ci") for name in results):
        table = tj.plot.latex_table(results, **look.wording).rstrip("\n")
        text = f"{table}\n% {_signature('results')}\n"
        files["results.tex"] = lambda draft: draft.write_text(text, encoding="utf-8")
    return files


def _write_together(folder: Path, files: dict[str, Writer], overwrite: bool) -> None:
    """Move the files into place once all are complete. `overwrite` removes our older figures."""
    from ttdjax.io.files import writing

    with contextlib.ExitStack() as stack:
        for name, write in files.items():
            write(stack.enter_context(writing(folder / name, overwrite)))
    for earlier in _figures_in(folder) if overwrite else ():
        if earlier.name not in files and _is_signed(earlier):
            earlier.unlink()


def _figures_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _FIGURE.fullmatch(path.name))


def _signature(stem: str) -> str:
    return f"{stem}, written by the ttdjax command"


def _is_signed(path: Path) -> bool:
    """Tell whether ttdjax wrote the file under this name. A user's figure may share the name."""
    if not path.is_file() or path.stat().st_size > _LARGEST_FIGURE:
        return False
    return _signature(path.stem).encode() in path.read_bytes()
