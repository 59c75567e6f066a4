"""Lazy loading of the public names, with signatures that `help` can show."""

import inspect
import sys
from collections.abc import Callable

import lazy_loader


def attach(
    package: str, file: str
) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """Return the `__getattr__`, `__dir__` and `__all__` of a package, from its stub file."""
    load, names, public = lazy_loader.attach_stub(package, file)

    def get(name: str) -> object:
        setattr(sys.modules[package], name, value := load(name))
        return _with_short_signatures(value)

    return get, names, public


def shorten_signatures(module: str) -> None:
    """Give short signatures to the public names of a module that imports them itself."""
    for name in sys.modules[module].__all__:
        _with_short_signatures(getattr(sys.modules[module], name))


def _with_short_signatures(value: object) -> object:
    """Hide the annotations from `inspect.signature`, which would write out every union in them.

    They stay in `__annotations__` and in the source, where type checkers and editors read them.
    """
    if inspect.isclass(value):
        ours = (kind for kind in value.__mro__ if kind.__module__.startswith("ttdjax."))
        for member in (getattr(kind, name, None) for kind in ours for name in vars(kind)):
            _shorten(getattr(member, "__func__", member))
    else:
        _shorten(value)
    return value


def _shorten(function: object) -> None:
    if inspect.isfunction(function):
        whole, empty = inspect.signature(function), inspect.Parameter.empty
        parameters = [x.replace(annotation=empty) for x in whole.parameters.values()]
        vars(function)["__signature__"] = whole.replace(
            parameters=parameters, return_annotation=empty
        )
