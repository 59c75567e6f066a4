"""The compilation of the library's entry points."""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Sharding
from jaxtyping import PyTree

from ttdjax._runtime.batching import warn_if_long
from ttdjax._runtime.cost import cost_of
from ttdjax._runtime.jaxprs import is_traced, stage
from ttdjax._runtime.memory import make_room_for_a_program
from ttdjax._runtime.tables import on_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Effort(enum.Enum):
    """Levels of how much run-time speed a program gives up to compile faster on a CPU."""

    USUAL = enum.auto()
    RUNS_BRIEFLY = enum.auto()
    RUNS_ONCE = enum.auto()


def compiled(
    function: Callable[Arguments, Result], *, effort: Effort = Effort.USUAL
) -> Callable[Arguments, Result]:
    """Jit a stage of a design. Outside any trace, use our options and warn of a long run time."""
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        # In a caller's trace even a constant is traced, and JAX refuses options there.
        if is_traced(arguments, jax.device_put(0)):
            # A derivative would hand a NumPy array on to its backward pass at the wrong precision.
            return nested(*jax.tree.map(_as_jax, arguments), **keywords)
        return _program(effort)(nested, *fresh_numpy_views(arguments), **keywords)

    return call


def _as_jax(leaf: object) -> object:
    return jax.numpy.asarray(leaf.view()) if isinstance(leaf, np.ndarray) else leaf


def compile_now(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a lowered program with our options."""
    return lowered.compile(compiler_options())


def is_gpu_cluster() -> bool:
    """Return whether this is one of several processes on GPUs, which share XLA's autotuning."""
    return jax.default_backend() == "gpu" and jax.process_count() > 1


def compiler_options(effort: Effort = Effort.USUAL) -> dict[str, Any]:
    """Return XLA options that shorten compilation on a CPU, unless `XLA_FLAGS` sets them."""
    if is_gpu_cluster():
        # Processes that share the autotuning would wait for one that found the program in a cache.
        return {"xla_gpu_shard_autotuning": False}
    options: dict[str, Any] = {"xla_backend_optimization_level": int(effort != Effort.RUNS_ONCE)}
    if effort != Effort.USUAL and jax.__version_info__ < (0, 11):
        # The older emitters compile in half the time. They would slow an ascent, but hardly its
        # starts.
        options["xla_cpu_use_fusion_emitters"] = False
    is_chosen = any(name in os.environ.get("XLA_FLAGS", "") for name in options)
    return options if jax.default_backend() == "cpu" and not is_chosen else {}


def fresh_numpy_views(tree: PyTree, sharding: Sharding | None = None) -> PyTree:
    """Return new views of NumPy arrays, since JAX keeps each at the precision of its first use.

    A table from `kept_on_device` is replaced by its copy on the device.
    """

    def fresh(array: np.ndarray) -> np.ndarray | jax.Array:
        return array.view() if (kept := on_device(array, sharding)) is None else kept

    return jax.tree.map(lambda x: fresh(x) if isinstance(x, np.ndarray) else x, tree)


def at_either_precision(jitted: Callable[..., Result]) -> Callable[..., Result]:
    """Let a jitted function take the same system or target in float32 and in float64."""
    return functools.wraps(jitted)(lambda *arguments: jitted(*fresh_numpy_views(arguments)))


@functools.cache
def _program(effort: Effort) -> Callable[..., PyTree]:
    options: PyTree = {"compiler_options": compiler_options(effort)}
    return eqx.filter_jit(_announced, **options)


def _announced(function: Callable[..., PyTree], *arguments: PyTree, **keywords: PyTree) -> PyTree:
    """Call `function`, and warn first if it is estimated to take over two minutes."""
    make_room_for_a_program()  # This body runs only before a compilation.
    warn_if_long(cost_of(stage(lambda: function(*arguments, **keywords))[0]), "This")
    return function(*arguments, **keywords)
