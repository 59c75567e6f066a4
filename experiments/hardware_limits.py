"""Figures 3 to 6: the gain's CDF, its mean and the design time, against N_t and against t_max."""

from functools import partial

import numpy as np
import xarray as xr

import ttdjax as tj
from experiments.common import (
    METHODS,
    PAPER_HARDWARE,
    axis,
    cdf,
    gain_of,
    labelled,
    publish,
    seconds,
)

PSI = 0.9


def draw(field: str, values: xr.DataArray, titles: list[str], names: tuple[str, str]) -> None:
    systems = [PAPER_HARDWARE.replace(**{field: value}) for value in values.values.tolist()]
    gains = np.array(
        [[gain_of(s, PSI, method, "nearest") for s in systems] for method in METHODS.values()]
    )
    times = [
        [seconds(partial(tj.design, s, PSI, method, "nearest")) for s in systems]
        for method in METHODS.values()
    ]
    coordinates = {"design": list(METHODS), field: values}

    shares = cdf(gains, **coordinates)
    figure, axes = tj.plot.panels(len(systems))
    for index, (title, ax) in enumerate(zip(titles, axes, strict=True)):
        tj.plot.curves(shares.isel({field: index}), ax=ax)
        ax.set(title=title, xlim=(max(gains[:, index].min() - 0.05, 0), 1))
    publish(names[0], figure, xr.Dataset({"cdf": shares}))

    data = xr.Dataset(
        {
            "mean_gain": labelled(gains.mean(axis=-1), "Mean array gain", "", **coordinates),
            "design_time": labelled(times, "Time of one design", "s", **coordinates),
        }
    )
    figure, axes = tj.plot.panels(2)
    for name, ax in zip(data, axes, strict=True):
        tj.plot.curves(data[name], ax=ax)
        ax.set_xticks(np.asarray(ax.lines[0].get_xdata()))
    axes[1].set_yscale("log")
    publish(names[1], figure, data)


def main() -> None:
    counts, ranges = [128, 256, 512], [280e-12, 320e-12, 380e-12]
    titles = [f"$N_t$ = {count}" for count in counts]
    draw(
        "n_antennas",
        axis("n_antennas", counts, "Antennas"),
        titles,
        ("fig3_cdf_antennas", "fig4_mean_antennas"),
    )
    titles = [rf"$t_\max$ = {t_max * 1e12:.0f} ps" for t_max in ranges]
    draw(
        "t_max",
        axis("t_max", ranges, "Delay range", "s"),
        titles,
        ("fig5_cdf_t_max", "fig6_mean_t_max"),
    )


if __name__ == "__main__":
    main()
