"""`ttdjax compare`."""

from typing import TYPE_CHECKING, Any

import ttdjax as tj
from ttdjax.cli.hardware import DEFAULT_SYSTEM, SystemFlags, system_summary
from ttdjax.cli.methods import ALL_METHODS, Rounding, named_methods
from ttdjax.cli.output import Whole, print_json, print_table, with_interval
from ttdjax.cli.running import DEFAULT_RUN, RunFlags, summary
from ttdjax.cli.targets import (
    NO_PATHS,
    NO_TARGET,
    PathFlags,
    TargetFlags,
    at_most_one,
    path_counts,
    targets_summary,
)
from ttdjax.units import format_quantity, parse_count

if TYPE_CHECKING:
    from xarray import Dataset


def compare(
    *,
    methods: str = ALL_METHODS,
    objective: str | None = None,
    rounding: Rounding = "compensated",
    samples: str | None = None,
    seed: Whole = 0,
    hardware: SystemFlags = DEFAULT_SYSTEM,
    target: TargetFlags = NO_TARGET,
    traced: PathFlags = NO_PATHS,
    run: RunFlags = DEFAULT_RUN,
) -> None:
    """Compare the methods' array gain on random angles, given targets or ray-traced paths.

    Args:
        methods: Some of phase_only, dpp, closed_form, centered, jpta, refine (default all).
        objective: What refine maximises: mean_gain (default), min_gain, frobenius or
            FILE.py:FUNCTION.
        rounding: To finite hardware (default compensated; nearest is the paper's way).
        samples: How many AoDs to draw from -90 to 90 degrees (default 1000).
        seed: Of those draws (default 0).
    """
    with run.prepared():
        at_most_one(
            samples=samples, aod=target.aod, psi=target.psi, point=target.point, paths=traced.paths
        )
        n_samples = None if samples is None else parse_count("samples", samples)
        system, paths = traced.load(hardware)
        given = target.build()
        targets = given if paths is None else paths.strongest()
        chosen = named_methods(methods, objective)

        def study(**options: Any) -> "Dataset":
            results = tj.studies.monte_carlo(
                system, chosen, n_samples, targets=targets, seed=seed, rounding=rounding, **options
            )
            return results.assign_attrs(path_counts(paths))

        def report(results: "Dataset") -> None:
            if run.json:
                return print_json(summary(results))
            drawn = f"random AoDs, seed {seed}" if targets is None else None
            _print_table(
                results, [system_summary(system), targets_summary(results.n_targets, paths, drawn)]
            )

        run.run(study, report)


def _print_table(results: "Dataset", heading: list[str]) -> None:
    names = results["design"].values.tolist()
    baseline = "closed_form" if "closed_form" in names else names[0]
    rows = []
    for name in names:
        own = results.sel(design=name, baseline=baseline)
        gap = with_interval(own.mean_gain_difference, own.mean_gain_difference_ci, sign="+")
        rows.append(
            [
                name,
                with_interval(own.mean_gain, own.mean_gain_ci),
                "" if name == baseline else gap,
                f"{float(own.min_gain):.4f}",
                format_quantity(float(own.design_time), "time", digits=3),
                f"{float(own.compile_time):.1f} s",
            ]
        )
    columns = ["method", "mean gain", f"vs {baseline}", "min gain", "design", "compile"]
    print_table(heading, columns, rows)
    print("Means over the targets, with 95% intervals; min gain is each one's worst subcarrier.")
