"""JAX's loops and branches, made to work inside `jax.shard_map` too.

Inside `shard_map`, a value's type says along which axes of the mesh it varies. JAX refuses a loop
that starts from a constant and ends with a value that varies, so these wrappers mark the start as
varying. Outside `shard_map` they change nothing.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

Carry = TypeVar("Carry")


def varying_axes(*trees: PyTree) -> frozenset[str]:
    """Return the axes of the mesh along which any leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    typed = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array | jax.ShapeDtypeStruct))
    kinds = (jax.typeof(x).manual_axis_type for x in typed)
    return frozenset().union(*(kind.varying for kind in kinds))


def varying(tree: Carry, axes: frozenset[str]) -> Carry:
    """Mark every leaf as varying along these axes."""

    def marked(leaf: ArrayLike) -> Array:
        return jax.lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf))), to="varying")

    return jax.tree.map(marked, tree) if axes else tree


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    start: Carry,
    items: PyTree = None,
    length: int | None = None,
    unroll: bool = False,
) -> tuple[Carry, PyTree]:
    """Run `jax.lax.scan`, also inside `shard_map`."""
    axes = _axes_of(lambda: (start, step(start, jax.tree.map(lambda x: x[0], items))))

    def marked(carry: Carry, item: PyTree) -> tuple[Carry, PyTree]:
        carry, result = step(carry, item)
        return varying(carry, axes), result

    return jax.lax.scan(marked, varying(start, axes), items, length, unroll=unroll)


def fori_loop(
    first: ArrayLike, end: ArrayLike, step: Callable[[Array, Carry], Carry], start: Carry
) -> Carry:
    """Run `jax.lax.fori_loop`, also inside `shard_map`."""
    axes = _axes_of(lambda: (start, end, step(jnp.asarray(first), start)))
    return jax.lax.fori_loop(first, end, lambda *x: varying(step(*x), axes), varying(start, axes))


def while_loop(
    goes_on: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """Run `jax.lax.while_loop`, also inside `shard_map`."""
    axes = _axes_of(lambda: (start, goes_on(start), step(start)))
    return jax.lax.while_loop(
        goes_on, lambda x: varying(step(x), axes), varying(_on_mesh(start), axes)
    )


def up_to(
    most: int, goes_on: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """Run a `while_loop` that is known to end within `most` rounds.

    An accelerator would wait for the host in each round, so there the loop runs all `most` rounds.
    """
    if not is_accelerated():
        return while_loop(goes_on, step, start)
    return fori_loop(0, most, lambda _, state: _step_if(goes_on, step, state), start)


def iterate(
    length: int,
    step: Callable[[Carry], Carry],
    start: Carry,
    result: Callable[[Carry], PyTree],
    keep_all: bool,
    goes_on: Callable[[Carry], Array] | None = None,
) -> PyTree:
    """Return the `result` of the last state or, along a first axis, of the start and every state.

    A state for which `goes_on` is false stays as it is.
    """
    if goes_on is not None and not keep_all:
        return result(up_to(length, goes_on, step, start))

    def advance(state: Carry, _: None) -> tuple[Carry, Carry | None]:
        state = step(state) if goes_on is None else _step_if(goes_on, step, state)
        return state, state if keep_all else None

    last, later = scan(advance, start, length=length)
    if not keep_all:
        return result(last)
    joined = lambda first, rest: jnp.concatenate([jnp.asarray(first, rest.dtype)[None], rest])  # noqa: E731
    return jax.vmap(result)(jax.tree.map(joined, start, later))


def is_accelerated() -> bool:
    """Tell whether programs are planned for a GPU or a TPU."""
    return jax.default_backend() != "cpu"


def _step_if(
    goes_on: Callable[[Carry], Array], step: Callable[[Carry], Carry], state: Carry
) -> Carry:
    return jax.tree.map(functools.partial(jnp.where, goes_on(state)), step(state), state)


def cond(holds: Array, if_so: Callable[[], Carry], if_not: Callable[[], Carry]) -> Carry:
    """Run `jax.lax.cond`, also inside `shard_map`."""
    axes = _axes_of(lambda: (holds, if_so(), if_not()))
    return jax.lax.cond(holds, lambda: varying(if_so(), axes), lambda: varying(if_not(), axes))


def _on_mesh(tree: Carry) -> Carry:
    """Put constants on an Explicit mesh, since `vmap` cannot shard a loop that starts from one."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    place = lambda x: jax.sharding.reshard(x, jax.typeof(x).sharding.spec)  # noqa: E731
    return jax.tree.map(place, tree)


def _axes_of(results: Callable[[], PyTree]) -> frozenset[str]:
    manual = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    # With `check_vma=False` nothing varies, and the extra trace is spared.
    is_checked = manual and varying_axes(jax.eval_shape(lambda: varying(0, manual)))
    return varying_axes(jax.eval_shape(results)) if is_checked else frozenset()
