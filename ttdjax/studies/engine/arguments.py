"""The look-up of a swept name among the fields and the parameters of a study's parts."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx

from ttdjax.model.system import System
from ttdjax.model.targets.base import Target
from ttdjax.subclassing import replaced

Part = TypeVar("Part")

# A study passes these arguments itself, so they cannot be swept.
_PASSED = ("key", "system", "precoder", "target", "estimate", "receiver")


def with_argument(part: Part, name: str, value: object) -> Part:
    """Set every field and parameter called `name`, at any depth. If none is, return `part`."""
    return _changed(part, lambda own: value if own == name else _KEPT)


def argument_names(part: object) -> list[str]:
    """List the names that `with_argument` would find."""
    names: list[str] = []
    _changed(part, lambda own: names.append(own) or _KEPT)
    return names


def requires(function: Callable[..., Any], name: str) -> bool:
    """Tell whether the function has a parameter of this name without a default."""
    parameter = _parameters(function).get(name)
    return parameter is not None and parameter.default is parameter.empty


_KEPT = object()


def _changed(part: Any, value_for: Callable[[str], object]) -> Any:
    if isinstance(part, dict):
        items = _changed(values := tuple(part.values()), value_for)
        return part if items is values else dict(zip(part, items, strict=True))
    if type(part) in (list, tuple):
        items = [_changed(item, value_for) for item in part]
        return part if all(map(operator.is_, items, part)) else type(part)(items)
    if isinstance(part, System | Target | type):
        return part
    if dataclasses.is_dataclass(part) and not isinstance(part, eqx.Partial):
        return _with_fields(part, value_for)
    if not callable(part):
        return part
    if isinstance(part, functools.partial):
        given = part.args, part.keywords
        if (inner := _changed(given, value_for)) is not given:
            part = functools.partial(part.func, *inner[0], **inner[1])
    own = {
        name: x
        for name in _parameters(part)
        if name not in _PASSED and (x := value_for(name)) is not _KEPT
    }
    return functools.partial(part, **own) if own else part


def _with_fields(module: Any, value_for: Callable[[str], object]) -> Any:
    fields = {x.name: getattr(module, x.name) for x in dataclasses.fields(module) if x.init}
    own = {name: x for name in fields if (x := value_for(name)) is not _KEPT}
    if (inner := _changed(fields, value_for)) is not fields:
        module = replaced(module, **inner)
    if not own:
        return module
    # The module's `__init__` checks the value, provided that its parameters are the fields.
    takes_fields = fields.keys() == _parameters(type(module)).keys()
    return dataclasses.replace(module, **own) if takes_fields else replaced(module, **own)


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the function's parameters that can be set by keyword."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    return {
        k: x for k, x in parameters.items() if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
    }
