"""Line plots of labelled data."""

import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from ttdjax.errors import InputError
from ttdjax.plot.names import GRIDS, Labels, Math, label, named, title_of, value_of
from ttdjax.plot.style import drawing_on, is_users, line_styles
from ttdjax.units import SI_KINDS, UNITS, fitting_unit, unit_factor

FLOOR_DB = -40

_MOST_MARKERS, _MOST_TICKS, _LONGEST_TICK = 30, 8, 40


def curves(
    data: xr.DataArray,
    x: str | None = None,
    *,
    ci: xr.DataArray | tuple[xr.DataArray, xr.DataArray] | None = None,
    ax: Axes | None = None,
    db: bool = False,
    labels: Labels = None,
    log: bool | None = None,
) -> Figure:
    """Plot `data` along one dimension, with one line for each entry of a second dimension, if any.

    Args:
        data: An array with one or two dimensions. The attributes `long_name` and `units` of the
            array and of its coordinates label the axes.
        x: The dimension on the horizontal axis; `None` is the last one other than `design`.
        ci: The half-width of a shaded band around each line, or a pair of its lower and upper
            edges. `None` draws no band.
        ax: The axes to draw on; `None` makes a new figure.
        db: Whether to draw a gain as `20 log10(gain)`, down to -40 dB.
        labels: A mapping from the name of a method or an axis to your own text. Wrap the text in
            `Math` if it contains maths.
        log: Whether the vertical scale is logarithmic; `None` follows the `Metric` of the data.
    """
    if not 1 <= data.ndim <= 2:
        raise InputError(f"curves takes one or two dimensions, not {data.dims}. Pick with .sel().")
    x = x or str(next((dim for dim in data.dims[::-1] if dim != "design"), "design"))
    by = next((dim for dim in data.dims if dim != x), None)
    names = [""] if by is None else [value_of(point) for point in data[by]]
    y_label, y_unit = axis_of(data.assign_attrs(units="dB") if db else data, labels)
    shown = decibels if db else lambda values: values / y_unit
    log = (data.attrs.get("scale") == "log" if log is None else log) and not db
    edges = (data - ci, data + ci) if isinstance(ci, xr.DataArray) else ci
    with drawing_on(ax) as (figure, ax):
        ax.set_ylabel(y_label)
        if log and (data > 0).any():
            ax.set_yscale("log")
        order, positions = _horizontal(ax, data[x], labels)
        data, lines = data.isel({x: order}), []
        for index, style in enumerate(line_styles(names)):
            line = data if by is None else data.isel({by: index})
            values, known = line.values, np.isfinite(line.values)
            known &= (values > 0) | (ax.get_yscale() != "log")
            style |= {"marker": ""} if known.sum() > _MOST_MARKERS else {}
            if data[x].dtype.kind not in "iuf" or (x == "aod" and known.sum() < 5):
                style |= {"linestyle": ""}
            lines += ax.plot(positions[known], shown(values[known]), **style)
            if edges is not None:
                own = (edge if by is None else edge.isel({by: index}) for edge in edges)
                low, high = (edge.isel({x: order}).values for edge in own)
                is_named = data[x].dtype.kind not in "iuf"
                band = ax.vlines if is_named else ax.fill_between
                look = {"color": style["color"], "alpha": 0.2, "linewidth": 4 * is_named}
                band(positions, shown(low), shown(high), **look)
        if by is not None:
            title = None if by == "design" else label(title_of(data[by]), labels)
            _legend(figure, ax, lines, [label(name, labels) for name in names], title)
    return figure


def decibels(gain: Any) -> np.ndarray:
    """Convert an amplitude to decibels, down to a floor."""
    return 20 * np.log10(np.maximum(gain, 10 ** (FLOOR_DB / 20)))


def axis_of(data: xr.DataArray, labels: Labels = None) -> tuple[str, float]:
    """Return an axis label that includes a unit, and the size of that unit in SI."""
    unit, factor = data.attrs.get("units"), 1.0
    name = label((labels or {}).get(str(data.name), title_of(data)), labels)
    stated = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", name)
    if unit in SI_KINDS:
        units = UNITS[kind := SI_KINDS[unit]]
        if stated and (own := unit_factor(units, stated[1])):  # The label has chosen the unit.
            return name, own
        factor = units[unit := fitting_unit(float(np.nanmedian(abs(data.values))), kind)]
    if stated and stated[1] == unit:
        return name, factor
    return f"{name} ({label(unit)})" if unit else "" if name == "design" else name, factor


def legend_of(
    owner: Any, handles: list[Any], texts: list[str], inches: float, **place: Any
) -> Legend:
    """Draw a legend in as many columns as fit."""
    # Texts are set afterwards, since Matplotlib hides a label that starts with an underscore.
    look: dict[str, Any] = {"columnspacing": 1.2, "handletextpad": 0.5, "handlelength": 2.2}
    points = owner.legend(handles, ["line"] * len(handles)).get_texts()[0].get_fontsize()
    for earlier in getattr(owner, "legends", [])[:]:
        earlier.remove()
    fitting = max(int(inches * 72 / points / (0.45 * max(map(len, texts)) + 3.8)), 1)
    columns = -(-len(texts) // -(-len(texts) // fitting))
    legend = owner.legend(handles, ["line"] * len(handles), ncols=columns, **look, **place)
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set_text(text)
    return legend


def _legend(
    figure: Figure, ax: Axes, lines: list[Any], texts: list[str], title: str | None
) -> None:
    """Put the legend below the axes, clear of the lines, if the figure's layout makes room."""
    if earlier := ax.get_legend():
        lines = [*earlier.legend_handles, *lines]
        texts = [*(text.get_text() for text in earlier.get_texts()), *texts]
    if is_users("legend.loc") or not figure.get_constrained_layout():
        legend_of(ax, lines, texts, 0, title=title)
        return
    drop = (2.6 + _tick_height(ax)) * float(ax.xaxis.label.get_fontsize())
    below = offset_copy(ax.transAxes, figure, y=-drop, units="points")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    inches = ax.get_position().width * figure.get_figwidth() * 1.15
    legend_of(ax, lines, texts, inches, title=title, borderaxespad=0, **place)


def _tick_height(ax: Axes) -> float:
    """Estimate the height of the tick labels, in units of the font size."""
    lines = (
        1.2 * (1 + tick.get_text().count("\n"))
        + 0.55 * len(tick.get_text()) * np.sin(np.deg2rad(tick.get_rotation()))
        for tick in ax.get_xticklabels()
    )
    return float(max(lines, default=1.2))


def _horizontal(
    ax: Axes, coordinate: xr.DataArray, labels: Labels
) -> tuple[np.ndarray, np.ndarray]:
    """Set up the axis, and return the order of the points and their positions."""
    (name, unit), values = axis_of(coordinate, labels), coordinate.values
    ax.set_xlabel(name)
    order = np.arange(len(values))
    if values.dtype.kind not in "iuf":
        names = [named(value_of(point), labels) for point in coordinate]
        texts = [label(x if isinstance(x, Math) else x[:_LONGEST_TICK]) for x in names]
        if coordinate.name != "design" and len(texts) <= 4:
            texts = [x if isinstance(x, Math) else x.replace(", ", "\n") for x in texts]
        is_long = len(texts) * max(len(line) for x in texts for line in x.split("\n")) > 42
        ax.set_xticks(order, texts, **{"rotation": 25, "ha": "right"} if is_long else {})
        ax.set_xlim(-0.5, len(order) - 0.5)
        return order, order
    if coordinate.name in GRIDS and not values.all():
        # Continuous hardware comes after the most bits, and before the finest step.
        order = np.argsort(
            np.where((values == 0) & (coordinate.name == "phase_bits"), np.inf, values)
        )
        texts = [f"{value / unit:g}" if value else "continuous" for value in values[order]]
        ax.set_xticks(np.arange(len(order)), texts)
        return order, np.arange(len(order))
    order = np.argsort(values)
    if coordinate.attrs.get("scale") == "log" or _is_geometric(values[order]):
        ax.set_xscale("log")
    if values.dtype.kind != "f" and len(values) > _MOST_TICKS:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    elif values.dtype.kind != "f":
        if 0 < 16 * values.min() <= values.max():
            ax.set_xscale("log", base=2)
        ax.set_xticks(values, list(map(str, values)))
    return order, values[order] / unit


def _is_geometric(values: np.ndarray) -> bool:
    """Tell whether ascending floats span decades in roughly equal ratios, as linear SNRs do."""
    if values.dtype.kind != "f" or len(values) < 3 or not 0 < 100 * values[0] <= values[-1]:
        return False
    steps = np.diff(np.log(values))
    return bool(steps.max() < 2 * steps.min())
