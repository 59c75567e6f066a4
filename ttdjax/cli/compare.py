"""The command `ttdjax compare`, which scores several methods on the same targets."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ttdjax as tj
from ttdjax.cli.figures import DEFAULT_LOOK, FigureFlags
from ttdjax.cli.given import DesignFiles, Fit, stated_targets, with_designs
from ttdjax.cli.hardware import DEFAULT_SYSTEM, NO_ERRORS, ErrorFlags, SystemFlags, system_summary
from ttdjax.cli.methods import USUAL_METHODS, Rounding, named_methods
from ttdjax.cli.outage import MEANS_ONLY, OutageFlags, print_quantiles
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
from ttdjax.errors import InputError
from ttdjax.units import format_quantity, parse_count

if TYPE_CHECKING:
    from xarray import Dataset

_BOUNDED_SAMPLES = 50
_BOUNDS = ("upper", "score_bound")
_SCORES = ("mean_gain", "min_gain", "objective")


def compare(
    *,
    methods: str = USUAL_METHODS,
    design: DesignFiles = None,
    fit: Fit = False,
    objective: str | None = None,
    rounding: Rounding = "compensated",
    samples: str | None = None,
    seed: Whole = 0,
    bound: bool = False,
    convergence: bool = False,
    save_targets: Path | None = None,
    hardware: SystemFlags = DEFAULT_SYSTEM,
    errors: ErrorFlags = NO_ERRORS,
    target: TargetFlags = NO_TARGET,
    traced: PathFlags = NO_PATHS,
    outage: OutageFlags = MEANS_ONLY,
    run: RunFlags = DEFAULT_RUN,
    look: FigureFlags = DEFAULT_LOOK,
) -> None:
    """Compare the methods' array gain on random angles, given targets or ray-traced paths.

    Args:
        methods: Methods to compare, separated by commas. By default phase_only, dpp, closed_form,
            centered, jpta, refine. Also jpta_search (the line-search form), two_stage, lag_search,
            gradient (plain ascent from the closed form), codebook, digital or FILE.py:FUNCTION. Add
            @NAME=VALUE to change a System flag for one method, as in jpta@t-max=80ps.
        objective: The objective that refine maximises, and by which every method is scored:
            mean_gain, min_gain, frobenius or FILE.py:FUNCTION.
        rounding: How to round to the hardware's resolution (default compensated; nearest is the
            paper's way).
        samples: How many AoDs to draw from -90 to 90 degrees (default 1000). With given targets,
            how many times to draw the random errors for each target.
        seed: Seed of the random draws (default 0).
        bound: Add the upper bound on the mean gain, and each method's share of it. The bound takes
            up to a second for each target, so the default is then 50 samples.
        convergence: Add the mean gain, or the --objective, against each method's iterations and run
            time. The default is then 50 samples, and the mean gain gets its upper bound.
        save_targets: Write the targets to a .csv, .mat or .npz file, to design for them elsewhere.
    """
    with run.prepared():
        import numpy as np

        from ttdjax.checks import as_count, require_size
        from ttdjax.model.hardware.compatibility import require_ideal
        from ttdjax.model.targets.base import as_target, batch_shape
        from ttdjax.studies.additions import (
            if_possible,
            with_beams,
            with_convergence,
            with_upper_bound,
        )
        from ttdjax.studies.engine.study import DEFAULT_SAMPLES

        given = {"aod": target.aod, "psi": target.psi, "point": target.point, "paths": traced.paths}
        at_most_one(samples=None if errors.build() else samples, **given)
        n_samples = None if samples is None else parse_count("samples", samples)
        system, paths = traced.load(hardware, seed)
        if convergence and (errors.build() or rounding != "compensated"):
            raise InputError(
                "--convergence takes no random errors and no --rounding. Leave them out."
            )
        if bound:
            require_ideal(system, "The bound")
        targets = target.build() if paths is None else paths.strongest(system)
        names = target.names() if paths is None else [f"user {x}" for x in paths.users]
        if targets is None and samples is None and (targets := stated_targets(design)) is not None:
            names = [f"design {index}" for index in range(batch_shape(targets)[0])]
        if (bound or convergence) and targets is None and samples is None:
            n_samples = _BOUNDED_SAMPLES
        n_drawn = n_samples or DEFAULT_SAMPLES
        batch = (n_drawn,) if targets is None else batch_shape(as_target(targets))

        def every_target() -> Any:
            if targets is not None:
                return targets
            return tj.studies.draw_targets(system, n_samples, seed=seed)

        names_of_methods = ["closed_form"] * convergence + methods.split(",")
        chosen, goal = named_methods(
            names_of_methods, objective, own_system=functools.partial(hardware.changed, system)
        )
        chosen = with_designs(chosen, design, [system], batch, fit, lambda _: every_target())
        if targets is not None and errors.build():
            draws, n_samples = n_samples or -(-DEFAULT_SAMPLES // batch[0]), None
            require_size("targets x samples", batch[0] * draws)
            again = np.tile(np.arange(batch[0]), as_count("samples", draws))
            studied = as_target(targets)[again]
            chosen = {
                k: x[again] if getattr(x, "batch_shape", ()) == batch else x
                for k, x in chosen.items()
            }
        else:
            studied = targets

        def study(**options: Any) -> "Dataset":
            options |= {"seed": seed, "rounding": rounding, "objective": goal} | errors.build()
            options |= outage.build()
            results = tj.studies.monte_carlo(system, chosen, n_samples, targets=studied, **options)
            if errors.build():  # A single draw of the errors does not merit a table row.
                results = results.drop_dims("target", errors="ignore")
            if "target" in results.dims:
                results = results.assign_coords(target=("target", names, results.target.attrs))
                if run.out:
                    results = if_possible("the beams", with_beams, results, system, targets)
            if bound:
                arguments = system, every_target(), options["progress"]
                results = if_possible("the bound", with_upper_bound, results, *arguments)
            if convergence:
                arguments = system, chosen, every_target(), goal
                results = if_possible("the convergence", with_convergence, results, *arguments)
            return results.assign_attrs(path_counts(paths))

        def report(results: "Dataset") -> None:
            if run.json:
                bounds = {str(x): results[x].values for x in results if str(x).startswith(_BOUNDS)}
                return print_json(summary(results, *_BOUNDS) | bounds)
            drawn = f"random AoD(s), seed {seed}" if targets is None else None
            drawn = drawn or ("draw(s) for the given targets" if errors.build() else None)
            aims = targets_summary(results.n_targets, paths, drawn)
            heading = [system_summary(system), *errors.summary(), aims]
            _print_table(results, heading + [f"Objective: {objective}"] * ("objective" in results))
            for name in _SCORES:
                print_quantiles(results, name, f"the {name.replace('_', ' ')}")
            if "score_by_iteration" in results:
                _print_convergence(results)

        run.run(study, report, look, save_targets, every_target)


def _print_convergence(results: "Dataset") -> None:
    counts = [n for n in (0, 1, 2, 5, 10, 20, 50, 100) if n < results.sizes["iteration"] - 1]
    rows = []
    for name in results["design"].values.tolist():
        scores, times = (
            results[f"{x}_by_iteration"].sel(design=name).dropna("iteration")
            for x in ("score", "time")
        )
        if len(scores) > 1:
            shown = [n if n < len(scores) else None for n in counts] + [-1]
            rows.append([name, *("" if n is None else with_interval(scores[n], 0) for n in shown)])
            took = ("" if n is None else format_quantity(float(times[n]), "time", 2) for n in shown)
            rows.append(["", *took])
    title = (
        f"\n{results.score_by_iteration.long_name} and time for one target, after each iteration"
    )
    bound = (
        [f"No design exceeds {results.score_bound.item():.4f}."] if "score_bound" in results else []
    )
    print_table([title, *bound], ["method", *map(str, counts), "end"], rows)


def _print_table(results: "Dataset", heading: list[str]) -> None:
    names = results["design"].values.tolist()
    baseline = "closed_form" if "closed_form" in names else names[0]
    is_listed, rows = "target" in results.dims, []
    for index in range(results.sizes.get("target", 1)):
        for name in names:
            own = results.sel(design=name, baseline=baseline)
            if is_listed:
                each = results.mean_gain_by_target.isel(target=index)
                cells = {"target": str(each.target.item()), "method": name}
                values = {x: (own[f"{x}_by_target"][index], 0) for x in _SCORES if x in own}
                gap = (each.sel(design=name) - each.sel(design=baseline), 0)
            else:
                cells = {"method": name}
                values = {x: (own[x], own[f"{x}_ci"]) for x in _SCORES if x in own}
                gap = (own.mean_gain_difference, own.mean_gain_difference_ci)
            cells["mean gain"] = with_interval(*values["mean_gain"])
            if len(names) > 1:
                cells[f"vs {baseline}"] = "" if name == baseline else with_interval(*gap, sign="+")
            if "upper_bound" in own:
                highest = own.upper_bound_by_target[index] if is_listed else own.upper_bound
                cells["bound"] = f"{float(highest):.4f}"
                cells["share"] = f"{float(values['mean_gain'][0] / highest):.1%}"
            cells["min gain"] = f"{float(values['min_gain'][0]):.4f}"
            if "objective" in values:
                cells["objective"] = with_interval(*values["objective"])
            cells["design"] = "" if index else format_quantity(float(own.design_time), "time", 3)
            cells["compile"] = "" if index else f"{float(own.compile_time):.1f} s"
            rows.append(cells)
    print_table(heading, list(rows[0]), [list(row.values()) for row in rows])
    means = "" if is_listed else "Means over the targets, with 95% intervals. "
    print(f"{means}Min gain is each target's worst subcarrier.")
