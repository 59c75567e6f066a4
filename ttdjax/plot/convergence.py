"""The figure of a convergence study."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from ttdjax.plot.lines import axis_of, decibels, legend_of
from ttdjax.plot.names import Labels, label
from ttdjax.plot.style import line_styles, panels, styled


def convergence_figure(results: xr.Dataset, width: str | None, db: bool, labels: Labels) -> Figure:
    """Draw the score against the iteration and the time. A closed form is a horizontal line."""
    scores, times = results["score_by_iteration"], results["time_by_iteration"]
    db = db and scores.attrs.get("long_name") == "Mean array gain"
    shown = decibels if db else np.asarray
    names = [str(name) for name in results["design"].values]
    names += ["upper_bound"] * ("score_bound" in results)
    time_label, time_unit = axis_of(times, labels)
    figure, (by_iteration, by_time) = panels(2, width=width)
    with styled(figure):
        lines = []
        for name, style in zip(names, line_styles(names), strict=True):
            is_bound = name not in results["design"]
            own = (
                results["score_bound"] if is_bound else scores.sel(design=name).dropna("iteration")
            )
            values = np.atleast_1d(shown(own.values))
            style.update({"marker": ""} if is_bound else {"markevery": [0, len(values) - 1]})
            for ax in (by_iteration, by_time) if len(values) == 1 else ():
                ax.axhline(values[0], color=style["color"], linestyle=style["linestyle"])
            lines += by_iteration.plot(values, **style)
            if not is_bound:
                took = times.sel(design=name).values[: len(values)] / time_unit
                by_time.plot(took, values, drawstyle="steps-post", **style)
        by_iteration.set_xscale("symlog", linthresh=1, linscale=0.3)
        by_iteration.set_xticks([0, *(x * 10**n for n in range(5) for x in (1, 2, 5))])
        by_iteration.xaxis.set_major_formatter("{x:g}")
        by_iteration.set_xlim(-0.1, max(results.sizes["iteration"] * 1.1, 2))
        by_iteration.set_xlabel(axis_of(results["iteration"], labels)[0])
        by_time.set(xscale="log", xlabel=time_label)
        by_time.xaxis.set_major_formatter("{x:g}")
        by_time.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
        by_time.sharey(by_iteration)
        by_iteration.autoscale(axis="y")
        for ax in (by_iteration, by_time) if width == "column" else (by_iteration,):
            ax.set_ylabel(axis_of(scores.assign_attrs(units="dB") if db else scores, labels)[0])
        texts = [label(name, labels) for name in names]
        legend_of(figure, lines, texts, figure.get_figwidth(), loc="outside lower center")
    return figure
