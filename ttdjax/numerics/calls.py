"""Running a long program that no caller is tracing."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ttdjax.numerics.batching import warn_if_long
from ttdjax.numerics.checks import is_traced
from ttdjax.numerics.compiling import compiler_options, unseen
from ttdjax.numerics.cost import cost_of
from ttdjax.numerics.jaxprs import stage


def call_with_notice(jitted: Callable[..., Any], *arguments: Any) -> Any:
    """Call it; if that is to run for minutes, say so before it compiles."""
    arguments = unseen(arguments)
    # A constant is traced only inside a caller's program, whose compiler options are the caller's.
    if is_traced(arguments, jax.device_put(0)):
        return jitted(*arguments)
    return _outermost()(jitted, *arguments)


@functools.cache
def _outermost() -> Callable[..., Any]:
    return eqx.filter_jit(_announced, compiler_options=compiler_options())


def _announced(function: Callable[..., Any], *arguments: Any) -> Any:
    warn_if_long(cost_of(stage(lambda: function(*arguments))[0]), "This")
    return function(*arguments)
