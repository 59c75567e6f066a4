"""What a release promises: names, arguments, flags and JSON keys."""

import dataclasses
import inspect
import json
import pydoc
import re

import ttdjax as tj
from tests.cases import DATA, ROOT, SMALL_FLAGS
from ttdjax.cli.app import app, main

PINNED = set((DATA / "public_surface.txt").read_text().splitlines())
MEMBERS = {
    "System": ["antennas_per_ttd", "frequencies", "replace"],
    "Refine": ["solve", "thorough", "has_derivative"],
    "objectives.Objective": ["score", "smooth", "hints"],
    "objectives.Hints": ["replace"],
    "Method": ["__call__", "prepare", "design_batch", "whole_link", "iterates", "shortened"],
    "wiring.Wiring": ["passes", "ranges", "both_ways"],
    "Designs": ["precoder", "failed", "clipped", "infeasible"],
    "Fit": ["parameters", "history", "score"],
    "Device": ["lines"],
    "Codebook": ["psi"],
    "SubBands": ["batch_shape"],
    "training.Variances": ["angle", "distance", "zenith"],
    **{f"training.{name}": ["__call__", "prepare"] for name in ("Training", "Exhaustive")},
    "studies.AngleError": ["__call__"],
    **{name: ["batch_shape"] for name in ("WithData", "Steering", "Weights")},
    "io.Paths": ["channel", "strongest"],
    "AbsorptionTable": ["__call__"],
    **{name: ["batch_shape"] for name in ("Precoder", "Direction", "Point", "PerSubcarrier")},
    **{name: ["batch_shape", "beams"] for name in ("MultiUser", "SubConnected")},
    **{name: ["batch_shape", "beams", "reversed"] for name in ("Channel", "MatrixChannel")},
}
FLAGS = f"{SMALL_FLAGS} --json"
COMMANDS = [
    f"compare {FLAGS} --methods dpp --paths example",
    f"rate {FLAGS} --methods dpp --samples 2",
    f"rate {FLAGS} --methods dpp --samples 2 --combiner dpp --quantiles 0.5 --keep-samples",
    f"design {FLAGS} --psi 0.5 --phase-bits 2 --delay-step 1ps",
    f"size {FLAGS}",
    f"train {FLAGS} --pilots exhaustive --samples 2 --snr 0",
]


def public_objects():
    for name in tj.__all__:
        value = getattr(tj, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def arguments(name, function):
    """A line for each argument, so that a release may add one but not move or change one."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
        default = parameter.default
        shown = (
            "required"
            if default is parameter.empty
            else re.sub(r"^_|\(.*\)$", "", repr(default)) or repr(default)
        )
        yield f"python {name}({place}: {parameter.name} = {shown})"


def python_surface():
    for name, value in public_objects():
        yield f"python {name}"
        if dataclasses.is_dataclass(value) and inspect.isclass(value):
            yield from (
                f"python {name}.{field.name}"
                for field in dataclasses.fields(value)
                if field.name[0] != "_"
            )
        only_returned = name in (
            "InputError",
            "Refinement",
            "Maximum",
            "Fit",
            "io.Paths",
            "plot.Math",
            "training.Variances",
        )
        if inspect.isclass(value) and not only_returned:
            is_tuple = issubclass(value, tuple)
            yield from arguments(name, value if is_tuple else value.__init__.__get__(object()))
        elif inspect.isfunction(value):
            yield from arguments(name, value)
        for member in MEMBERS.get(name, ()):
            yield f"python {name}.{member}"
            if callable(attribute := getattr(value, member)):
                yield from arguments(f"{name}.{member}", attribute)


def flags():
    for command in (name for name in app if not name.startswith("-")):
        for argument in app[command].assemble_argument_collection(
            default_parameter=app.default_parameter
        ):
            yield from (f"flag {command} {name}" for name in argument.names if name != "*")


def keys(prefix, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            yield from keys(f"{prefix}.{key}", item)


def json_surface(capsys):
    sweep = ["sweep", "--json", str(DATA / "formats" / "study_v1.toml")]
    for command in [*map(str.split, COMMANDS), sweep]:
        assert main(command) == 0
        yield from keys(f"json {command[0]}", json.loads(capsys.readouterr().out))


def test_nothing_is_removed_changed_or_added_by_accident(capsys):
    found = {*python_surface(), *flags(), *json_surface(capsys)}
    assert sorted(PINNED - found) == [], "released, and so must stay"
    assert sorted(found - PINNED) == [], "new: add to tests/data/public_surface.txt if it is meant"


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: ttdjax\.(\S+)", (ROOT / "docs" / "api.md").read_text()))
    assert listed == {name for name, _ in public_objects()}


def test_help_shows_short_signatures():
    assert str(inspect.signature(tj.System)).startswith("(n_antennas=256, n_ttd=16, t_max=3.2e-10,")
    for name, value in public_objects():
        if inspect.isfunction(value) or inspect.isclass(value):
            assert "numpy.number" not in pydoc.render_doc(value), name
