"""Helpers that stage a function as a jaxpr, and walk the programs nested in a jaxpr."""

import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jaxtyping import PyTree

from ttdjax.numerics.loops import varying, varying_axes

Result = TypeVar("Result")


def is_traced(*trees: PyTree) -> bool:
    """Tell whether any leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def stage(function: Callable[..., Any], *examples: PyTree) -> tuple[Jaxpr, list[Any], Any]:
    """Return the program for arguments like `examples`, its constants and its result's shapes."""
    # A new lambda, because JAX would answer for a function that it has seen from its cache.
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
    return closed.jaxpr, list(closed.consts), shapes


def stage_varying(function: Callable[..., Any], *examples: PyTree) -> tuple[Jaxpr, list[Any], Any]:
    """Call `stage`. In `shard_map`, arguments vary along every axis that any input varies along."""
    staged = stage(function, *_varying_types(examples, axes := varying_axes(examples)))
    more = varying_axes(staged[1]) - axes
    return stage_varying(function, *_varying_types(examples, axes | more)) if more else staged


def evaluate(jaxpr: Jaxpr, constants: list[Any], shapes: PyTree, inputs: list[Any]) -> PyTree:
    """Run what `stage` returned on the leaves of some arguments."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        pairs = zip(inputs, jaxpr.invars, strict=True)
        inputs = [varying(x, varying_axes(type_of(variable))) for x, variable in pairs]
    results = jax.core.eval_jaxpr(jaxpr, constants, *inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def type_of(variable: Var) -> jax.ShapeDtypeStruct:
    """Return an example of what a variable of a program holds."""
    kind: Any = variable.aval
    example = jax.ShapeDtypeStruct(kind.shape, kind.dtype)
    return _varying_types(example, kind.manual_axis_type.varying)


def one_of(tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    """Return the shapes and types of one item of a batch."""

    def item(leaf: Any) -> jax.ShapeDtypeStruct:
        typed = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(typed.shape[len(batch) :], typed.dtype)

    return _varying_types(jax.tree.map(item, tree), varying_axes(tree))


def _varying_types(examples: PyTree, axes: frozenset[str]) -> PyTree:
    if not axes:
        return examples
    mesh, kind = jax.sharding.get_abstract_mesh(), jax.sharding.ManualAxisType(varying=axes)
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return jax.tree.map(lambda x: x.update(sharding=whole, manual_axis_type=kind), examples)


def nested(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """Yield the bodies and branches of an equation."""
    for parameter in equation.params.values():
        for part in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(part, ClosedJaxpr):
                yield part.jaxpr
            elif isinstance(part, Jaxpr):
                yield part


def once_per_jaxpr(function: Callable[[Jaxpr], Result]) -> Callable[[Jaxpr], Result]:
    """Cache a result for as long as its jaxpr lives. Jitted functions reuse their jaxprs."""
    known: weakref.WeakKeyDictionary[Jaxpr, Result] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(jaxpr: Jaxpr) -> Result:
        if jaxpr not in known:
            known[jaxpr] = function(jaxpr)
        return known[jaxpr]

    return remembered
