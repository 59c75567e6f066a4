"""The figure of a convergence study."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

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
            if name not in results["design"]:
                level, look = shown(results["score_bound"].item()), style | {"marker": ""}
                by_time.axhline(level, **look)
                lines.append(by_iteration.axhline(level, **look))
                continue
            took = times.sel(design=name).dropna("iteration").values / time_unit
            values = shown(scores.sel(design=name).values[: len(took)])
            if len(values) == 1:
                for ax in (by_iteration, by_time):
                    ax.axhline(values[0], **style | {"marker": ""})
            ends = style | {"markevery": [0, len(values) - 1]}
            by_iteration.plot(values, **ends)
            lines += by_time.plot(took, values, drawstyle="steps-post", **ends)
        by_iteration.set_xscale("symlog", linthresh=1, linscale=0.3)
        by_iteration.set_xticks([0, *(x * 10**n for n in range(5) for x in (1, 2, 5))])
        by_iteration.xaxis.set_major_formatter("{x:g}")
        by_iteration.set_xlim(-0.1, max(results.sizes["iteration"] * 1.1, 2))
        by_iteration.set_xlabel(axis_of(results["iteration"], labels)[0])
        by_time.set(xscale="log", xlabel=time_label)
        by_time.sharey(by_iteration)
        by_iteration.autoscale(axis="y")
        for ax in (by_iteration, by_time) if width == "column" else (by_iteration,):
            ax.set_ylabel(axis_of(scores.assign_attrs(units="dB") if db else scores, labels)[0])
        texts = [label(name, labels) for name in names]
        legend_of(figure, lines, texts, figure.get_figwidth(), loc="outside lower center")
    return figure
