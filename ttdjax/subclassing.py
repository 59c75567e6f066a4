"""Helpers that let a built-in class respect what a subclass changes."""

import copy
from typing import TypeVar

Module = TypeVar("Module")


def redefines(instance: object, *names: str, after: str) -> bool:
    """Tell whether one of `names` comes from a subclass of the class that defines `after`."""
    for kind in type(instance).__mro__:
        if after in vars(kind):
            return False
        if not vars(kind).keys().isdisjoint(names):
            return True
    return False


def replaced(module: Module, /, **fields: object) -> Module:
    """Return a changed copy without calling `__init__`, which a subclass may have changed."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed
