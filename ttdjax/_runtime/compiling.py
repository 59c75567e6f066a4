"""How the library's entry points are compiled."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def compiler_options(*, is_groundwork: bool = False) -> dict[str, Any]:
    """What compiles our programs sooner on a CPU, unless the user's flags say otherwise."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if is_groundwork and jax.__version_info__ < (0, 11):
        # The older emitters take half as long. They would slow a climb, but hardly its starts.
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    is_chosen = any(name in flags for name in options)
    return options if jax.default_backend() == "cpu" and not is_chosen else {}


def fresh_numpy_views(tree: PyTree) -> PyTree:
    """New views of NumPy arrays: JAX keeps to the precision at which it first traced each one."""
    return jax.tree.map(lambda x: x.view() if type(x) is np.ndarray else x, tree)


def at_either_precision(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """Lets one system or target serve in float32 and in float64."""
    return functools.wraps(jitted)(lambda *arguments: jitted(*fresh_numpy_views(arguments)))
