"""Running a long program that no caller is tracing."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ttdjax._runtime.batching import warn_if_long
from ttdjax._runtime.compiling import compiler_options, fresh_numpy_views
from ttdjax._runtime.cost import cost_of
from ttdjax._runtime.jaxprs import is_traced, stage

# A jitted function, and then its arguments.
Call = tuple[Any, ...]

# Only a hint: `jit` itself decides what is compiled.
_SEEN: set[int] = set()


def is_outermost(*arguments: Any) -> bool:
    """Whether a call would be a program of its own. In a caller's, even constants are traced."""
    return not is_traced(arguments, jax.device_put(0))


def run(call: Call, groundwork: Call | None = None) -> Any:
    """With a notice if it is long. The result of any `groundwork` is its last argument."""
    call, groundwork, program = fresh_numpy_views(call), fresh_numpy_views(groundwork), _program()
    if groundwork is None:
        return program(*call)
    if (signature := _signature(groundwork)) not in _SEEN:
        _SEEN.add(signature)
        _compile_side_by_side(call, groundwork)
    return program(*call, _program(is_groundwork=True)(*groundwork))


def _compile_side_by_side(call: Call, groundwork: Call) -> None:
    """Tracing, and much of XLA's work on one program, can use only one core."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_program(is_groundwork=True).lower(*groundwork).compile)
        shapes = eqx.filter_eval_shape(*groundwork)
        result = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes)
        _program().lower(*call, result).compile()


def _signature(call: Call) -> int:
    leaves, structure = jax.tree.flatten(call[1:])
    return hash((structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)))


@functools.cache
def _program(*, is_groundwork: bool = False) -> Any:
    options: Any = {"compiler_options": compiler_options(is_groundwork=is_groundwork)}
    return eqx.filter_jit(_announced, **options)


def _announced(function: Callable[..., Any], *arguments: Any) -> Any:
    warn_if_long(cost_of(stage(lambda: function(*arguments))[0]), "This")
    return function(*arguments)
