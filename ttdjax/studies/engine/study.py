"""A study holds everything that decides the result of a run."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sized
from typing import Any

import jax
import numpy as np

from ttdjax.checks import as_count
from ttdjax.errors import InputError, require_choice
from ttdjax.methods.method import as_method
from ttdjax.methods.rounding import ROUNDINGS
from ttdjax.metrics.highest import highest_gain
from ttdjax.model.devices import checked_errors
from ttdjax.model.losses import Losses
from ttdjax.model.parts import PARTS
from ttdjax.model.system import System, check_system
from ttdjax.model.targets import AnyTarget, as_target, batch_shape, flattened
from ttdjax.objectives.base import as_objective, require_scalar
from ttdjax.studies.engine.plain_data import describe
from ttdjax.studies.sampling import MOST_SAMPLES, Sampler, uniform_aod

Metric = Callable[..., Any]

DEFAULT_SAMPLES = 1000
_LOSSES = ("device_db", "db_per_ns")
_MOST_POINTS = 100_000
_SUFFIXES = ("ci", "std", "lowest", "highest", "difference", "difference_ci", "index")


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """These are the checked arguments of `sweep`. Exactly one of `sampler` and `targets` is set."""

    system: System
    over: dict[str, list[Any]]
    methods: dict[str, Any]
    n_samples: int
    sampler: Sampler | None
    targets: AnyTarget | None
    metrics: dict[str, Metric] | None
    seed: int
    rounding: str
    objective: Metric | None
    errors: tuple[float, float] | None

    @property
    def scores(self) -> dict[str, Metric]:
        """These are the metrics and the objective."""
        objective = {} if self.objective is None else {"objective": self._objective_value}
        return (self.metrics or {}) | objective

    @functools.cached_property
    def highest_gain(self) -> float:
        """This is where the gain's histogram ends, at every point of the sweep."""
        is_real = any(name in self.over or getattr(self.system, name) for name in PARTS)
        return max(map(highest_gain, self.systems())) if is_real and not self.metrics else 1.0

    def _objective_value(self, *arguments: Any) -> Any:
        return require_scalar(as_objective(self.objective).score(*arguments))

    def systems(self) -> list[System]:
        """Return the system at each point of the sweep; the last axis runs fastest."""
        systems = [
            system_at(self.system, dict(zip(self.over, point, strict=True)))
            for point in itertools.product(*self.over.values())
        ]
        for system in systems:
            check_system(system)
        return systems


def system_at(system: System, point: dict[str, Any]) -> System:
    """Return the system with some of its fields changed, or of its losses'."""
    fields = {name: x for name, x in point.items() if name not in _LOSSES}
    if changes := {name: x for name, x in point.items() if name in _LOSSES}:
        losses = fields.get("losses", system.losses) or Losses()
        fields["losses"] = dataclasses.replace(losses, **changes)
    return system.replace(**fields)


def checked_study(
    system: System,
    over: Any,
    methods: Any,
    n_samples: Any,
    sampler: Any,
    targets: Any,
    metrics: Any,
    seed: Any,
    rounding: str,
    objective: Any = None,
    errors: tuple[Any, Any] = (0.0, 0.0),
) -> Study:
    """Check the arguments of `sweep` and fill in its defaults."""
    check_system(system)
    require_choice("rounding", rounding, ROUNDINGS)
    if targets is None:
        n_samples = as_count("n_samples", DEFAULT_SAMPLES if n_samples is None else n_samples)
        sampler = uniform_aod if sampler is None else sampler
        if not callable(sampler):
            raise InputError(
                "sampler must be a function (key, system) -> target. Fixed ones go in targets."
            )
    elif sampler is not None or n_samples is not None:
        raise InputError("targets are used as they are. Leave out sampler and n_samples.")
    else:
        targets = flattened(as_target(targets))
        n_samples = batch_shape(targets)[0]
    if not 0 < n_samples <= MOST_SAMPLES:
        raise InputError(f"A run takes 1 to {MOST_SAMPLES:,} targets, not {n_samples:,}.")
    if as_count("seed", seed, least=0) >= 2**32:
        raise InputError(f"seed = {seed} must be below 2**32.")

    methods = _named("methods", methods, "{'closed_form': ttdjax.ClosedForm()}")
    for name, method in methods.items():
        as_method(method, f"methods[{name!r}]")
    over = _named("over", over, "{'n_ttd': [8, 16]}") if over else {}
    lists = (x for x in over.values() if isinstance(x, Sized) and getattr(x, "ndim", 1))
    n_points = math.prod(map(len, lists))
    if n_points > _MOST_POINTS:
        raise InputError(
            f"The sweep has {n_points:,} points, and the limit is {_MOST_POINTS:,}. Use coarser "
            "steps, or jax.vmap over the continuous fields."
        )
    axes = {name: _axis(name, values) for name, values in over.items()}
    if metrics is not None:
        taken = {"design", "baseline", "design_time", "compile_time", "n_failed", *axes}
        metrics = _named("metrics", metrics, "{'min_gain': ttdjax.objectives.min_gain}")
        taken |= {f"{name}_{suffix}" for name in metrics for suffix in _SUFFIXES}
        for name, metric in metrics.items():
            if name in taken:
                raise InputError(f"The results use the name {name!r} already. Rename that metric.")
            if not callable(metric) or not re.fullmatch(r"[A-Za-z]\w{0,39}", name, re.ASCII):
                raise InputError(
                    f"metrics[{name!r}] must be a function (system, precoder, target), and its "
                    "name up to 40 letters, digits and underscores, as NetCDF and MATLAB need."
                )
    if objective is not None:
        as_objective(objective)
        if "objective" in (metrics or ()):
            raise InputError("The results use the name 'objective' already. Rename that metric.")
    phase_std, delay_std = map(float, checked_errors(*errors))
    drawn = (phase_std, delay_std) if phase_std or delay_std else None
    settings = (metrics, int(seed), rounding, objective, drawn)
    return Study(system, axes, methods, n_samples, sampler, targets, *settings)


def _named(what: str, items: Any, example: str) -> dict[str, Any]:
    if not isinstance(items, Mapping) or not items or not all(isinstance(k, str) for k in items):
        raise InputError(f"{what} must be a dict with names as keys, such as {example}.")
    return dict(items)


def _axis(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or np.ndim(values) != 1 or not len(values):
        raise InputError(f"The sweep over {name} needs a list of values, not {values!r:.60}.")
    is_array = isinstance(values, np.ndarray | jax.Array)
    values = np.asarray(values).tolist() if is_array else list(values)
    if len({repr(describe(value)) for value in values}) < len(values):
        raise InputError(f"The sweep over {name} repeats a value. List each once.")
    return values
