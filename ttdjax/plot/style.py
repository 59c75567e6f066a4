"""The style of all figures, and saving them. The user's own `rcParams` take precedence."""

import contextlib
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from ttdjax.errors import InputError, require_choice
from ttdjax.io.files import Location, require_suffix, writing
from ttdjax.plot.names import BOUNDS, METHODS

# In inches, as IEEE's journals print them.
WIDTHS = {"column": 3.5, "page": 7.16}

# The palette of Okabe and Ito. Dashes and markers repeat the distinction for print.
_COLORS = ("#777777", "#E69F00", "#0072B2", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
_DASHES = (":", "--", "-", (0, (6, 1)), "-.", "-", "--", ":")
_MARKERS = "xs^Dvo+*"
_ORDER = (2, 5, 3, 1, 4, 6, 7, 0)
_ALWAYS = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.markersize": 4,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
}
_IN_PRINT = {
    "font.size": 8,
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
}


class _Figure(Figure):
    width: str | None = None

    def _repr_png_(self) -> bytes:
        """Render the figure for a notebook, without pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=130)
        return image.getvalue()


def panels(count: int = 1, *, width: str | None = None) -> tuple[Figure, list[Axes]]:
    """Return a new figure and a list of `count` axes, in the style of this package.

    Args:
        count: The number of axes. They stand side by side, or are stacked if `width="column"`.
        width: `"column"` or `"page"` for the widths of an IEEE journal, with 8-point text; `None`
            suits a screen.
    """
    return grid(*((count, 1) if width == "column" else (1, count)), width)


def grid(
    n_rows: int, n_columns: int, width: str | None, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Return a new figure with a grid of styled axes, which are listed row by row."""
    size = (1.6 + 3.8 * n_columns, 1.2 + 2.9 * n_rows)
    if width is not None:
        require_choice("width", width, WIDTHS)
        size = (WIDTHS[width], 1.1 + 1.6 * n_rows)
    with _settings(width):
        figure = _Figure(
            None if width is None and is_users("figure.figsize") else size, layout="constrained"
        )
        figure.width = width
        axes = list(figure.subplots(n_rows, n_columns, squeeze=False, **sharing).ravel())
        ticks = {
            "labelfontfamily": mpl.rcParams["font.family"],
            "grid_alpha": mpl.rcParams["grid.alpha"],
        }
        for ax, name in itertools.product(axes, "xy"):  # Ticks are made later, as they are drawn.
            points = FontProperties(
                size=mpl.rcParams["xtick.labelsize" if name == "x" else "ytick.labelsize"]
            ).get_size()
            ax.tick_params(name, labelsize=points, **ticks)
    return figure, axes


def save(figure: Figure, path: Location, *, overwrite: bool = False) -> None:
    """Write a figure as `.png`, `.pdf` or `.svg`. A PDF embeds its fonts as TrueType."""
    if not isinstance(figure, Figure):
        mend = f"Pick one of {list(figure)}" if isinstance(figure, dict) else "Give a Figure"
        raise InputError(f"figure is a {type(figure).__name__}, and not one figure. {mend}.")
    require_suffix(Path(path), (".png", ".pdf", ".svg"))
    # The label becomes the file's title, by which the command line recognises its own figures.
    metadata = {"Title": label} if (label := figure.get_label()) else None
    with writing(path, overwrite) as draft, styled(figure):
        figure.savefig(draft, metadata=metadata)


@contextlib.contextmanager
def drawing_on(ax: Axes | None) -> Iterator[tuple[Figure, Axes]]:
    """Yield the given axes with their figure, or new ones, in that figure's style."""
    ax = panels()[1][0] if ax is None else ax
    figure = ax.get_figure(root=True)
    assert figure is not None
    with styled(figure):
        yield figure, ax


def styled(figure: Figure) -> contextlib.AbstractContextManager[None]:
    """Apply the settings that the figure was made with."""
    return _settings(getattr(figure, "width", None))


def is_users(key: Any) -> bool:
    """Tell whether the user has changed this entry of `rcParams`."""
    return mpl.rcParams[key] != mpl.rcParamsDefault[key]


def line_styles(names: list[str]) -> list[dict[str, Any]]:
    """Return a style for each line. A built-in method has the same one in every figure."""
    fixed = {name: slot for slot, name in enumerate(METHODS)} | dict.fromkeys(
        BOUNDS, len(_COLORS) - 1
    )
    free = [slot for slot in _ORDER if slot not in {fixed.get(name) for name in names}]
    others, styles = [name for name in names if name not in fixed], []
    for name in names:
        turn, index = divmod(others.index(name), len(free)) if name in others else (0, 0)
        slot = fixed.get(name, free[index])
        # When the colours repeat, the markers still differ.
        marker = _MARKERS[(slot + turn) % len(_MARKERS)]
        styles.append({"color": _COLORS[slot], "linestyle": _DASHES[slot], "marker": marker})
    if is_users("axes.prop_cycle"):
        cycle = mpl.rcParams["axes.prop_cycle"]()
        return [ours | theirs for ours, theirs in zip(styles, cycle, strict=False)]
    return styles


def _settings(width: str | None) -> contextlib.AbstractContextManager[None]:
    ours: dict[Any, Any] = _ALWAYS | (_IN_PRINT if width else {})
    ours = {key: value for key, value in ours.items() if not is_users(key)}
    return mpl.rc_context(ours)
