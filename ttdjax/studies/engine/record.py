"""The record of a run's settings, which tells whether a checkpoint belongs to the same run."""

import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr

import ttdjax
from ttdjax._runtime.batching import block_plan
from ttdjax._runtime.fingerprint import fingerprint
from ttdjax._runtime.tracing import trace
from ttdjax.errors import InputError, warn
from ttdjax.metrics.gain import array_gain
from ttdjax.model.hardware.network import circuit_of
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.studies.engine.plain_data import USERS, describe
from ttdjax.studies.engine.programs import Programs, distinct, ends_of
from ttdjax.studies.engine.study import Study

Configuration = dict[str, Any]

# These are the starts and steps of `Refine.thorough` in release 0.1 and since.
_THOROUGH = ((48, 1500), (128, 1000))
# These are its screening steps under constraints, in release 0.3 and since.
_SCREENING = (1000, 200)
_EFFORT = ("starts", "steps", "screening_steps", "early_stop", "large_steps", "nodes_per_lobe")


def versions() -> dict[str, str]:
    """Return the versions of the libraries behind a result."""
    return {x.__name__: x.__version__ for x in (ttdjax, jax, equinox, optax, np, xr)}


def configuration_of(study: Study, programs: list[Programs]) -> Configuration:
    """Return the settings as plain data, and a digest of what each function computes.

    Names are paired in lists, because their order matters. Digests can be compared only within
    one `environment`, and a function that calls the host has none.
    """
    settings = {field.name: getattr(study, field.name) for field in dataclasses.fields(study)}
    for name in ("over", "methods", "metrics"):
        settings[name] = list((settings[name] or {}).items())
    each = [own.fingerprints() for own in distinct(programs)]
    names = dict.fromkeys(name for own in each for name in own)
    joined = {name: fingerprint([own[name] for own in each if name in own]) for name in names}
    systems = [x for point in study.points for x in ends_of(point) if x is not None]
    systems += [x for point in study.points for x in (point.systems or {}).values()]
    return describe(settings) | {
        "precision": jnp.result_type(float).name,
        "traces": {name: None if x.opaque else x.digest for name, x in joined.items()},
        "devices": fingerprint([_devices_of(system) for system in systems]).digest,
        "environment": _environment(),
    }


def _devices_of(system: System) -> list[np.ndarray]:
    """Return the wiring's passes and ranges. Its fields would not show an edit of its code."""
    circuit = circuit_of(system)
    ranges = circuit.ranges(system.wiring, system.n_ttd, system.t_max)
    return [*([] if circuit.passes is None else [circuit.passes]), np.asarray(ranges, np.float32)]


def _environment() -> str:
    """Return a digest of everything outside the study that affects a trace."""
    # The gain's constants show a CPU that rounds differently.
    system = System(n_antennas=2, n_ttd=1, n_subcarriers=1)
    gain = trace("The gain", array_gain, system, Precoder(np.zeros((1, 2)), [0.0]), 0.0)
    return fingerprint(repr(versions()), _source(), block_plan(), gain.fingerprint).digest


@functools.cache
def _source() -> str:
    """Return a digest of this library's code, which may be edited without a new version."""
    files = sorted(Path(ttdjax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def settings_of(configuration: Configuration) -> Configuration:
    """Return the part that is the same on every machine, with only the names of the functions."""
    plain = ("system", "over", "n_samples", "targets", "seed", "rounding", "precision")
    return {key: configuration[key] for key in plain} | {
        "errors": configuration.get("errors"),
        "estimate": configuration.get("estimate") is not None,
        "receiver": _without_code(configuration.get("receiver")),
        "quantiles": configuration.get("quantiles") is not None,
        "keep_samples": configuration.get("keep_samples", False),
        "the methods' systems": _without_code(configuration.get("systems")),
        "sampler": configuration["sampler"] is not None,
        "methods": [name for name, _ in configuration["methods"]],
        "metrics": [name for name, _ in configuration["metrics"]],
    }


def resumed(saved: Configuration, now: Configuration) -> Configuration:
    """Return the configuration to resume with. `unverified` lists what may have changed."""
    before, after = settings_of(saved), settings_of(now)
    _refuse([key for key in after if before[key] != after[key]])
    if saved.get("devices", now["devices"]) != now["devices"]:
        _refuse(["the wiring's passes or ranges"])
    before, after = _as_released([_functions(saved), _functions(now)], "devices" not in saved)
    differing, unverified = [], []
    for name, digest in now["traces"].items():
        earlier = saved.get("traces", {}).get(name)
        if name not in before:  # Earlier versions did not score the objective; the results omit it.
            continue
        if digest is not None and digest == earlier:
            continue
        comparable = saved.get("environment") == now["environment"] and digest and earlier
        if comparable or _without_code(before[name]) != _without_code(after[name]):
            differing.append(name)
        elif "traces" in saved or _may_have_changed(after[name]):
            unverified.append(name)
    _refuse(differing)
    if unverified:
        warn(
            f"The checkpoint cannot show that {', '.join(unverified)} computed then what it "
            "computes now: it is from another version or machine, or the function calls the host. "
            "The run resumes, and its result notes this in the attribute 'unverified'. For a "
            "result from one source, delete the checkpoint."
        )
    unverified = sorted({*unverified, *saved.get("unverified", ())})
    return now | ({"unverified": unverified} if unverified else {})


def _refuse(differing: list[str]) -> None:
    if differing:
        raise InputError(
            f"This checkpoint is of another run: it differs in {', '.join(differing)}. "
            "Repeat that run's settings, choose another place, or delete it."
        )


def _functions(configuration: Configuration) -> dict[str, Any]:
    return (
        {"the sampler": configuration["sampler"], "the estimate": configuration.get("estimate")}
        | {f"the method {name!r}": x for name, x in configuration["methods"]}
        | {f"the metric {name!r}": x for name, x in configuration["metrics"]}
        | ({"the metric 'objective'": x} if (x := configuration.get("objective")) else {})
    )


def _as_released(described: Any, up_to_0_2: bool) -> Any:
    """Name the settings of `Refine.thorough` that earlier releases recorded in other ways."""
    if isinstance(described, list):
        return [_as_released(x, up_to_0_2) for x in described]
    if not isinstance(described, dict):
        return described
    if (described.get("starts"), described.get("steps")) in _THOROUGH:
        if up_to_0_2:
            described = described | dict.fromkeys(_EFFORT, "thorough")
        elif described.get("constraints") and described.get("screening_steps") in _SCREENING:
            described = described | {"screening_steps": "thorough"}
    return {key: _as_released(x, up_to_0_2) for key, x in described.items()}


def _may_have_changed(described: Any) -> bool:
    """Tell whether a function may differ from a version 1 checkpoint, which has no traces."""
    if isinstance(described, dict):
        marked = described.get("by") == USERS or described.get("type") in ("Refine", "Precoder")
        return marked or _may_have_changed(list(described.values()))
    return isinstance(described, list) and any(map(_may_have_changed, described))


def _without_code(described: Any) -> Any:
    """Replace each user function by one marker. Version 1 stored a digest of its source."""
    if isinstance(described, list):
        return list(map(_without_code, described))
    if not isinstance(described, dict):
        return described
    if "function" in described and ("sha256" in described or described.get("by") == USERS):
        return USERS
    return {key: _without_code(x) for key, x in described.items()}
