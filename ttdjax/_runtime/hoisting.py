"""Taking out of a program the work that all items of a batch share, such as filling a table."""

from typing import Any, NamedTuple

import jax.core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ttdjax._runtime.cost import cost_of

# Less is not worth a program of its own.
_LEAST_OPERATIONS, _LEAST_SHARE = 1e5, 0.1


class Parts(NamedTuple):
    """Both keep the constants of the whole.

    Attributes:
        table: Of the shared inputs.
        rest: Of those, the table and an item.
    """

    table: Jaxpr
    rest: Jaxpr


def hoisted(jaxpr: Jaxpr, n_shared: int) -> Parts | None:
    """`None` if little depends on the constants and the first `n_shared` inputs alone."""
    operations = cost_of(jaxpr).operations
    if operations < _LEAST_OPERATIONS:
        return None
    least = max(_LEAST_OPERATIONS, _LEAST_SHARE * operations)
    shared, item = jaxpr.invars[:n_shared], jaxpr.invars[n_shared:]
    equations: list[JaxprEqn] = []
    outputs = _inline(jaxpr, [*jaxpr.constvars, *jaxpr.invars], least, equations)
    once, each, varying = [], [], set(item)
    for equation in equations:
        # Each item must get a mutable reference of its own.
        is_value = all(isinstance(x.aval, jax.core.ShapedArray) for x in equation.outvars)
        if is_value and varying.isdisjoint(_variables(equation.invars)):
            once.append(equation)
        else:
            each.append(equation)
            varying.update(equation.outvars)
    used = {*_variables(outputs), *(x for step in each for x in _variables(step.invars))}
    entries = [x for step in once for x in step.outvars if x in used]
    table = jaxpr.replace(invars=shared, outvars=entries, eqns=once)
    if cost_of(table).operations < least:
        return None
    return Parts(
        table, jaxpr.replace(invars=[*shared, *entries, *item], outvars=outputs, eqns=each)
    )


def _inline(jaxpr: Jaxpr, inputs: list[Any], least: float, equations: list[JaxprEqn]) -> list[Any]:
    """Append its equations, with each `jit` that could hide a table opened. Gives its outputs."""
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def renamed(atoms: list[Any]) -> list[Any]:
        return [x if isinstance(x, Literal) else names[x] for x in atoms]

    for equation in jaxpr.eqns:
        operands = renamed(equation.invars)
        inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
        if inner is not None and cost_of(inner.jaxpr).operations >= least:
            constants = map(Literal, inner.consts, (x.aval for x in inner.jaxpr.constvars))
            results = _inline(inner.jaxpr, [*constants, *operands], least, equations)
        else:
            # New variables, since one function may be called twice.
            results = [Var(x.aval) for x in equation.outvars]
            equations.append(equation.replace(invars=operands, outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)


def _variables(atoms: list[Any]) -> list[Var]:
    return [x for x in atoms if not isinstance(x, Literal)]
