"""How the library's entry points are compiled."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def compiler_options() -> dict[str, Any]:
    """On a CPU our programs compile a quarter sooner at XLA's level 1, and run as fast."""
    level = "xla_backend_optimization_level"
    is_chosen = level in os.environ.get("XLA_FLAGS", "")
    return {level: 1} if jax.default_backend() == "cpu" and not is_chosen else {}


def unseen(tree: PyTree) -> PyTree:
    """New views of NumPy arrays: JAX keeps to the precision at which it first traced each one."""
    return jax.tree.map(lambda x: x.view() if type(x) is np.ndarray else x, tree)


def at_either_precision(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """Lets one system or target serve in float32 and in float64."""
    return functools.wraps(jitted)(lambda *arguments: jitted(*unseen(arguments)))
