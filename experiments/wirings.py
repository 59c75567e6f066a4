"""Which wiring, at what range and loss?"""

import numpy as np
import xarray as xr

import ttdjax as tj
from experiments.common import publish

RANGES = [x * 1e-12 for x in (5, 10, 15, 20, 25, 30, 40, 60, 80, 120)]
LOSSES = tj.Losses(device_db=0.6, db_per_ns=10, equalize=True)
WIRINGS = {
    "Parallel": lambda _: tj.wiring.Parallel(),
    "Serial": lambda _: tj.wiring.Serial(),
    "Hybrid": lambda _: tj.wiring.Hybrid(),
    "Two layers": lambda t_max: tj.wiring.TwoLayer(4, 4 * t_max),
}


def main() -> None:
    one_side = np.sin(np.deg2rad((np.arange(24) + 0.5) * 60 / 24))
    cases = {
        "0 to 60 deg, lossless": (one_side, None),
        "-60 to 60 deg, lossless": (np.append(-one_side[::2], one_side[1::2]), None),
        "0 to 60 deg, lossy": (one_side, LOSSES),
    }

    def mean(wiring: str, t_max: float, psi: np.ndarray, losses: tj.Losses | None) -> float:
        system = tj.System(t_max=t_max, wiring=WIRINGS[wiring](t_max), losses=losses)
        return float(tj.array_gain(system, tj.design(system, psi, tj.Refine()), psi).mean())

    gains = xr.DataArray(
        [[[mean(w, t, *case) for t in RANGES] for w in WIRINGS] for case in cases.values()],
        {"case": list(cases), "design": list(WIRINGS), "t_max": RANGES},
        attrs={"long_name": "Mean array gain"},
    )
    gains["t_max"].attrs = {"long_name": "Range of each device", "units": "s"}
    figure, axes = tj.plot.panels(len(cases))
    for case, ax in zip(cases, axes, strict=True):
        tj.plot.curves(gains.sel(case=case), ax=ax)
        ax.set_title(case)
        ax.set_ylim(0.25, 1)
    publish("wirings", figure, xr.Dataset({"mean_gain": gains}))
    print(gains.sel(t_max=[RANGES[5], RANGES[-1]]).to_series().unstack().round(3))


if __name__ == "__main__":
    main()
