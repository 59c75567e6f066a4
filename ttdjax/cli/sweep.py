"""The command `ttdjax sweep`, which runs the study that a TOML file describes."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ttdjax as tj
from ttdjax.cli.figures import DEFAULT_LOOK, FigureFlags
from ttdjax.cli.given import Fit, with_designs
from ttdjax.cli.hardware import uniform_array
from ttdjax.cli.methods import USUAL_METHODS, named_methods
from ttdjax.cli.output import print_json, print_table, with_interval
from ttdjax.cli.own_code import OwnCode, names_code
from ttdjax.cli.parts import PART_SETTINGS, part_fields
from ttdjax.cli.running import DEFAULT_RUN, RunFlags, summary
from ttdjax.cli.wirings import SETTINGS, device_fields, named_wiring
from ttdjax.errors import InputError
from ttdjax.units import ERROR_KINDS, format_si

if TYPE_CHECKING:
    from xarray import Dataset

_GEOMETRY = ("spacing", "rows", "subarray_rows")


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
        study: The study file: the keys methods, samples and seed, then the tables system and sweep.
        allow_code: Allow the study file to run the Python files that it names.
    """
    with run.prepared():
        from ttdjax.io.saved.study_file import read_study
        from ttdjax.studies.engine.study import DEFAULT_SAMPLES, system_at

        settings = read_study(study)
        over, objective = settings["sweep"], settings.get("objective")
        names = ",".join(settings.get("methods", [USUAL_METHODS])).split(",")
        fields, wirings = dict(settings.get("system", {})), over.get("wiring")
        named = (*names, objective or "", *(wirings or ()))
        named += tuple(str(fields.get(name, "")) for name in ("wiring", *PART_SETTINGS))
        if (code := [x for x in named if names_code(x.strip())]) and not allow_code:
            raise InputError(f"{study} would run {code[0]}. If you trust that, add --allow-code.")
        if "psi" in settings and "samples" in settings:
            raise InputError(f"{study}: psi and samples exclude each other. Keep one.")
        devices = {name: fields.pop(name) for name in SETTINGS if name in fields}
        own, axes = OwnCode(study.parent), dict(over)
        if wirings:
            axes["wiring"] = [named_wiring(name, devices, own) for name in wirings]
        first = {name: values[0] for name, values in over.items() if values}
        geometry = {name: first.pop(name) for name in _GEOMETRY if name in first}
        errors = {name: first.pop(name) for name in ERROR_KINDS if name in first}
        fields |= {name: x for name, x in first.items() if name not in SETTINGS}
        array = uniform_array(settings.get("array", {}) | geometry)
        parts = part_fields(fields, own, study.parent)
        system = tj.System(**fields, **parts, **device_fields(devices, own, wirings), array=array)
        methods, goal = named_methods(names, objective, study.parent)
        files = [study.parent / name for name in settings.get("designs", ())]
        points = itertools.product(*axes.values())
        systems = (
            system_at(system, {k: x for k, x in zip(axes, own, strict=True) if k not in errors})
            for own in points
        )
        count = (
            len(settings["psi"]) if "psi" in settings else settings.get("samples", DEFAULT_SAMPLES)
        )

        def targets(system: "tj.System") -> Any:
            seed = settings.get("seed", 0)
            return settings.get("psi") or tj.studies.draw_targets(system, count, seed=seed)

        methods = with_designs(methods, files, systems, (count,), fit, targets)
        keys = ("seed", "rounding", "phase_std", "delay_std", "quantiles", "keep_samples")
        shared = {key: settings[key] for key in keys if key in settings}
        if (spread := (settings | errors).get("angle_std")) is not None:
            shared["estimate"] = tj.studies.AngleError(spread)
        shared |= {"n_samples": settings.get("samples"), "targets": settings.get("psi")}

        def compute(**options: Any) -> "Dataset":
            return tj.studies.sweep(system, axes, methods, objective=goal, **shared, **options)

        def report(results: "Dataset") -> None:
            if run.json:
                return print_json(summary(results) | {"sweep": over})
            _print_table(results, over, "mean_gain", "Mean gain")
            if "objective" in results:
                _print_table(results, over, "objective", f"Objective {objective}")
            for share in results.probability.values if "probability" in results.dims else ():
                title = f"{100 * share:g}% quantile of the mean gain"
                _print_table(results.sel(probability=share), over, "mean_gain_quantile", title)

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
