"""These helpers work on pytrees whose leaves share a first axis."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def stack(trees: list[PyTree]) -> PyTree:
    """Stack them along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def join(*trees: PyTree) -> PyTree:
    """Join them along the first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def pick(tree: PyTree, index: object) -> PyTree:
    """Index the first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
