"""The phase-only baselines and `Refine` on channel matrices, beside other groups' public code."""

import functools

import ttdjax as tj
from experiments.common import seconds
from tests.cases import peers_matrices

SNR = 10.0
RANGES = {"none": 0.0, "short": 80e-12, "ample": 320e-12}


def methods(n_streams: int, delay_range: str) -> dict[str, tuple[tj.Method, str | None]]:
    """Return each method, with the name of the other group's result if there is one."""
    refine = tj.Refine(tj.objectives.Rate(SNR, n_streams=n_streams)), "best_known"
    if delay_range != "none":
        return {
            "Centered": (tj.Centered(), None),
            "Alternating": (
                tj.Alternating(init=tj.Centered(), n_streams=n_streams),
                "gao_am_lcessp",
            ),
            "Refine": refine,
        }
    return {
        "PhaseOnly": (tj.PhaseOnly(), None),
        "OMP": (tj.OMP(n_streams=n_streams), "omp_true_rays"),
        "SohrabiYu": (tj.SohrabiYu(), "sohrabi_yu"),
        "MO-AltMin": (tj.AltMin(update="manifold", n_streams=n_streams), "mo_altmin"),
        "PE-AltMin": (tj.AltMin(n_streams=n_streams), "pe_altmin"),
        "Refine": refine,
    }


def one_receiver() -> None:
    print(
        "range, method, ours (theirs) on clusters and on four paths with 4 and 2 streams, ms each"
    )
    files = [peers_matrices(name) for name in ("clusters", "four_paths")]
    for delay_range, t_max in RANGES.items():
        system = files[0][0].replace(t_max=t_max)
        for name, (timed, key) in methods(4, delay_range).items():
            cells = []
            for (_, channels, theirs), count in ((file, n) for file in files for n in (4, 2)):
                precoder = tj.design(system, channels, methods(count, delay_range)[name][0])
                rate = tj.achievable_rate(system, precoder, channels, SNR, n_streams=count).mean()
                peer = f" ({theirs[f'ns{count}/{delay_range}/{key}'].mean():.2f})" if key else ""
                cells.append(f"{rate:.2f}{peer}")
            took = seconds(functools.partial(tj.design, system, channels := files[0][1], timed), 3)
            cells.append(f"{1e3 * took / channels.batch_shape[0]:.1f}")
            print(" | ".join([f"{1e12 * t_max:.0f} ps", name, *cells]), flush=True)


def several_users() -> None:
    usual, users, theirs = peers_matrices("users")
    for name in ("short", "ample"):
        system = usual.replace(t_max=RANGES[name])
        precoder = tj.design(system, users, tj.Refine(tj.objectives.SumRate(SNR)))
        rate = tj.sum_rate(system, precoder, users, SNR, scheme="wmmse").mean()
        print(f"users, {name}: ours {rate:.2f}, theirs {theirs[f'{name}/wang_fda'].mean():.2f}")


if __name__ == "__main__":
    one_receiver()
    several_users()
