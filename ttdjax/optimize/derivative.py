"""The derivative of an optimum, found without differentiating the search.

The optimal value changes as the Lagrangian does at fixed parameters (the envelope theorem), which
is cheap to compute. For the optimal parameters, the gradient `G(x, p)` of the loss vanishes in
every variable that is not held at a limit. In those variables `H dx = -dG/dp dp`, with the Hessian
`H` (the implicit function theorem), and the other variables move with their limits. This linear
system is solved only if a derivative of the parameters is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ttdjax.numerics import band, newton, safe
from ttdjax.numerics.newton import Operator, Vector
from ttdjax.numerics.trees import choose, stack
from ttdjax.optimize.ascent import Optimum
from ttdjax.optimize.optimizers import Score
from ttdjax.optimize.problem import Problem, augmented_lagrangian

Flag = Bool[Array, ""]

# An optimum counts as reached if the result lies within this many units of it (RMS).
_REACHED = 0.05
# This penalty holds a constraint to about 0.3%, and Newton's method can still follow its curve.
_RIGID_PENALTY = 100.0
# A linear solve whose relative residual exceeds this value has met a flat direction.
_RESIDUAL = 0.01
# Near an optimum a gradient is small, and its rounding errors can be this fraction of it.
_SAME_SLOPE = 0.1
_FIRST_ONLY = (
    "Refine and maximize have a first derivative only. Take differences of the first, or use a "
    "closed form."
)


class Accuracy(NamedTuple):
    """The tolerances for one floating-point precision, relative to a typical curvature of 1.

    Attributes:
        polished: The distance from the optimum at which Newton's method ends.
        damping: The term that Newton's method adds to the curvature, so noise does not cause steps.
        ridge: The curvature below which a direction counts as flat.
        solved: The relative residual of a linear solve.
    """

    polished: float
    damping: float
    ridge: float
    solved: float


_SINGLE, _DOUBLE = Accuracy(1e-3, 1e-3, 1e-5, 1e-4), Accuracy(1e-5, 1e-6, 1e-8, 1e-6)


class SmoothLoss(NamedTuple):
    """A problem near its optimum, as a smooth loss over one vector of variables in a box.

    Each surrogate is at its sharpest, and each constraint is a stiff penalty.

    Attributes:
        start: The vector at which the search ended.
        parameters: The linear map from a vector to its parameters.
        curvature: The unit of the loss, in which its curvature is about 1.
    """

    problem: Problem
    found: Optimum
    start: Vector
    parameters: Callable[[Vector], PyTree]
    curvature: Score

    @classmethod
    def around(cls, problem: Problem, found: Optimum) -> "SmoothLoss":
        units, at = problem.space.units, found.parameters
        start, unravel = ravel_pytree(jax.tree.map(jnp.divide, at, units))
        beside = problem.space.scattered(at, 1.0)
        distance = ravel_pytree(jax.tree.map(jnp.divide, beside, units))[0] - start
        lost = jnp.ptp(jax.vmap(problem.score.smooth, (0, None))(stack([at, beside]), jnp.ones(())))
        curvature = jnp.where(lost > 0, 2 * lost / found.scales.value / jnp.sum(distance**2), 1)
        parameters = lambda x: jax.tree.map(jnp.multiply, unravel(x), units)  # noqa: E731
        return cls(problem, found, start, parameters, curvature)

    @property
    def accuracy(self) -> Accuracy:
        return _DOUBLE if self.start.dtype == jnp.float64 else _SINGLE

    def __call__(self, x: Vector, problem: Problem) -> Score:
        scaled = self.found.scales.scaled(problem.smooth(self.parameters(x), jnp.ones(())))
        multipliers, slacks = self.found.climber.multipliers, self.found.climber.slacks
        return (
            -augmented_lagrangian(scaled, multipliers, slacks, _RIGID_PENALTY)[0] / self.curvature
        )

    def bounds(self, problem: Problem) -> tuple[Vector, Vector]:
        ends, units = (problem.space.low, problem.space.high), self.problem.space.units
        low, high = (ravel_pytree(jax.tree.map(jnp.divide, end, units))[0] for end in ends)
        return low, high

    def lowest(self) -> tuple[Vector, Flag]:
        """Return the optimum next to the start, and whether Newton's method converged to it."""
        bounds, (polished, damping, *_) = self.bounds(self.problem), self.accuracy
        start = jnp.clip(self.start, *bounds)
        return newton.minimize(lambda x: self(x, self.problem), start, bounds, damping, polished)

    def outputs(self, x: Vector) -> list[Float[Array, "..."]]:
        """Return the arrays that distinguish two optima, each in a suitable unit."""
        if self.problem.outputs is not None:
            return jax.tree.leaves(self.problem.outputs(self.parameters(x)))
        in_units = jax.tree.map(jnp.divide, self.parameters(x), self.problem.space.units)
        return [leaf.ravel() for leaf in jax.tree.leaves(in_units)]


def polished(problem: Problem, found: Optimum) -> Optimum:
    """Move the result to the exact optimum by Newton's method, unless that makes it worse."""
    loss = SmoothLoss.around(problem, found)
    parameters = problem.space.clip(loss.parameters(loss.lowest()[0]))
    both = stack([(parameters, problem.evaluate(parameters)), found[:2]])
    parameters, evaluation = choose(both, found.scales.best(both[1]))
    return found._replace(parameters=parameters, evaluation=evaluation)


def differentiable(problem: Problem, found: Optimum) -> tuple[PyTree, Score]:
    """Return the best parameters and value, differentiable once with respect to the problem."""
    return _optimum(*eqx.partition(problem, eqx.is_inexact_array), found)


@eqx.filter_custom_jvp
def _optimum(inputs: Problem, fixed: Problem, found: Optimum) -> tuple[PyTree, Score]:
    return found.parameters, found.evaluation.value


@_optimum.def_jvp
def _changes(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
    inputs, fixed, found = primals
    # Only what changes is differentiated: a user's function may not allow the rest.
    changes = jax.tree.map(lambda _, change: change, inputs, tangents[0])
    moving, still = eqx.partition(inputs, jax.tree.map(lambda _, x: x is not None, inputs, changes))
    moving = equinox.internal.nondifferentiable(moving, msg=_FIRST_ONLY)
    rebuild = lambda moving: eqx.combine(moving, still, fixed)  # noqa: E731

    def value(moved: Problem) -> Score:
        return _lagrangian(rebuild(moved), rebuild(moving), found)

    # The checkpoint defers this work to the backward pass, which skips it for the value alone.
    of_parameters = jax.checkpoint(lambda *x: _parameters_change(rebuild, found, *x))
    change = of_parameters(moving, changes), jax.jvp(value, (moving,), (changes,))[1]
    return _optimum(eqx.combine(moving, still), fixed, found), change


def _lagrangian(problem: Problem, solved: Problem, found: Optimum) -> Score:
    """Return a changed problem's Lagrangian. Each parameter keeps its fraction of its range."""

    def carried(x: Array, unit: Array, low: Array, high: Array, *moved: Array) -> Array:
        has_range, near = jnp.isfinite(high - low), _SINGLE.polished * unit
        share = safe.divide(*(jnp.where(has_range, y - low, 0) for y in (x, high)))
        for end, new, weight in zip((low, high), moved, (1 - share, share), strict=True):
            # A parameter with one limit moves only if it lies at that limit.
            weight = jnp.where(has_range, weight, jnp.where(abs(x - end) < near, 1, 0))
            x += weight * jnp.where(jnp.isfinite(end), new - end, 0)
        return x

    new, old = problem.space, solved.space
    at = jax.tree.map(carried, found.parameters, old.units, old.low, old.high, new.low, new.high)
    if problem.is_steady:
        return problem.score.exact(at)
    scaled = found.scales.scaled(problem.smooth(at, jnp.ones(())))
    terms = jax.tree.map(jnp.multiply, found.climber.multipliers, scaled.margins)
    return found.scales.value * sum(map(jnp.sum, terms), scaled.value)


def _parameters_change(
    rebuild: Callable[[Problem], Problem], found: Optimum, inputs: Problem, changes: Problem
) -> PyTree:
    """Return the change of the optimal parameters, or NaN where the change is not defined.

    In reverse mode, a degenerate optimum still gives the derivative of any function that is
    constant along the flat directions. The score itself can be differentiated at any result,
    because the change of the parameters adds almost nothing to it.
    """
    loss = SmoothLoss.around(rebuild(inputs), found)
    gradient = lambda x, inputs: jax.grad(loss)(x, rebuild(inputs))  # noqa: E731
    try:
        jax.eval_shape(lambda: jax.jvp(gradient, (loss.start, inputs), (loss.start, changes)))
    except (ValueError, NotImplementedError):  # A function that calls the host has no Hessian.
        total = sum(jnp.sum(x.real).astype(float) for x in jax.tree.leaves(changes))
        return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan) * total, found.parameters)

    (x, converged), accuracy = loss.lowest(), loss.accuracy
    is_reached = converged & (jnp.sqrt(jnp.mean((x - loss.start) ** 2)) < _REACHED)
    slope, product = jax.linearize(lambda x: gradient(x, inputs), x)
    bounds, moves = jax.jvp(lambda x: loss.bounds(rebuild(x)), (inputs,), (changes,))
    # A limit with almost no force on it only fixes a flat direction, such as a common delay.
    is_held = (abs(slope) > accuracy.polished) & newton.is_held(x, slope, bounds, accuracy.polished)
    free = lambda v: jnp.where(is_held, 0, v)  # noqa: E731
    hessian = _without_common_shifts(loss, lambda v: free(product(free(v))), free)

    def solved(b: Vector) -> tuple[Vector, Flag]:
        """Solve the Hessian system, and report whether `b` has no part along flat directions."""
        size = abs(b).max()
        b = safe.divide(b, size)
        x, is_definite = newton.conjugate_gradients(hessian, b, accuracy.ridge, accuracy.solved)
        holds = jnp.linalg.norm(hessian(x) - b) <= _RESIDUAL * jnp.linalg.norm(b)
        return x * size, is_definite & holds

    def forward(_: Operator, b: Vector) -> Vector:
        # If the system is solvable for a random change of the outputs, no such change is flat.
        rng, pulled_back = np.random.default_rng(0), jax.linear_transpose(loss.outputs, x)
        probe = [band.as_constant(rng.normal(size=y.shape)) for y in loss.outputs(x)]
        is_regular = is_reached & solved(free(pulled_back(probe)[0]))[1]
        return jnp.where(is_regular, solved(b)[0], jnp.nan)

    def backward(_: Operator, b: Vector) -> Vector:
        solution, holds = solved(b)
        is_valid = (is_reached & holds) | _is_scores_own(loss, free, b)
        return jnp.where(is_valid, jnp.where(holds, solution, 0), jnp.nan)

    with_limits = jnp.where(is_held, jnp.where(slope > 0, *moves), 0)
    pull = jax.jvp(gradient, (x, inputs), (with_limits, changes))[1]
    inside = jax.lax.custom_linear_solve(hessian, -free(pull), forward, backward)
    return loss.parameters(with_limits + free(inside))


def _is_scores_own(loss: SmoothLoss, free: Operator, slope: Vector) -> Flag:
    """Return whether `slope` is the gradient of a smooth score, or only rounding noise."""
    is_noise = abs(slope).max() <= 10 * jnp.finfo(slope.dtype).eps
    if not loss.problem.is_steady:
        return is_noise
    own = free(jax.grad(lambda x: loss.problem.score.exact(loss.parameters(x)))(loss.start))
    return is_noise | are_parallel(own, slope)


def are_parallel(first: Vector, second: Vector) -> Flag:
    """Return whether one gradient is a multiple of the other, up to rounding errors."""
    a, b = (safe.divide(x, abs(x).max()) for x in (first, second))
    return jnp.minimum(abs(a - b).max(), abs(a + b).max()) < _SAME_SLOPE


def _without_common_shifts(loss: SmoothLoss, hessian: Operator, free: Operator) -> Operator:
    """Hold the mean along an output's last axis fixed, if shifting it changes nothing."""

    def shift_of(index: int) -> tuple[Vector, Operator]:
        output = lambda x: loss.outputs(free(x))[index]  # noqa: E731
        back = lambda y: jax.linear_transpose(output, loss.start)(y)[0]  # noqa: E731
        *rows, length = output(loss.start).shape
        wanted = band.as_constant(np.random.default_rng(0).uniform(1, 2, (*rows, 1)))

        def nearest(wanted: Float[Array, "*row 1"]) -> Vector:
            """Return the change of the free variables that comes nearest to shifting each row."""
            right = back(wanted.repeat(length, -1))
            return newton.conjugate_gradients(lambda x: back(output(x)), right, 1e-6, 1e-5).x

        def pinned(x: Vector) -> Vector:
            means = jnp.where(can_shift, output(x).mean(axis=-1, keepdims=True), 0)
            return back(means.repeat(length, -1))

        can_shift = abs(output(nearest(wanted)) - wanted).max(axis=-1, keepdims=True) < _RESIDUAL
        return nearest(jnp.where(can_shift, wanted, 0)), pinned

    shifts, pins = zip(*map(shift_of, range(len(loss.outputs(loss.start)))), strict=True)
    curves = jax.lax.map(lambda x: abs(jnp.sum(x * hessian(x))), jnp.stack(shifts))
    is_flat = curves <= _SINGLE.damping * jnp.sum(jnp.stack(shifts) ** 2, axis=1)
    return lambda x: sum(
        (jnp.where(is_flat[i], pin(x), 0) for i, pin in enumerate(pins)), hessian(x)
    )
