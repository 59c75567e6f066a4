"""What design time buys: the formulas, JPTA at 1 to 30 iterations, Refine at several budgets."""

from functools import partial

import numpy as np
import xarray as xr

import ttdjax as tj
from experiments.common import gain_of, labelled, publish, seconds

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
    "jpta": {f" {count}": tj.JPTA(count) for count in (1, 2, 3, 5, 10, 30)},
    "refine": {
        f" {starts}x{steps}" if starts else " default": tj.Refine(starts=starts, steps=steps)
        for starts, steps in ((2, 3), (2, 8), (None, None), (8, 30), (16, 100))
    },
}


def main() -> None:
    psi = np.sin(np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, 400))
    methods = {
        family + budget: m for family, budgets in FAMILIES.items() for budget, m in budgets.items()
    }
    gains = [[gain_of(s, psi, m).mean() for s in SYSTEMS.values()] for m in methods.values()]
    times = [
        [seconds(partial(tj.design, s, psi, m), 3) / len(psi) for s in SYSTEMS.values()]
        for m in methods.values()
    ]
    coordinates = {"design": list(methods), "system": list(SYSTEMS)}
    data = xr.Dataset(
        {
            "mean_gain": labelled(gains, "Mean array gain", **coordinates),
            "design_time": labelled(times, "Design time for one AoD", "s", **coordinates),
        }
    )
    figure, axes = tj.plot.panels(len(SYSTEMS))
    for title, ax in zip(SYSTEMS, axes, strict=True):
        for family, budgets in FAMILIES.items():
            own = data.sel(system=title, design=[family + budget for budget in budgets])
            line = labelled(
                [own.mean_gain],
                "Mean array gain",
                design=[family],
                time=own.design_time.values * 1e6,
            )
            tj.plot.curves(line, ax=ax)
        ax.set(title=title, xscale="log", xlabel="Design time for one AoD (us)")
    publish("gain_against_time", figure, data)
    for table in (data.mean_gain.round(4), (data.design_time * 1e6).round(1)):
        print(table.to_pandas().to_string())


if __name__ == "__main__":
    main()
