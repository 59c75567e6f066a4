"""These helpers work on pytrees whose leaves share a first axis."""

from typing import Any

import jax
import jax.numpy as jnp


def stack(trees: list[Any]) -> Any:
    """Stack them along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def join(*trees: Any) -> Any:
    """Join them along the first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def pick(tree: Any, index: Any) -> Any:
    """Index the first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
