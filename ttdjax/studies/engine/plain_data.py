"""The conversion of any setting to plain JSON data, for the record of a run."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ttdjax._runtime.fingerprint import without_keys
from ttdjax.model.hardware.wiring import Parallel

USERS = "user"

_LONGEST_LISTED = 16
# A new release of these libraries may change their code without changing what a setting means.
_KNOWN_BY_NAME = ("ttdjax", "optax", "jax", "jaxlib", "equinox", "numpy", "scipy")


def describe(value: Any, enclosing: tuple[int, ...] = ()) -> Any:
    """Return JSON data. Long arrays become digests; a user's function is only named, and marked."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if id(value) in enclosing:
        return "recursive"
    inner = functools.partial(describe, enclosing=(*enclosing, id(value)))
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        return _array(value)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, functools.partial):
        return {"function": inner(value.func), "arguments": inner([value.args, value.keywords])}
    if inspect.ismethod(value):
        return {"function": inner(value.__func__), "of": inner(value.__self__)}
    if inspect.ismodule(value) or inspect.isclass(value):
        return value.__name__
    if inspect.isfunction(function := inspect.unwrap(value)):
        is_ours = _is_known(function)
        settings = inspect.getclosurevars(function).nonlocals if is_ours else {"by": USERS}
        return {"function": function.__name__} | inner(settings)
    state = {}
    if dataclasses.is_dataclass(value):
        # Empty fields and the usual wiring are not listed, so a later release can add one.
        # A field marked `compare=False` changes no result, and is not listed either.
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        fields = ((name, getattr(value, name)) for name in names)
        state = {name: item for name, item in fields if item is not None and not _is_usual(item)}
    elif callable(value) and not _is_known(type(value)):
        state = getattr(value, "__dict__", {})
    if callable(value) and not _is_known(type(value)):
        state = state | {"__call__": inspect.getattr_static(value, "__call__")}
    return {"type": type(value).__name__.lstrip("_")} | inner(state)


def _is_usual(item: object) -> bool:
    is_parallel = isinstance(item, Parallel) and item == Parallel()
    return not item if isinstance(item, tuple) else is_parallel


def _array(value: Any) -> Any:
    array = np.asarray(without_keys(value))
    if array.dtype.kind == "O":
        return [describe(item) for item in array.ravel()]
    if array.size <= _LONGEST_LISTED and array.dtype.kind in "biuf" and np.isfinite(array).all():
        return array.tolist()
    return {"shape": list(array.shape), "sha256": _digest(array.tobytes())}


def _is_known(code: Any) -> bool:
    return (code.__module__ or "").partition(".")[0] in _KNOWN_BY_NAME


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
