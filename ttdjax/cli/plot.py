"""The command `ttdjax plot`, which draws the figures of saved results."""

from pathlib import Path

import ttdjax as tj
from ttdjax.cli.figures import DEFAULT_LOOK, FigureFlags
from ttdjax.cli.folder import claimed_folder, save_figures
from ttdjax.cli.output import Overwrite, tell


def plot(
    results: Path, /, *, out: Path, overwrite: Overwrite = False, look: FigureFlags = DEFAULT_LOOK
) -> None:
    """Draw the figures and the table of saved results again, without computing anything.

    Args:
        results: A results.nc file, or the folder that holds it.
        out: A folder for the figures.
    """
    loaded = tj.io.load_results(results / "results.nc" if results.is_dir() else results)
    with claimed_folder(out, overwrite, for_run=False):
        save_figures(loaded, out, look, overwrite)
    tell(f"Saved figures in {out}")
