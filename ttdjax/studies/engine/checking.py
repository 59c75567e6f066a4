"""Checks and defaults for the arguments of `sweep`."""

import math
from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import jax
import numpy as np

from ttdjax.checks import as_count, as_finite, require
from ttdjax.errors import InputError, require_choice
from ttdjax.methods.method import as_method
from ttdjax.methods.rounding import ROUNDINGS
from ttdjax.model.channels.receiver import require_same_band, split_receiver
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import AnyTarget, as_target, batch_shape, flattened
from ttdjax.objectives.base import as_objective
from ttdjax.studies.engine.plain_data import describe
from ttdjax.studies.engine.study import DEFAULT_SAMPLES, Study, errors_of
from ttdjax.studies.metric import Metric, MetricFunction, is_plain_name
from ttdjax.studies.sampling import MOST_SAMPLES, Sampler, uniform_aod

_MOST_POINTS = 100_000
_SUFFIXES = ("ci", "std", "lowest", "highest", "difference", "difference_ci", "index")
_OF_QUANTILES = ("quantile", "quantile_error", "cdf", "level")


class Scoring(NamedTuple):
    """The arguments that say what a study reports, before they are checked."""

    metrics: Any = None
    objective: Any = None
    quantiles: Any = None
    keep_samples: bool = False


class Conditions(NamedTuple):
    """The arguments that set the conditions for the methods, before they are checked."""

    rounding: str = "compensated"
    phase_std: Any = 0.0
    delay_std: Any = 0.0
    estimate: Any = None
    receiver: Any = None


def checked_study(
    system: System,
    over: Any,
    methods: Any,
    draws: tuple[Any, Any, Any, Any],
    scoring: Scoring,
    conditions: Conditions,
) -> Study:
    """Return the study. `draws` holds `n_samples`, the sampler, the targets and the seed."""
    metrics, objective, quantiles, keep_samples = scoring
    rounding, phase_std, delay_std, estimate, receiver = conditions
    check_system(system)
    require_choice("rounding", rounding, ROUNDINGS)
    source, seed = _source(*draws[:3]), draws[3]
    if as_count("seed", seed, least=0) >= 2**32:
        raise InputError(f"seed = {seed} must be below 2**32.")
    methods = _named("methods", methods, "{'closed_form': ttdjax.ClosedForm()}")
    systems = {}
    for name, method in methods.items():
        if isinstance(method, tuple | list) and len(method) == 2 and isinstance(method[0], System):
            systems[name], methods[name] = method
            require_same_band(system, method[0], f"The system of {name!r}", "the study")
        as_method(methods[name], f"methods[{name!r}]")

    over = _named("over", over, "{'n_ttd': [8, 16]}") if over else {}
    errors = {"phase_std": phase_std, "delay_std": delay_std}
    listed = {name: x for name, x in errors.items() if np.ndim(x)}
    estimate = _estimate(estimate, over)
    axes = _axes({"estimate": list(estimate)} if isinstance(estimate, dict) else {}, over, listed)
    drawn = errors_of(**errors | dict.fromkeys(listed, 0.0))
    if receiver is not None:
        pair = split_receiver(system, receiver, "method")
        receiver = receiver if isinstance(receiver, System) else pair
    if quantiles is not None:
        quantiles = np.unique(as_finite("quantiles", quantiles))
        require(
            "quantiles", quantiles, lambda q: (q >= 0) & (q <= 1), "must be from 0 to 1. 5% is 0.05"
        )
        quantiles = tuple(quantiles.tolist()) or None
    if objective is not None:
        as_objective(objective)
    if metrics is not None:
        taken = [*axes, *["objective"] * (objective is not None)]
        taken += ["probability"] * bool(quantiles) + ["sample"] * bool(keep_samples)
        suffixes = (
            *_SUFFIXES,
            *_OF_QUANTILES * bool(quantiles),
            *["by_sample"] * bool(keep_samples),
        )
        metrics = _metrics(metrics, taken, suffixes)
    rest = (metrics, int(seed), rounding, objective, drawn, estimate, receiver)
    return Study(
        system, axes, methods, *source, *rest, quantiles, bool(keep_samples), systems or None
    )


def _source(
    n_samples: Any, sampler: Any, targets: Any
) -> tuple[int, Sampler | None, AnyTarget | None]:
    if targets is None:
        n_samples = as_count("n_samples", DEFAULT_SAMPLES if n_samples is None else n_samples)
        sampler = uniform_aod if sampler is None else sampler
        if not callable(sampler):
            raise InputError(
                "sampler must be a function (key, system) -> target. Fixed ones go in targets."
            )
    elif sampler is not None or n_samples is not None:
        raise InputError(
            "targets are used as they are. Leave out sampler and n_samples. For several draws of "
            "the hardware's errors, repeat each target."
        )
    else:
        targets = flattened(as_target(targets))
        n_samples = batch_shape(targets)[0]
    if not 0 < n_samples <= MOST_SAMPLES:
        raise InputError(f"A run takes 1 to {MOST_SAMPLES:,} targets, not {n_samples:,}.")
    return n_samples, sampler, targets


def _estimate(estimate: Any, over: dict[str, Any]) -> Any:
    example = "{'exact': None, 'noisy': ttdjax.studies.AngleError(0.01)}"
    if "estimate" in over:
        raise InputError(f"To compare estimates, give them names: estimate={example}.")
    estimate = _named("estimate", estimate, example) if isinstance(estimate, Mapping) else estimate
    for own in estimate.values() if isinstance(estimate, dict) else [estimate]:
        if own is not None and (isinstance(own, type) or not callable(own)):
            raise InputError(
                f"estimate = {own!r:.60} must be a function (key, system, target) -> target, such "
                "as ttdjax.studies.AngleError(0.01)."
            )
    return estimate


def _metrics(
    metrics: Any, taken: list[str], suffixes: tuple[str, ...]
) -> dict[str, MetricFunction]:
    metrics = _named("metrics", metrics, "{'min_gain': ttdjax.objectives.min_gain}")
    used = {"design", "baseline", "design_time", "compile_time", "n_failed", *taken}
    used |= {f"{name}_{suffix}" for name in metrics for suffix in suffixes}
    axes: dict[str, object] = {}
    for name, metric in metrics.items():
        if name in used:
            raise InputError(f"The results use the name {name!r} already. Rename that metric.")
        if not callable(metric) or not is_plain_name(name):
            raise InputError(
                f"metrics[{name!r}] must be a function (system, precoder, target), and its "
                "name up to 40 letters, digits and underscores, as NetCDF and MATLAB need."
            )
        if isinstance(metric, Metric) and metric.axis is not None:
            axis, values = metric.axis
            if axis in {*used, *metrics} or axes.setdefault(axis, values) != values:
                raise InputError(f"The results use the name {axis!r} already. Rename that axis.")
    return metrics


def _named(what: str, items: Any, example: str) -> dict[str, Any]:
    if not isinstance(items, Mapping) or not items or not all(isinstance(k, str) for k in items):
        raise InputError(f"{what} must be a dict with names as keys, such as {example}.")
    return dict(items)


def _axes(
    estimates: dict[str, Any], over: dict[str, Any], errors: dict[str, Any]
) -> dict[str, list[Any]]:
    for name in over.keys() & errors.keys():
        raise InputError(f"{name} is a list both in over and as an argument. Keep one.")
    over = estimates | over | errors
    lists = (x for x in over.values() if isinstance(x, Sized) and getattr(x, "ndim", 1))
    if (n_points := math.prod(map(len, lists))) > _MOST_POINTS:
        raise InputError(
            f"The sweep has {n_points:,} points, and the limit is {_MOST_POINTS:,}. Use coarser "
            "steps, or jax.vmap over the continuous fields."
        )
    return {name: _axis(name, values) for name, values in over.items()}


def _axis(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or np.ndim(values) != 1 or not len(values):
        raise InputError(f"The sweep over {name} needs a list of values, not {values!r:.60}.")
    is_array = isinstance(values, np.ndarray | jax.Array)
    values = np.asarray(values).tolist() if is_array else list(values)
    if len({repr(describe(value)) for value in values}) < len(values):
        raise InputError(f"The sweep over {name} repeats a value. List each once.")
    return values
