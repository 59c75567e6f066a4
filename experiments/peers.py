"""Our designs on other groups' channels, beside the rates that theirs reach."""

import ttdjax as tj
from experiments.common import gain_of
from tests.cases import peers_clusters, peers_users


def focused_beam() -> None:
    point = tj.Point([10.007 / 2**0.5, 10.007 / 2**0.5, 0])
    methods = {"JPTA": tj.JPTA(), "TwoStage": tj.TwoStage(), "Refine": tj.Refine()}
    for gigahertz, picoseconds in ((10, 2560), (20, 2560), (30, 2560), (10, 500), (30, 500)):
        system = tj.System(512, 16, picoseconds * 1e-12, 100e9, gigahertz * 1e9, 256)
        gains = (f"{name} {gain_of(system, point, m).mean():.3f}" for name, m in methods.items())
        print(f"{gigahertz} GHz, {picoseconds} ps: {', '.join(gains)}", flush=True)


def clusters() -> None:
    system, channels, theirs = peers_clusters()
    rate, chosen = (
        tj.objectives.Rate(10.0, allocation="water_filling"),
        tj.choose_paths(system, channels, 10.0),
    )
    print("clustered, theirs:", {k: x.round(2) for k, x in theirs.items() if x.shape == (2,)})
    cases = {
        "ClosedForm": (system, channels, tj.ClosedForm()),
        "ClosedForm, paths chosen": (system, chosen, tj.ClosedForm()),
        "Alternating at their 2.56 ns": (system.replace(t_max=2.56e-9), channels, tj.Alternating()),
        "Refine": (system, channels, tj.Refine(rate)),
    }
    for name, (own, link, method) in cases.items():
        print(f"  {name}: {rate(own, tj.design(own, link, method), link).round(2)}", flush=True)


def several_users() -> None:
    wirings = {"parallel": None, "serial": tj.wiring.SerialBothWays(), "hybrid": tj.wiring.Hybrid()}
    rows = [
        ("fully_connected", "two_stage", {}),
        ("sub_connected", "two_stage", {"n_antennas": 32}),
    ]
    for name, best, fields in rows + [("wiring", k, {"wiring": x}) for k, x in wirings.items()]:
        system, users, theirs = peers_users(name, **fields)
        link = tj.SubConnected(system, users) if name == "sub_connected" else users
        objective = tj.objectives.SumRate(100.0, scheme="wmmse")
        ours = [
            objective(system, tj.design(system, link, m), link)
            for m in (tj.ClosedForm(), tj.Refine(objective))
        ]
        print(
            f"{name}, {best}: theirs {theirs[best]:.2f}, "
            f"ClosedForm {ours[0]:.2f}, Refine {ours[1]:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    focused_beam()
    clusters()
    several_users()
