"""Helpers for pytrees, mostly for trees whose leaves share a first axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree


def stack(trees: list[PyTree]) -> PyTree:
    """Stack the trees along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def unstack(tree: PyTree) -> list[PyTree]:
    """Undo `stack`. A tree without leaves, such as `None`, gives an empty list."""
    leaves, structure = jax.tree.flatten(tree)
    return [structure.unflatten(own) for own in zip(*map(jnp.unstack, leaves), strict=True)]


def join(*trees: PyTree) -> PyTree:
    """Concatenate the trees along the first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def pick(tree: PyTree, index: object) -> PyTree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def choose(tree: PyTree, index: Int[Array, "..."]) -> PyTree:
    """Index like `pick`, also where `vmap` shards the index on an Explicit mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return pick(tree, index)
    if index.ndim:
        return jax.vmap(choose, (None, 0))(tree, index)
    return jax.tree.map(lambda leaf: jax.lax.select_n(index, *leaf), tree)


def held(tree: PyTree) -> PyTree:
    """Stop the gradient of every array in the tree, and leave its other leaves as they are."""
    numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(numbers), rest)
