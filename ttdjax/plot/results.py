"""The standard figures of a study's results."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ttdjax.plot.beams import beam_maps
from ttdjax.plot.convergence import convergence_figure
from ttdjax.plot.lines import curves, decibels, legend_of
from ttdjax.plot.names import Labels, label, title_of, value_of
from ttdjax.plot.style import grid, styled

_GAINS = ("mean_gain", "min_gain", "gain_by_angle", "gain_by_frequency")
_MOST_PANELS, _MOST_CDFS = 4, 12
_BOUNDS = {
    "rate": ("digital_rate", "fully_digital"),
    "rate_ci": ("digital_rate_ci", "fully_digital"),
    "mean_gain": ("upper_bound", "upper_bound"),
    "mean_gain_by_target": ("upper_bound_by_target", "upper_bound"),
}


def figures(
    results: xr.Dataset, *, width: str | None = None, db: bool = False, labels: Labels = None
) -> dict[str, Figure]:
    """Draw the standard figures of a study, and return them in a dictionary by name.

    There is a figure for each metric. Results that are not a sweep also get the curves of the gain.

    Args:
        results: The dataset that a study returned.
        width: `"column"` or `"page"` for the widths of an IEEE journal; `None` suits a screen.
        db: Whether to draw gains as `20 log10(gain)`.
        labels: A mapping from the name of a method or an axis to your own text.
    """
    drawn = {}
    for name, (data, ci) in _curves_of(results, db).items():
        drawn |= _paged(name, data, ci, width, db=db and name in _GAINS, labels=labels)
    for index in range(results.sizes["target"] if "beam" in results else 0):
        name = f"beam_{index + 1}" if index else "beam"
        drawn[name] = beam_maps(results.isel(target=index), width, db, labels)
    if "score_by_iteration" in results:
        drawn["convergence"] = convergence_figure(results, width, db, labels)
    return drawn


def with_bound(results: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable, with its bound as one more method if the results have one."""
    variable, method = _BOUNDS.get(name, ("", ""))
    if variable not in results or "design" in results[variable].dims:
        return results[name]
    if method == "fully_digital" and "digital" in results["design"]:  # It is a method already.
        return results[name]
    return xr.concat(
        [results[name], results[variable].expand_dims(design=[method])], "design", coords="minimal"
    )


def _curves_of(results: xr.Dataset, db: bool) -> dict[str, tuple[xr.DataArray, Any]]:
    found: dict[str, tuple[xr.DataArray, Any]] = {}
    for name, data in results.data_vars.items():
        if f"{name}_ci" in results and "design" in data.dims and "baseline" not in data.dims:
            whole = with_bound(results, str(name))
            # Over random channels the intervals would hide the paired gaps between the lines.
            has_ci = whole.shape == data.shape and "target" not in results.dims
            edges = tuple(results[x] for x in (f"{name}_ci_low", f"{name}_ci_high") if x in results)
            interval = (
                edges
                if len(edges) == 2
                else (data - results[f"{name}_ci"], data + results[f"{name}_ci"])
            )
            found[str(name)] = whole, interval if has_ci else None
        if (
            f"{name}_level" in results.dims
            and results[f"{name}_cdf"].size
            <= _MOST_CDFS * results.sizes["design"] * results.sizes[f"{name}_level"]
        ):
            found[f"{name}_cdf"] = results[f"{name}_cdf"], None
    if "gain_cdf" in results and (cdf := results["gain_cdf"]).ndim == 2:
        if db and "gain" in cdf.coords:
            cdf = cdf.sel(gain=slice(0.01, None))
            cdf["gain"] = "gain", decibels(cdf["gain"].values), cdf["gain"].attrs | {"units": "dB"}
        found["gain_cdf"] = cdf, None
    if "gain_by_angle" in results and (gains := results["gain_by_angle"]).ndim == 2:
        if "mean_aod" in results:  # Plot at the targets' mean angle, not at the bin's centre.
            gains = gains.assign_coords(aod=("aod", results["mean_aod"].values, gains["aod"].attrs))
        found["gain_by_angle"] = gains, None
    if "gain_by_frequency" in results:
        found["gain_by_frequency"] = results["gain_by_frequency"], None
    return found


def _paged(
    name: str,
    data: xr.DataArray,
    ci: tuple[xr.DataArray, xr.DataArray] | None,
    width: str | None,
    **look: Any,
) -> dict[str, Figure]:
    """Draw a panel for each combination of dimensions that one plot cannot show, on one scale."""
    if (
        data.sizes["design"] == 1 and data.sizes.get("estimate", 0) > 1
    ):  # With one method, compare the estimates.
        as_designs = lambda x: x.isel(design=0, drop=True).rename(estimate="design")  # noqa: E731
        data, ci = as_designs(data), ci and (as_designs(ci[0]), as_designs(ci[1]))
        data["design"].attrs = {}
    others = [dim for dim in data.dims if dim != "design"]
    ranks = {dim: (data[dim].dtype.kind in "iuf", data.sizes[dim]) for dim in others[::-1]}
    fixed = [dim for dim in others if dim == "frequency" or str(dim).endswith("_level")]
    x = fixed[0] if fixed else max(ranks, key=ranks.__getitem__, default="design")
    rest = [dim for dim in others if dim != x]
    picks = [
        dict(zip(rest, i, strict=True)) for i in np.ndindex(*(data.sizes[dim] for dim in rest))
    ]
    pages, limits = {}, []
    for first in range(0, len(picks), _MOST_PANELS):
        page = picks[first : first + _MOST_PANELS]
        shape = (len(page), 1) if width == "column" else (1, len(page))
        figure, axes = grid(*shape, width, sharex=True, sharey=True)
        with styled(figure):
            for pick, ax in zip(page, axes, strict=True):
                curves(
                    data.isel(pick),
                    str(x),
                    ci=ci and (ci[0].isel(pick), ci[1].isel(pick)),
                    ax=ax,
                    **look,
                )
                values = [
                    f"{label(title_of(data[d]), look['labels'])}: {label(value_of(data[d][i]))}"
                    for d, i in pick.items()
                ]
                ax.set_title("\n".join(values))
                ax.label_outer()
            share_legend(figure)
        limits += axes[0].get_ylim()
        pages[f"{name}_{first // _MOST_PANELS + 1}" if first else name] = figure
    for figure in pages.values():
        figure.axes[0].set_ylim(min(limits), max(limits))
    return pages


def share_legend(figure: Figure) -> None:
    """Put one legend below all panels, in place of their own."""
    legends = [legend for ax in figure.axes if (legend := ax.get_legend())]
    if len(legends) > 1:
        texts = [text.get_text() for text in legends[0].get_texts()]
        handles = legends[0].legend_handles
        legend_of(figure, handles, texts, figure.get_figwidth(), loc="outside lower center")
        for legend in legends:
            legend.remove()
