"""What design time buys: the formulas, JPTA at 1 to 30 iterations, Refine at several budgets."""

from functools import partial

import numpy as np
import xarray as xr

import ttdjax as tj
from experiments.common import even_angles, gain_of, labelled, publish, seconds
from ttdjax.plot.results import share_legend
from ttdjax.plot.style import grid, styled

SYSTEMS = {
    "256 antennas, 320 ps": tj.System(256),
    "256 antennas, 160 ps": tj.System(256, t_max=160e-12),
    "512 antennas, 320 ps": tj.System(512),
    "512 antennas, 160 ps": tj.System(512, t_max=160e-12),
}
FAMILIES = {
    "dpp": {"": tj.DPP()},
    "closed_form": {"": tj.ClosedForm()},
    "centered": {"": tj.Centered()},
    "jpta": {f" {count}": tj.JPTA(count) for count in (1, 3, 10, 30)},
    "jpta_search": {f" {count}": tj.JPTA(count, update="line_search") for count in (3, 10, 30)},
    "two_stage": {"": tj.TwoStage()},
    "codebook": {"": tj.Codebook(tj.Refine())},
    "refine": {
        " 2x3": tj.Refine(starts=2, steps=3, screening_steps=3, early_stop=False),
        " default": tj.Refine(),
        " 16x100": tj.Refine(starts=16, steps=100, screening_steps=100, early_stop=False),
    },
}
FAST = ("dpp", "closed_form", "centered", "codebook")


def main() -> None:
    psi = np.sin(even_angles(100))
    methods = {
        family + budget: m for family, budgets in FAMILIES.items() for budget, m in budgets.items()
    }
    gains = [[gain_of(s, psi, m).mean() for s in SYSTEMS.values()] for m in methods.values()]
    # On a small batch, the time of a fast method would be that of the call or of its table.
    batches = [np.tile(psi, 1000 if name in FAST else 1) for name in methods]
    times = [
        [seconds(partial(tj.design, s, x, m), 2) / len(x) for s in SYSTEMS.values()]
        for m, x in zip(methods.values(), batches, strict=True)
    ]
    # Mirrored angles have one bound.
    bounds = [tj.bounds.mean_gain(s, psi[len(psi) // 2 :]).mean() for s in SYSTEMS.values()]
    coordinates = {"design": list(methods), "system": list(SYSTEMS)}
    data = xr.Dataset(
        {
            "mean_gain": labelled(gains, "Mean array gain", **coordinates),
            "upper_bound": labelled(bounds, "Upper bound", system=list(SYSTEMS)),
            "design_time": labelled(times, "Design time for one AoD", "s", **coordinates),
        }
    )
    figure, axes = grid(2, 2, None)
    for title, ax in zip(SYSTEMS, axes, strict=True):
        own, micros = data.sel(system=title), data.design_time.sel(system=title) * 1e6
        # One row for each family, blank at the others' times.
        lines = [
            own.mean_gain.where([x.split()[0] == family for x in methods]) for family in FAMILIES
        ]
        names = list(FAMILIES)
        tj.plot.curves(labelled(lines, "Mean array gain", design=names, time=micros.values), ax=ax)
        for line in ax.lines:
            line.set_markersize(5)
        level = [[float(own.upper_bound)] * 2]
        ends = [micros.min().item(), micros.max().item()]
        tj.plot.curves(labelled(level, "Mean array gain", design=["upper_bound"], time=ends), ax=ax)
        ax.lines[-1].set_marker("")
        ax.get_legend().legend_handles[-1].set_marker("")  # pyright: ignore
        ax.set(title=title, xscale="log", xlabel="Design time for one AoD (us)")
    with styled(figure):
        share_legend(figure)
    publish("gain_against_time", figure, data)
    for table in (
        data.mean_gain.round(4),
        data.upper_bound.round(4),
        (data.design_time * 1e6).round(1),
    ):
        print(table.to_pandas().to_string())


if __name__ == "__main__":
    main()
