"""`ttdjax sweep`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ttdjax as tj
from ttdjax.cli.figures import DEFAULT_LOOK, FigureFlags
from ttdjax.cli.hardware import uniform_array
from ttdjax.cli.methods import ALL_METHODS, Fit, named_methods, with_designs
from ttdjax.cli.output import print_json, print_table, with_interval
from ttdjax.cli.own_code import names_code
from ttdjax.cli.running import DEFAULT_RUN, RunFlags, summary
from ttdjax.errors import InputError
from ttdjax.units import format_si

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    study: Path,
    /,
    *,
    allow_code: bool = False,
    fit: Fit = False,
    run: RunFlags = DEFAULT_RUN,
    look: FigureFlags = DEFAULT_LOOK,
) -> None:
    """Compare the methods over a grid of systems that a TOML file describes.

    Args:
        study: The file: methods, samples and seed, then the tables system and sweep.
        allow_code: Let it run the Python files that it names.
    """
    with run.prepared():
        from ttdjax.io.saved.study_file import read_study
        from ttdjax.studies.engine.study import DEFAULT_SAMPLES

        settings = read_study(study)
        over, objective = settings["sweep"], settings.get("objective")
        names = ",".join(settings.get("methods", [ALL_METHODS])).split(",")
        if (
            code := [x for x in (*names, objective or "") if names_code(x.strip())]
        ) and not allow_code:
            raise InputError(f"{study} would run {code[0]}. If you trust that, add --allow-code.")
        if "psi" in settings and "samples" in settings:
            raise InputError(f"{study}: psi and samples exclude each other. Keep one.")
        first = {name: values[0] for name, values in over.items() if values}
        system = tj.System(
            **settings.get("system", {}) | first, array=uniform_array(settings.get("array", {}))
        )
        methods, goal = named_methods(names, objective, study.parent)
        files = [study.parent / name for name in settings.get("designs", ())]
        systems = (
            system.replace(**dict(zip(over, x, strict=True)))
            for x in itertools.product(*over.values())
        )
        count = (
            len(settings["psi"]) if "psi" in settings else settings.get("samples", DEFAULT_SAMPLES)
        )
        methods = with_designs(methods, files, systems, (count,), fit)
        shared = {key: settings[key] for key in ("seed", "rounding") if key in settings}

        def compute(**options: Any) -> "Dataset":
            return tj.studies.sweep(
                system,
                over,
                methods,
                settings.get("samples"),
                targets=settings.get("psi"),
                objective=goal,
                **shared,
                **options,
            )

        def report(results: "Dataset") -> None:
            if run.json:
                return print_json(summary(results) | {"sweep": over})
            _print_table(results, over, "mean_gain", "Mean gain")
            if "objective" in results:
                _print_table(results, over, "objective", f"Objective {objective}")

        run.run(compute, report, look)


def _print_table(results: "Dataset", over: dict[str, list[Any]], metric: str, title: str) -> None:
    names = results["design"].values.tolist()
    gains = results[metric].values.reshape(-1, len(names))
    rows = []
    for point, row in zip(itertools.product(*over.values()), gains, strict=True):
        labels = [
            "continuous" if value is None else format_si(value, results[name].attrs.get("units"))
            for name, value in zip(over, point, strict=True)
        ]
        rows.append([*labels, *(with_interval(gain, 0) for gain in row)])
    print_table([f"{title} over {results.n_targets:,} targets"], [*over, *names], rows)
