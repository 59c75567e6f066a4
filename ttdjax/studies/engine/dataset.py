"""The conversion of tallies (running totals) to a labelled xarray Dataset."""

import json
from typing import Any

import jax
import numpy as np
import xarray as xr

from ttdjax.methods.design import FAULTS
from ttdjax.model.hardware.wiring import Wiring, name_of
from ttdjax.numerics import band
from ttdjax.printing import shown
from ttdjax.studies.engine.distributions import (
    Variables,
    event_variables,
    levels_of,
    quantile_variables,
)
from ttdjax.studies.engine.plain_data import describe
from ttdjax.studies.engine.record import versions
from ttdjax.studies.engine.study import RECEIVERS, Study
from ttdjax.studies.engine.tally import (
    ANGLE_BINS,
    GAIN_LEVELS,
    LEVEL_RATIO,
    Tally,
    count,
    has_values,
    moments,
    n_done,
)
from ttdjax.studies.metric import Metric

FORMAT = "ttdjax results"
FORMAT_VERSION = 1

_LABELS = {
    "mean_gain": ("Mean array gain", ""),
    "min_gain": ("Worst-subcarrier gain", ""),
    "gain_cdf": ("Share of subcarriers at or below", ""),
    "gain_by_angle": ("Mean array gain", ""),
    "design_time": ("Design time for one target", "s"),
    "compile_time": ("Compile time", "s"),
    "objective": ("Objective", ""),
    "gain_by_frequency": ("Array gain", ""),
    "frequency": ("Frequency", "Hz"),
    "target": ("Target", ""),
    "gain": ("Array gain", ""),
    "aod": ("Angle of departure", "deg"),
    "n_antennas": ("Antennas", ""),
    "n_ttd": ("TTDs", ""),
    "t_max": ("Delay range", "s"),
    "carrier": ("Carrier", "Hz"),
    "bandwidth": ("Bandwidth", "Hz"),
    "n_subcarriers": ("Subcarriers", ""),
    "phase_bits": ("Phase bits", ""),
    "wiring": ("Wiring", ""),
    "device_db": ("Loss of each device", "dB"),
    "db_per_ns": ("Loss with delay", "dB/ns"),
    "delay_step": ("Delay step", "s"),
    "array": ("Array", ""),
    "spacing": ("Spacing", "wavelengths"),
    "phase_std": ("Error of each phase", "rad"),
    "delay_std": ("Error of each delay", "s"),
    "angle_std": ("Error of the angle", "rad"),
    "estimate": ("Estimate", ""),
    "snr": ("SNR", ""),
    "snr_db": ("SNR", "dB"),
    "n_pilots": ("Pilots", ""),
    "probability": ("Share of samples", ""),
}


def to_dataset(
    study: Study, configuration: dict[str, Any], tallies: list[Tally], events: list[str]
) -> xr.Dataset:
    """Return the results of all points. The metrics named in `events` are booleans."""
    metrics = list(study.metrics or ("mean_gain", "min_gain"))
    # A checkpoint may have been started without the objective.
    if study.objective is not None and all(
        found.get("values/objective/n") == found.get(f"values/{metrics[0]}/n") for found in tallies
    ):
        metrics.append("objective")
    labelled = {k: x for k, x in (study.metrics or {}).items() if isinstance(x, Metric)}
    axes = {name: x.axis for name, x in labelled.items() if x.axis is not None}
    levels = {name: levels_of(tallies, name) for name in metrics if study.quantiles}
    entries = {name: axes[name][0] if name in axes else f"{name}_index" for name in metrics}
    used = (np.nonzero(x.get("sum/histogram_above", np.zeros(1)))[-1] for x in tallies)
    n_above = max(int(columns.max(initial=-1)) + 1 for columns in used)
    points = [_variables(study, found, entries, levels, events, n_above) for found in tallies]
    shape = tuple(map(len, study.over.values()))
    variables = {}
    for name, (dims, example) in max(points, key=len).items():
        # A point at which every sample failed has no statistics.
        missing = np.full(example.shape, np.nan)
        arrays = [point[name][1] if name in point else missing for point in points]
        stacked = _padded_stack(arrays).reshape(*shape, *_widest(arrays))
        variables[name] = (*study.over, *dims), stacked

    coordinates: dict[str, Any] = {name: _coordinate(values) for name, values in study.over.items()}
    coordinates |= {"design": list(study.methods), "baseline": list(study.methods)}
    coordinates |= {name: list(values) for name, values in axes.values()}
    coordinates |= {f"{name}_level": values for name, values in levels.items()}
    if study.quantiles:
        coordinates["probability"] = list(study.quantiles)
    if "gain_cdf" in variables and study.metrics is None:
        even, above = np.arange(GAIN_LEVELS + 1) / GAIN_LEVELS, np.arange(1, n_above + 1)
        coordinates["gain"] = np.append(even, LEVEL_RATIO**above) * study.highest_gain
    if "gain_by_angle" in variables and study.metrics is None:
        coordinates["aod"] = (np.arange(ANGLE_BINS) + 0.5) * 180 / ANGLE_BINS - 90
    if "failed" in tallies[0] and not study.over:
        coordinates["failed_sample"] = failed = tallies[0]["failed"]
        # A checkpoint of an earlier release lists none, and a long list is cut.
        if len(failed) + tallies[0][f"values/{metrics[0]}/n"] != study.n_samples:
            del coordinates["failed_sample"]
    if tallies[0].get("sum/n_each") == study.n_samples:
        variables |= _by_target(tallies[0], metrics)
        offsets = band.subcarriers(study.system.n_subcarriers) * float(study.system.bandwidth)
        coordinates |= {
            "target": np.arange(study.n_samples),
            "frequency": float(study.system.carrier) + offsets,
        }
    dataset = xr.Dataset(variables, coordinates, _provenance(study, configuration))
    _label(dataset, metrics, labelled)
    return dataset


def _label(dataset: xr.Dataset, metrics: list[str], labelled: dict[str, Metric]) -> None:
    users = set(metrics) - {"mean_gain", "min_gain", "gain", "objective"}
    for name, variable in dataset.variables.items():
        if name not in users and (own := str(name).removeprefix(RECEIVERS)) in _LABELS:
            long_name, units = _LABELS[own]
            long_name += " of the receiver" * (own != name)
            variable.attrs = {"long_name": long_name} | ({"units": units} if units else {})
    for name, metric in labelled.items():
        dataset[name].attrs |= {"units": metric.units} if metric.units else {}
        dataset[name].attrs |= {"scale": "log"} if metric.log else {}
    for name in metrics:
        if f"{name}_level" in dataset.coords:
            attributes = {"long_name": name} | dataset[name].attrs
            dataset[f"{name}_level"].attrs = dataset[f"{name}_quantile"].attrs = attributes
            dataset[f"{name}_cdf"].attrs = {"long_name": "Share of samples at or below"}


def _variables(
    study: Study,
    found: Tally,
    entries: dict[str, str],
    levels: dict[str, np.ndarray],
    events: list[str],
    n_above: int,
) -> Variables:
    """Return the variables of one sweep point. `entries` names each vector metric's dimension."""
    by_method = ("design",)
    variables: dict[str, Any] = {
        "design_time": (by_method, found["sum/design_time"] / n_done(found)),
        "compile_time": (by_method, found["sum/compile_time"]),
    } | {f"n_{fault}": (by_method, count(found, fault)) for fault in FAULTS}
    if not has_values(found):
        return variables
    for metric, entry in entries.items():
        values = moments(found, f"values/{metric}")
        differences = moments(found, f"differences/{metric}")
        own = (entry,) * (values.mean.ndim - 1)
        single, paired = ("design", *own), ("design", "baseline", *own)
        variables |= {
            metric: (single, values.mean),
            f"{metric}_ci": (single, values.confidence),
            f"{metric}_std": (single, values.std),
            f"{metric}_lowest": (single, values.lowest),
            f"{metric}_highest": (single, values.highest),
            f"{metric}_difference": (paired, differences.mean),
            f"{metric}_difference_ci": (paired, differences.confidence),
        }
        if metric in events:
            more = event_variables(found, metric, single, paired)
            variables |= {name: x for name, x in more.items() if name not in entries}
        if study.quantiles:
            variables |= quantile_variables(found, metric, single, study.quantiles, levels[metric])
        if study.keep_samples:
            variables[f"{metric}_by_sample"] = (
                ("design", "sample", *own),
                found[f"samples/{metric}"],
            )
    if "sum/histogram" in found:
        above = found.get("sum/histogram_above", np.zeros((len(study.methods), n_above), int))
        below = np.cumsum(np.hstack([found["sum/histogram"], above[:, :n_above]]), axis=1)
        variables["gain_cdf"] = (("design", "gain"), below / below[:, -1:])
    if "sum/angle_counts" in found:
        counts = found["sum/angle_counts"]
        gains = found["sum/angle_gains"] / np.where(counts, counts, np.nan)
        places = np.arange(ANGLE_BINS) + found.get("sum/angle_offsets", 0) / np.maximum(counts, 1)
        variables |= {
            "gain_by_angle": (("design", "aod"), gains),
            "targets_by_angle": (("aod",), counts),
            "mean_aod": (("aod",), (places + 0.5) * 180 / ANGLE_BINS - 90),
        }
    return variables


def _by_target(found: Tally, metrics: list[str]) -> Variables:
    axes = dict.fromkeys(metrics, ()) | {"phases": ("ttd", "element"), "delays": ("ttd",)}
    each = {f"{name}_by_target": (dims, found[f"sum/each/{name}"]) for name, dims in axes.items()}
    each["gain_by_frequency"] = (("frequency",), found["sum/each/gain"])
    return {name: (("design", "target", *dims), values) for name, (dims, values) in each.items()}


def _widest(arrays: list[np.ndarray]) -> tuple[int, ...]:
    return tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))


def _padded_stack(arrays: list[np.ndarray]) -> np.ndarray:
    """Stack a metric's arrays, padding short ones with NaN, as in a sweep over `n_subcarriers`."""
    widest = _widest(arrays)
    gaps = [[(0, n) for n in np.subtract(widest, a.shape)] for a in arrays]
    pad = lambda a, gap: np.pad(a, gap, constant_values=np.nan) if np.any(gap) else a  # noqa: E731
    return np.stack(list(map(pad, arrays, gaps)))


def _coordinate(values: list[Any]) -> list[Any]:
    """Return a swept coordinate: numbers, with 0 for continuous hardware, or else descriptions."""
    if all(isinstance(value, str) for value in values):
        return values
    if all(isinstance(value, Wiring) for value in values):
        names = list(map(name_of, values))
        return names if len(set(names)) == len(names) else list(map(shown, values))
    described = [0 if value is None else describe(value) for value in values]
    if all(isinstance(value, int | float) for value in described):
        return described
    return [json.dumps(value) for value in described]


def _provenance(study: Study, configuration: dict[str, Any]) -> dict[str, Any]:
    unverified = ", ".join(configuration.get("unverified", ()))
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "n_targets": study.n_samples,
        "seed": study.seed,
        "configuration": json.dumps(configuration),
        "versions": json.dumps(versions()),
        "devices": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
    } | ({"unverified": unverified} if unverified else {})
