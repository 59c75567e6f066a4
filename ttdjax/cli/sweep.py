"""`ttdjax sweep`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ttdjax as tj
from ttdjax.cli.hardware import uniform_array
from ttdjax.cli.methods import ALL_METHODS, OBJECTIVES, named_methods
from ttdjax.cli.output import print_json, print_table
from ttdjax.cli.running import DEFAULT_RUN, RunFlags, summary
from ttdjax.errors import InputError, require_choice
from ttdjax.units import format_si

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(study: Path, /, *, run: RunFlags = DEFAULT_RUN) -> None:
    """Compare the methods over a grid of systems that a TOML file describes.

    Args:
        study: The file: methods, samples and seed, then the tables system and sweep.
    """
    with run.prepared():
        from ttdjax.io.saved.study_file import read_study

        settings = read_study(study)
        over, objective = settings["sweep"], settings.get("objective")
        if objective is not None:  # A study file is data: it never names code to run.
            require_choice("objective", objective, OBJECTIVES)
        if "psi" in settings and "samples" in settings:
            raise InputError(f"{study}: psi and samples exclude each other. Keep one.")
        first = {name: values[0] for name, values in over.items() if values}
        system = tj.System(
            **settings.get("system", {}) | first, array=uniform_array(settings.get("array", {}))
        )
        methods = named_methods(",".join(settings.get("methods", [ALL_METHODS])), objective)
        shared = {key: settings[key] for key in ("seed", "rounding") if key in settings}

        def compute(**options: Any) -> "Dataset":
            return tj.studies.sweep(
                system,
                over,
                methods,
                settings.get("samples"),
                targets=settings.get("psi"),
                **shared,
                **options,
            )

        def report(results: "Dataset") -> None:
            if run.json:
                return print_json(summary(results) | {"sweep": over})
            _print_table(results, over)

        run.run(compute, report)


def _print_table(results: "Dataset", over: dict[str, list[Any]]) -> None:
    names = results["design"].values.tolist()
    gains = results.mean_gain.values.reshape(-1, len(names))
    rows = []
    for point, row in zip(itertools.product(*over.values()), gains, strict=True):
        labels = [
            "continuous" if value is None else format_si(value, results[name].attrs.get("units"))
            for name, value in zip(over, point, strict=True)
        ]
        rows.append([*labels, *(f"{gain:.4f}" for gain in row)])
    print_table([f"Mean gain over {results.n_targets:,} targets"], [*over, *names], rows)
