"""These helpers stage a function as a jaxpr, and walk the programs nested in one."""

import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import PyTree

Result = TypeVar("Result")


def is_traced(*trees: PyTree) -> bool:
    """Tell whether any leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def stage(function: Callable[..., Any], *examples: PyTree) -> tuple[Jaxpr, list[Any], Any]:
    """Return the program for arguments like `examples`, its constants and its result's shapes."""
    # A new lambda, because JAX would answer for a function that it has seen from its cache.
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
    return closed.jaxpr, list(closed.consts), shapes


def evaluate(jaxpr: Jaxpr, constants: list[Any], shapes: PyTree, inputs: list[Any]) -> PyTree:
    """Run what `stage` returned on the leaves of some arguments."""
    results = jax.core.eval_jaxpr(jaxpr, constants, *inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def one_of(tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    """Return the shapes and types of one item of a batch."""

    def item(leaf: Any) -> jax.ShapeDtypeStruct:
        typed = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(typed.shape[len(batch) :], typed.dtype)

    return jax.tree.map(item, tree)


def nested(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """Yield the bodies and branches of an equation."""
    for parameter in equation.params.values():
        for part in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(part, ClosedJaxpr):
                yield part.jaxpr
            elif isinstance(part, Jaxpr):
                yield part


def once_per_jaxpr(function: Callable[[Jaxpr], Result]) -> Callable[[Jaxpr], Result]:
    """Remember a result for as long as its jaxpr lives. Jitted functions reuse theirs."""
    known: weakref.WeakKeyDictionary[Jaxpr, Result] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(jaxpr: Jaxpr) -> Result:
        if jaxpr not in known:
            known[jaxpr] = function(jaxpr)
        return known[jaxpr]

    return remembered
