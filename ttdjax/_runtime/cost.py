"""Estimates of a program's memory and run time, read from its trace."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ttdjax._runtime.jaxprs import nested, once_per_jaxpr

# Guesses for what a trace cannot show: the rounds of a while loop, and the work of a host callback.
_UNKNOWN_ROUNDS = 30
_CALLBACK_OPERATIONS = 1e7
# A matrix product does many multiplications in the time of one other operation.
_PRODUCTS_AN_OPERATION = 4
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "slice", "dynamic_slice", "stop_gradient"}


class Cost(NamedTuple):
    """The cost of one run of a program, as if the compiler fused nothing.

    Attributes:
        peak: The most bytes alive at once, on the most expensive branch, including the results.
        usual: The most bytes alive at once on the cheapest branch.
        output: The bytes of the results.
        operations: The number of scalar operations, averaged over branches.
    """

    peak: float
    usual: float
    output: float
    operations: float


@once_per_jaxpr
def cost_of(jaxpr: Jaxpr) -> Cost:
    """Estimate the cost. The walk runs backward, so it meets each value first at its last use."""
    given = {*jaxpr.constvars, *jaxpr.invars}

    def made(atoms: Iterable[Any]) -> set[Any]:
        return {x for x in atoms if not isinstance(x, Literal) and x not in given}

    alive = made(jaxpr.outvars)
    held = peak = usual = _bytes(alive)
    operations = 0.0
    for equation in reversed(jaxpr.eqns):
        results, operands = alive.intersection(equation.outvars), made(equation.invars) - alive
        if not results and not equation.effects:
            continue
        inner = _inside(equation)
        held += _bytes(operands)
        peak, usual = max(peak, held + inner.peak), max(usual, held + inner.usual)
        operations += inner.operations
        held -= _bytes(results)
        alive -= results
        alive |= operands
    return Cost(peak, usual, _bytes(jaxpr.outvars), operations)


def _inside(equation: JaxprEqn) -> Cost:
    name, parts = equation.primitive.name, [cost_of(part) for part in nested(equation)]
    if not parts or name.startswith(("scatter", "reduce")):
        return Cost(0.0, 0.0, 0.0, _operations(equation))
    peaks, usuals, _, operations = zip(*parts, strict=True)
    if name == "cond":
        return Cost(max(peaks), min(usuals), 0.0, sum(operations) / len(parts))
    return Cost(max(peaks), max(usuals), 0.0, _rounds(equation) * sum(operations))


def _operations(equation: JaxprEqn) -> float:
    name = equation.primitive.name
    if name in _VIEWS:
        return 0.0
    if "callback" in name:
        return _CALLBACK_OPERATIONS
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        depth = math.prod(_shape(equation.invars[0])[axis] for axis in summed)
        return math.prod(_shape(equation.outvars[0])) * (1 + depth / _PRODUCTS_AN_OPERATION)
    return float(max(math.prod(_shape(x)) for x in (*equation.invars, *equation.outvars)))


def _rounds(equation: JaxprEqn) -> int:
    if equation.primitive.name != "while":
        return equation.params.get("length", 1)
    # A loop that may stop early names its limit in its condition.
    limits = [
        int(operand.val)
        for test in equation.params["cond_jaxpr"].eqns
        for operand in test.invars
        if isinstance(operand, Literal) and operand.val == int(min(abs(operand.val), 1e9)) > 1
    ]
    return max(limits, default=_UNKNOWN_ROUNDS)


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", (0,))


def _bytes(atoms: Iterable[Any]) -> float:
    sizes = ((math.prod(_shape(x)), x.aval) for x in atoms)
    return float(sum(size * aval.dtype.itemsize for size, aval in sizes if size))
