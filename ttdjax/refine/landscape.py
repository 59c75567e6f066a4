"""Near an optimum, one target's problem is a smooth loss over one vector, within a box.

A worst case is its sharpest soft minimum, and a constraint is a stiff penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Residual
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget
from ttdjax.numerics import band, newton
from ttdjax.numerics.newton import Vector
from ttdjax.objectives.base import Score
from ttdjax.refine.problem import Plan
from ttdjax.refine.search import Optimum
from ttdjax.refine.tuning import TUNING
from ttdjax.refine.variables import Box, Variables

# This makes a plan, a system and a target of the inputs that are differentiated.
Rebuild = Callable[[PyTree], tuple[Plan, System, AnyTarget]]


class Accuracy(NamedTuple):
    """These are what a precision allows, beside a usual curvature of 1.

    Attributes:
        polished: The distance from the optimum at which Newton's method ends, in radians.
        damping: What Newton's method adds to the curvature, so that noise does not move it.
        ridge: Directions that curve less than this count as flat.
        solved: The relative residual of a linear solve.
    """

    polished: float
    damping: float
    ridge: float
    solved: float


_SINGLE, _DOUBLE = Accuracy(1e-3, 1e-3, 1e-5, 1e-4), Accuracy(1e-5, 1e-6, 1e-8, 1e-6)


class Landscape(NamedTuple):
    """The vector holds the residual phases in radians, and then the devices' settings.

    Attributes:
        inputs: Those for which the optimum was found.
        start: Where the search ended.
        per_second: The unit of the settings, which makes them curve as the phases do.
        curvature: The unit of the loss, which makes that curvature about 1.
    """

    rebuild: Rebuild
    inputs: PyTree
    found: Optimum
    start: Variables
    per_second: Float[Array, ""]
    curvature: Float[Array, ""]

    @classmethod
    def around(cls, rebuild: Rebuild, inputs: PyTree, found: Optimum) -> "Landscape":
        (plan, system, target), at, end = rebuild(inputs), found.unrounded, jnp.ones(())
        per_second = Box(system, smooth=True).per_cycle * system.carrier
        settings = network_of(system).settings(at.delays / system.carrier)
        start = Variables(2 * jnp.pi * at.turns, settings * per_second)
        objective = plan.merit(system, target, found.scales).objective
        scatter = band.as_constant(np.random.default_rng(0).uniform(-1, 1, at.turns.shape))
        scattered = at._replace(turns=at.turns + scatter / (2 * jnp.pi))
        lost = abs(objective(at, end) - objective(scattered, end)) / found.scales.value
        curvature = jnp.where(lost > 0, 2 * lost / jnp.sum(scatter**2), 1)
        return cls(rebuild, inputs, found, start, jnp.asarray(per_second), curvature)

    @property
    def accuracy(self) -> Accuracy:
        return _DOUBLE if self.curvature.dtype == jnp.float64 else _SINGLE

    def lowest(self) -> tuple[Vector, Bool[Array, ""]]:
        """Return the optimum next to the start, and whether Newton's method converged to it."""
        bounds, (polished, damping, *_) = self.bounds(self.inputs), self.accuracy
        start = jnp.clip(self.joined(*self.start), *bounds)
        return newton.minimize(
            lambda x: self.loss(x, self.inputs), start, bounds, damping, polished
        )

    def has_hessian(self, changes: PyTree) -> bool:
        """Tell whether the loss can be differentiated twice, as one that calls the host cannot."""
        x = self.joined(*self.start)
        try:
            jax.eval_shape(lambda: jax.jvp(jax.grad(self.loss), (x, self.inputs), (x, changes)))
        except (ValueError, NotImplementedError):
            return False
        return True

    def joined(self, phases: ArrayLike, delays: ArrayLike) -> Vector:
        """Return the vector of whatever broadcasts to its two parts."""
        parts = zip((phases, delays), self.start, strict=True)
        return jnp.concatenate([jnp.broadcast_to(x, like.shape).ravel() for x, like in parts])

    def parts(self, x: Vector) -> Variables:
        phases, delays = jnp.split(x, [self.start.phases.size])
        return Variables(
            phases.reshape(self.start.phases.shape), delays.reshape(self.start.delays.shape)
        )

    def design(self, x: Vector) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Return the residual turns, and the subarrays' delays in seconds. It is linear."""
        (phases, settings), system = self.parts(x), self.rebuild(self.inputs)[1]
        return phases / (2 * jnp.pi), network_of(system).delays(settings / self.per_second)

    def bounds(self, inputs: PyTree) -> tuple[Vector, Vector]:
        ranges = network_of(self.rebuild(inputs)[1]).ranges * self.per_second
        return self.joined(-jnp.inf, 0.0), self.joined(jnp.inf, ranges)

    def loss(self, x: Vector, inputs: PyTree) -> Score:
        (plan, system, target), (turns, delays) = self.rebuild(inputs), self.design(x)
        merit = plan.merit(system, target, self.found.scales)
        at = Residual(turns, delays * system.carrier)
        return (
            -merit(at, jnp.ones(()), self.found.multipliers, TUNING.rigid_penalty)[0]
            / self.curvature
        )
