"""Refine against the best known designs, and against its rivals on 200 random systems."""

from typing import Any

import numpy as np

import ttdjax as tj
from tests import literal
from tests.cases import GAIN_ROWS, random_systems, read_rows, system_of

SHAPES = ((64, 8, 33), (128, 4, 64), (192, 12, 129), (256, 16, 129), (384, 48, 100), (768, 16, 129))


def gain(system: tj.System, psi: Any, method: Any) -> np.ndarray:
    """By the literal float64 formula."""
    return literal.gain(system, tj.design(system, psi, method), psi)


def main() -> None:
    short = read_rows("optimum.csv")[:12]
    cases = (("mean", short, "short ranges"), ("min", GAIN_ROWS, "reference rows"))
    for name, rows, title in cases:
        objective = getattr(tj.objectives, f"{name}_gain")
        for setting, method in (
            ("default", tj.Refine(objective)),
            ("thorough", tj.Refine.thorough(objective)),
        ):
            shares = np.array(
                [
                    getattr(gain(system_of(row), row["psi"], method), name)()
                    / row[f"best_known_{name}"]
                    for row in rows
                ]
            )
            print(
                f"{name} gain, {title}, {setting}: {shares.mean():.2%} of the best known, "
                f"from {shares.min():.2%} to {shares.max():.2%}",
                flush=True,
            )

    rivals = {
        "Theorem 1": tj.ClosedForm(),
        "Centered": tj.Centered(),
        "JPTA": tj.JPTA(),
        "JPTA, line search": tj.JPTA(update="line_search"),
    }
    leads = []
    for system, psi in random_systems(2026, 200, SHAPES):
        refined = gain(system, psi, tj.Refine()).mean()
        leads.append([refined - gain(system, psi, rival).mean() for rival in rivals.values()])
    for name, lead in zip(rivals, np.transpose(leads), strict=True):
        print(
            f"against {name}: {np.sum(lead < -1e-3)} of {len(lead)} below by more than 1e-3; "
            f"lead {lead.min():+.1e} to {lead.max():+.3f}, mean {lead.mean():+.4f}"
        )


if __name__ == "__main__":
    main()
