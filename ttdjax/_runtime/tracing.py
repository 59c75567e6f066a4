"""The freezing of a user's function as the program that it computes at this moment.

`jit` recognises a function by its identity, so its program goes stale when a global changes, and it
compiles again for every new lambda. Tracing takes milliseconds, so we trace at every call and
recognise the function by its trace.
"""

import contextlib
import dataclasses
import inspect
import re
import traceback
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import PyTree

from ttdjax._runtime.fingerprint import Fingerprint, fingerprint
from ttdjax._runtime.jaxprs import evaluate, nested, one_of, stage, stage_varying, type_of
from ttdjax._runtime.sharding import stage_for_one_device
from ttdjax.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_PURE: weakref.WeakSet[Callable[..., Any]] = weakref.WeakSet()
_WRONG_CALL = re.compile(r"\(\) (takes|missing|got multiple) .*argument")
_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class KeyedStatic:
    """A static value that `jit` compares by `key` alone."""

    key: Any
    value: Any = dataclasses.field(compare=False, repr=False)


class Traced(eqx.Module):
    """A function traced for fixed shapes. Its constants are inputs, so they may change."""

    constants: list[Any]
    program: KeyedStatic = eqx.field(static=True)

    @property
    def jaxpr(self) -> Jaxpr:
        return self.program.value[0]

    @property
    def shapes(self) -> PyTree:
        """The shapes and types of the result."""
        return self.program.value[1]

    @property
    def fingerprint(self) -> Fingerprint:
        """The digest of the computation and its constants, which must be concrete."""
        return fingerprint(self.program.key[0], self.constants)

    def reads(self, skipped: int, count: int) -> bool:
        """Tell whether the program uses any of `count` input leaves after the first `skipped`."""
        inputs = self.jaxpr.invars[len(self.constants) + skipped :][:count]
        used = [*self.jaxpr.outvars, *(x for step in self.jaxpr.eqns for x in step.invars)]
        return any(x is own for x in used for own in inputs)

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = zip([*self.constants, *jax.tree.leaves(arguments)], self.jaxpr.invars, strict=True)
        inputs = [_as_type(leaf, variable.aval) for leaf, variable in leaves]
        return evaluate(self.jaxpr, [], self.shapes, inputs)


def trace(
    what: str,
    function: Callable[..., Any],
    *examples: PyTree,
    takes: str | None = None,
    on_mesh: bool = False,
) -> Traced:
    """Return what `function` computes at this moment, for arguments shaped like `examples`.

    The function is traced for one device, as `map_batch` runs it. With `on_mesh`, it is traced to
    run directly on the mesh. `what` and `takes` are for the messages of `explaining`.
    """
    examples, own = one_of(examples, ()), []
    with explaining(what, takes):
        if on_mesh:
            jaxpr, constants, shapes = stage_varying(function, *examples)
        else:
            jaxpr, (constants, own), shapes = stage_for_one_device(function, *examples)
    jaxpr, constants = _with_constants_as_inputs(jaxpr, constants)
    key = (fingerprint(jaxpr), jax.tree.structure(shapes))
    return Traced(constants + own, KeyedStatic(key, (jaxpr, shapes)))


def pure(function: Function) -> Function:
    """Declare that a function or method depends only on its arguments, including `self`.

    `design` traces any other function again at each call, in case a global variable has changed,
    which takes milliseconds. A pure function skips that trace: `jit` recognises it by its identity.

    Examples:
        >>> import ttdjax as tj
        >>> @tj.pure
        ... def squinting(system, target):
        ...     return tj.matched(system, target, delays=0.0)
        >>> tj.design(tj.System(), 0.5, squinting).phases.shape
        (16, 16)
    """
    _PURE.add(function)
    return function


def is_pure(function: Callable[..., Any]) -> bool:
    """Tell whether a function, a bound method or a module's `__call__` was declared `pure`."""
    called = type(function).__call__ if isinstance(function, eqx.Module) else function
    return inspect.isfunction(code := getattr(function, "__func__", called)) and code in _PURE


def with_gradient_rules(traced: Traced) -> Traced:
    """Extend the key, so that it separates functions that differ only in custom derivatives."""
    if not _has_custom_rule(traced.jaxpr):
        return traced

    def total(inputs: list[Any]) -> Any:
        return sum(map(jnp.sum, jax.tree.leaves(evaluate(traced.jaxpr, [], traced.shapes, inputs))))

    inputs = list(map(type_of, traced.jaxpr.invars))
    gradient = stage(eqx.filter_grad(total), inputs)[:2]
    known = [x for x in gradient[1] if not isinstance(x, jax.core.Tracer)]
    key = (fingerprint(traced.program.key[0], gradient[0], known), traced.program.key[1])
    return Traced(traced.constants, KeyedStatic(key, traced.program.value))


@contextlib.contextmanager
def explaining(what: str, takes: str | None = None) -> Iterator[None]:
    """Turn a wrong signature, or the use of a traced value, into an `InputError` with advice.

    `takes` names the arguments that the user's function is given, such as `"key, system"`.
    """
    try:
        yield
    except _NEEDS_VALUES as error:
        own = _users_frames(error)
        where = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        raise InputError(
            f"{what} needs the value of an argument{where}, as NumPy, float() and `if` do. Its "
            "arguments are traced, so that it can be compiled for a batch: use jax.numpy and "
            "jnp.where. Code that must stay in NumPy can run in jax.pure_callback, without a "
            "gradient; or compute precoders beforehand, and give those as the method."
        ) from error
    except TypeError as error:
        # An error from inside the function is the user's own, and keeps its traceback.
        if takes is None or _users_frames(error) or not _WRONG_CALL.search(str(error)):
            raise
        raise InputError(f"{what} must take the arguments ({takes}), but {error}.") from error


def _users_frames(error: Exception) -> list[traceback.FrameSummary]:
    libraries = ("-packages", str(Path(__file__).parent.parent), contextlib.__file__)
    frames = traceback.extract_tb(error.__traceback__)
    return [frame for frame in frames if not any(x in frame.filename for x in libraries)]


def _with_constants_as_inputs(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Any]]:
    variables = list(jaxpr.constvars)
    # Copied, because JAX reuses its conversion of an array for as long as anything holds it,
    # even after the array was changed in place.
    values = [x if isinstance(x, jax.Array) else np.array(x) for x in constants]

    def as_input(atom: Any) -> Any:
        if not isinstance(atom, Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):  # pyright: ignore[reportAttributeAccessIssue]
            return atom
        variables.append(Var(atom.aval))
        values.append(np.array(atom.val, atom.aval.dtype))  # pyright: ignore[reportAttributeAccessIssue]
        return variables[-1]

    equations = [x.replace(invars=list(map(as_input, x.invars))) for x in jaxpr.eqns]
    outputs = list(map(as_input, jaxpr.outvars))
    names = jaxpr.debug_info.with_unknown_names()
    return Jaxpr((), [*variables, *jaxpr.invars], outputs, equations, jaxpr.effects, names), values


def _has_custom_rule(jaxpr: Jaxpr) -> bool:
    """Look for a custom derivative outside any `jit`, whose contents are frozen anyway."""
    return any(
        equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        or (equation.primitive.name != "jit" and any(map(_has_custom_rule, nested(equation))))
        for equation in jaxpr.eqns
    )


def _as_type(leaf: Any, aval: Any) -> Any:
    return leaf if getattr(leaf, "dtype", None) == aval.dtype else jnp.asarray(leaf, aval.dtype)
