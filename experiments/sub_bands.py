"""Users on sub-bands, beside the greedy search of Yildiz et al., and the order of the bands."""

import numpy as np

import ttdjax as tj
from tests.cases import peers_sub_bands
from ttdjax.objectives import fair_gain, min_user_gain

METHODS = {
    "JPTA": tj.JPTA(update="line_search"),
    "Refine()": tj.Refine(),
    "Refine(fair_gain)": tj.Refine(fair_gain),
    "Refine(min_user_gain)": tj.Refine(min_user_gain),
}


def peers() -> None:
    system, cases = peers_sub_bands()
    for case in cases:
        print({name: x for name, x in case.items() if name.endswith(("_db", "subcarriers"))})
        for name, method in METHODS.items():
            gains = tj.user_gains(system, tj.design(system, case["users"], method), case["users"])
            decibels = 10 * np.log10(system.n_antennas * gains**2)
            print(
                f"  {name}: mean {decibels.mean():.2f} dB, worst {decibels.min():.2f}", flush=True
            )


def orders() -> None:
    system = tj.System(32, 32, 10e-9, 28e9, 1e9, 64)
    psi = np.random.default_rng(0).uniform(-0.87, 0.87, (20, 4))
    given = tj.SubBands(psi)
    rivals = {
        "as given": given,
        "by angle": tj.SubBands(np.sort(psi)),
        "searched with JPTA": tj.order_bands(system, given, method=tj.JPTA())[0],
        "searched": tj.order_bands(system, given)[0],
    }
    for name, users in rivals.items():
        print(f"{name}: {tj.Refine(fair_gain).solve(system, users).value.mean():.2f} dB")


if __name__ == "__main__":
    peers()
    orders()
