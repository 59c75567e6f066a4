"""`maximize`: argument checks, the call of the ascent, and the derivatives of the result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import Traced, trace, with_gradient_rules
from ttdjax.checks import (
    as_count,
    as_real,
    as_tuple,
    require,
    require_adam_settings,
    require_scalar,
)
from ttdjax.errors import InputError, warn
from ttdjax.numerics.loops import varying, varying_axes
from ttdjax.numerics.trees import held, pick, stack
from ttdjax.optimize.ascent import Settings, ascend
from ttdjax.optimize.derivative import differentiable, polished
from ttdjax.optimize.optimizers import Adam, Optimizer, Score, as_optimizer
from ttdjax.optimize.problem import Goal, Problem
from ttdjax.optimize.space import Limits, Space, space_of, split, with_units_of_zeros

# The parameters are whatever pytree the user gives.
Function = Callable[[Any], ArrayLike]

_STEPS = 500
# An ascent has converged if its score changed by less than this fraction of the score's range.
_SETTLED = 1e-3


class Maximum(eqx.Module):
    """The result of `maximize`.

    Attributes:
        parameters: The best parameters found, with the same pytree structure as a start.
        value: The score of `parameters`.
        history: The score after each step of the best ascent, with shape `[steps]`. An ascent that
            stopped early repeats its last value.
        converged: Whether the score changed, over the last quarter of `history`, by less than 0.1%
            of the gap between a good and a random point. A decaying step size also flattens the
            history, so this flag does not prove an optimum.
        finite: False if every ascent gave NaN or infinity. `parameters` is then the first start.
        feasible: Whether the parameters meet every constraint.
        violation: How far the worst constraint is below 0, in its own units; 0 if feasible.
        path: The best parameters so far among all starts, before the first step and after each
            step, along a first axis of length `steps + 1`. It has no derivative, and is `None`
            unless `keep_path` is set. It leaves out a later repair of a constraint, and polishing.
    """

    parameters: Any
    value: Float[Array, "..."]
    history: Float[Array, "... steps"]
    converged: Bool[Array, "..."]
    finite: Bool[Array, "..."]
    feasible: Bool[Array, "..."]
    violation: Float[Array, "..."]
    path: Any = None


def maximize(
    score: Function,
    starts: Sequence[PyTree],
    limits: Limits = None,
    constraints: Function | Sequence[Function] = (),
    optimizer: optax.GradientTransformation | Optimizer | None = None,
    steps: int | None = None,
    *,
    candidates: Sequence[PyTree] = (),
    units: PyTree = None,
    score_range: tuple[ArrayLike, ArrayLike] | None = None,
    learning_rate: float = 0.1,
    momentum: float = 0.8,
    screening_steps: int | None = 20,
    early_stop: bool = True,
    polish: bool = False,
    keep_history: bool = True,
    keep_path: bool = False,
    outputs: Callable[[Any], PyTree] | None = None,
) -> Maximum:
    r"""Maximise a function of any pytree by projected gradient ascent from several starts.

    $$\max_x \; \text{score}(x) \quad \text{subject to} \quad
    \text{low} \le x \le \text{high}, \quad c_i(x) \ge 0$$

    The result is a local optimum, and is never worse than a start. `maximize` works under `jit`,
    `vmap` and sharding. The result has a [first derivative](derivatives.md#through-refine) with
    respect to whatever the score, the constraints and the limits depend on.
    [The optimiser](maximize.md) explains the method and how to choose its settings.

    Args:
        score: A function from the parameters to one number. Its scale and offset do not matter. If
            it has a method `smooth(x, progress)`, the ascent maximises `smooth` instead, while
            `progress` goes from 0 to 1. A constraint may have such a method too.
        starts: The starting points: a list of pytrees with the same structure. Their floats and
            arrays of floats are the parameters. An integer is held fixed, with a warning.
        limits: The bounds `(lowest, highest)`. Each is one number for all parameters, a pytree like
            a start, or `None` for no bound.
        constraints: Functions of the parameters, which may return arrays. A constraint is met where
            all its entries are at least 0. Constraints need no penalty weights.
        optimizer: An Optax optimiser. `None` uses Adam with a cosine decay of the step size.
        steps: The maximum number of gradient steps from one start. `None` means 500.
        candidates: Further points that the result must not be worse than. No ascent starts there.
        units: The change of each parameter that the optimiser sees as 1, in the same form as a
            limit. `None` uses the width of the limits. Without limits the unit is 1, except that an
            array of tiny or huge numbers uses the size of its largest entry, and an array of zeros
            gets a unit from its gradient.
        score_range: A bad and a good score, which the optimiser sees as 0 and 1. `None` uses the
            lowest and the highest score among the starts and a random point.
        learning_rate: The size of the default optimiser's first steps, measured in `units`.
        momentum: The default optimiser's momentum.
        screening_steps: The number of steps that every start takes. After them only the best sixth
            of the starts continue. `None` runs every start to the end.
        early_stop: Whether an ascent by the default optimiser ends early once it stops improving.
        polish: Whether to move the result to the exact optimum by Newton's method. Set it if you
            differentiate the returned parameters.
        keep_history: Whether to evaluate the score after each step. If false, `history` is empty
            and `converged` is false.
        keep_path: Whether to return `path` too. Stopping early then saves no time.
        outputs: A linear function from the parameters to the arrays that you use, scaled so that
            their units are near 1. It affects only derivatives. Give it if different parameters can
            describe the same solution.

    Examples:
        >>> import jax.numpy as jnp, ttdjax as tj
        >>> def area(sides):
        ...     return sides[0] * sides[1]
        >>> def fence_left(sides):
        ...     return 8 - sides[0] - 2 * sides[1]
        >>> found = tj.maximize(area, [jnp.ones(2)], limits=(0, 3), constraints=[fence_left])
        >>> print(f"{found.parameters[0]:.1f} by {found.parameters[1]:.1f}", found.feasible)
        3.0 by 2.5 True
    """
    steps = as_count("steps", _STEPS if steps is None else steps)
    if screening_steps is not None:
        screening_steps = as_count("screening_steps", screening_steps)
    require_adam_settings(learning_rate, momentum)
    if score_range is not None:
        require(
            "The width of score_range",
            jnp.subtract(score_range[1], score_range[0]),
            lambda x: x > 0,
            "must be above 0",
        )
    numbers, rest = _checked_starts(starts, candidates)
    space, example = space_of(numbers, limits, units), numbers[0]
    rule = as_optimizer(Adam(learning_rate, momentum) if optimizer is None else optimizer, example)
    space = dataclasses.replace(space, is_smooth=rule.searches_lines)

    problem = _problem(score, as_tuple(constraints), outputs, space, example, rest)
    if axes := varying_axes(problem, numbers):
        # Inside `shard_map`, every function must be traced for parameters that vary as any input.
        numbers = varying(numbers, axes)
        problem = _problem(score, as_tuple(constraints), outputs, space, numbers[0], rest)
    settings = Settings(
        rule,
        steps,
        screening_steps,
        bool(early_stop),
        bool(keep_history),
        bool(keep_path),
        score_range,
    )
    found = _maximum(problem, settings, stack(numbers), len(starts), bool(polish), units is None)
    _report(found)
    return dataclasses.replace(found, parameters=eqx.combine(found.parameters, rest))


def _problem(
    score: Function,
    constraints: tuple[Function, ...],
    outputs: Callable[[Any], PyTree] | None,
    space: Space,
    example: PyTree,
    rest: PyTree,
) -> Problem:
    """Trace the user's functions, so that each number they close over becomes an input."""

    def traced(function: Callable[..., PyTree], *more: Score) -> Traced:
        whole = lambda x, *more: function(eqx.combine(x, rest), *more)  # noqa: E731
        return with_gradient_rules(
            trace("The score or constraint", whole, example, *more, takes="x", on_mesh=True)
        )

    def goal_of(function: Function, name: str) -> Goal:
        if not callable(function):
            raise InputError(f"{name} = {function!r:.60} must be a function of the parameters.")
        exact = traced(lambda x: as_real(function(x)))
        if (smooth := getattr(function, "smooth", None)) is None:
            return Goal(exact, None)
        return Goal(exact, traced(lambda *x: as_real(smooth(*x)), jnp.zeros(())))

    goal = goal_of(score, "score")
    require_scalar(goal.exact.shapes)
    limited = tuple(goal_of(x, f"constraints[{index}]") for index, x in enumerate(constraints))
    sharpens = goal.surrogate is not None and goal.surrogate.reads(len(jax.tree.leaves(example)), 1)
    return Problem(goal, limited, space, not (limited or sharpens), outputs and traced(outputs))


def _checked_starts(
    starts: Sequence[PyTree], candidates: Sequence[PyTree]
) -> tuple[list[PyTree], PyTree]:
    """Return the parameters of each start and candidate, and the first start's other leaves."""
    if not isinstance(starts, list) or not starts:
        raise InputError(f"starts = {starts!r:.60} must be a list. For one start, write [start].")
    starts = [*starts, *candidates]
    numbers, rests = zip(*(split(x, f"starts[{i}]") for i, x in enumerate(starts)), strict=True)
    kinds = [(jax.tree.structure(x), [y.shape for y in jax.tree.leaves(x)]) for x in numbers]
    for index, kind in enumerate(kinds):
        if kind != kinds[0]:
            raise InputError(
                f"starts[{index}] = {starts[index]!r:.60} differs from starts[0] in its structure, "
                "its shapes or its floats. Give all starts alike, and write 3 as 3.0."
            )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(numbers))):
        raise InputError("A start is complex. Give its real and imaginary parts, or its phases.")
    return list(numbers), rests[0]


@compiled
def _maximum(
    problem: Problem,
    settings: Settings,
    starts: PyTree,
    n_starts: int,
    polish: bool,
    finds_units: bool,
) -> Maximum:
    fixed, settings, starts = held((problem, settings, starts))
    if finds_units:
        value, slopes = jax.value_and_grad(fixed.score.exact)(pick(starts, 0))
        space = with_units_of_zeros(problem.space, starts, slopes, value)
        problem = dataclasses.replace(problem, space=space)
        fixed = held(problem)
    found, path = ascend(fixed, settings, starts, n_starts)
    found = polished(fixed, found) if polish else found
    recent = found.climber.history[-(settings.steps // 4 + 2) :]
    moved = jnp.ptp(recent) if len(recent) > 1 else jnp.inf
    converged, violation = moved <= _SETTLED * found.scales.value, found.evaluation.violation
    flags = converged, found.finite, violation == 0
    return Maximum(*differentiable(problem, found), found.climber.history, *flags, violation, path)


def _report(found: Maximum) -> None:
    """Raise if the result is not finite, and warn if it is infeasible. Skip a traced result."""
    if is_traced(found.finite, found.violation):
        return
    if not found.finite:
        raise InputError(
            "The score, a constraint or a gradient is not finite (NaN or infinite) from every "
            "start. Look for a logarithm, root or division at zero, or set limits that avoid it."
        )
    if not found.feasible:
        warn(
            f"The constraints are not met: the worst is {found.violation:.3g} below 0. Loosen "
            "them, or give more starts or more steps."
        )
