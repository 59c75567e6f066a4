"""This module finds how an optimum moves with its inputs, by the implicit function theorem.

At an optimum the loss's gradient `G(x, p)` vanishes in every variable that no bound holds. So
`H dx = -dG/dp dp` there, and the other variables move with their bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ttdjax.numerics import band, newton, safe
from ttdjax.numerics.newton import Operator, Vector
from ttdjax.refine.landscape import Landscape
from ttdjax.refine.tuning import TUNING

Flag = Bool[Array, ""]


class Polished(NamedTuple):
    """This is an optimum to many digits, with the Hessian in its free variables.

    Attributes:
        is_reached: Whether the search had ended near it.
        is_free: For each variable, whether no bound holds it.
        is_at_top: Whether the end of its range does.
    """

    landscape: Landscape
    x: Vector
    is_reached: Flag
    is_free: Bool[Array, " n"]
    is_at_top: Bool[Array, " n"]
    hessian: Operator

    @classmethod
    def of(cls, landscape: Landscape) -> "Polished":
        (x, converged), accuracy = landscape.lowest(), landscape.accuracy
        distance = jnp.sqrt(jnp.mean((x - landscape.joined(*landscape.start)) ** 2))
        is_reached, bounds = (
            converged & (distance < TUNING.reached),
            landscape.bounds(landscape.inputs),
        )
        slope, product = jax.linearize(lambda x: jax.grad(landscape.loss)(x, landscape.inputs), x)
        # A bound that hardly pushes only fixes what makes no difference, such as a common delay.
        pushes = abs(slope) > accuracy.polished
        is_free = ~(pushes & newton.is_held(x, slope, bounds, accuracy.polished))
        hessian = lambda v: jnp.where(is_free, product(jnp.where(is_free, v, 0)), 0)  # noqa: E731
        pinned = _without_common_shifts(landscape, hessian, is_free)
        return cls(landscape, x, is_reached, is_free, ~is_free & (slope < 0), pinned)

    def is_regular(self) -> Flag:
        """Tell whether it was reached, and whether every change of the precoder costs something."""
        pulled_back = jax.linear_transpose(self.landscape.design, self.x)
        rng, (turns, delays) = np.random.default_rng(0), self.landscape.design(self.x)
        probe = 2 * jnp.pi * band.as_constant(rng.normal(size=turns.shape))
        probe = probe, self.landscape.per_second * band.as_constant(rng.normal(size=delays.shape))
        return self.is_reached & self._solved(self._free(pulled_back(probe)[0]))[1]

    def change(self, tangents: PyTree, is_objectives: Callable[[Vector], Flag]) -> Vector:
        """Return how it moves, which is NaN where that is not defined.

        In reverse mode a degenerate optimum serves any function that its flat directions leave
        alone. And any design serves the objective itself, to which the move adds next to nothing.
        """
        landscape, inputs = self.landscape, self.landscape.inputs

        def forward(_: Operator, b: Vector) -> Vector:
            return jnp.where(self.is_regular(), self._solved(b)[0], jnp.nan)

        def backward(_: Operator, b: Vector) -> Vector:
            x, holds = self._solved(b)
            is_valid = (self.is_reached & holds) | is_objectives(b)
            return jnp.where(is_valid, jnp.where(holds, x, 0), jnp.nan)

        tops = jax.jvp(lambda p: landscape.bounds(p)[1], (inputs,), (tangents,))[1]
        with_bounds = jnp.where(self.is_at_top, tops, 0)
        pull = jax.jvp(jax.grad(landscape.loss), (self.x, inputs), (with_bounds, tangents))[1]
        moves = jax.lax.custom_linear_solve(self.hessian, -self._free(pull), forward, backward)
        return with_bounds + self._free(moves)

    def _free(self, x: Vector) -> Vector:
        return jnp.where(self.is_free, x, 0)

    def _solved(self, b: Vector) -> tuple[Vector, Flag]:
        """Solve, and tell whether `b` lay clear of flat directions and the solution holds."""
        size, (*_, ridge, solved) = abs(b).max(), self.landscape.accuracy
        b = safe.divide(b, size)
        x, is_definite = newton.conjugate_gradients(self.hessian, b, ridge, solved)
        holds = jnp.linalg.norm(self.hessian(x) - b) <= TUNING.residual * jnp.linalg.norm(b)
        return x * size, is_definite & holds


def _without_common_shifts(
    landscape: Landscape, hessian: Operator, is_free: Bool[Array, " n"]
) -> Operator:
    """Hold each chain's mean phase and mean delay fixed, if shifting them changes nothing."""
    phases, settings = landscape.start
    draws = band.as_constant(np.random.default_rng(0).uniform(1, 2, (*settings.shape[:-1], 1)))

    def delays(x: Vector) -> Array:
        return landscape.design(jnp.where(is_free, x, 0))[1] * landscape.per_second

    def back(own: Array) -> Vector:
        return jax.linear_transpose(delays, landscape.joined(0.0, 0.0))(own)[0]

    def is_flat(x: Vector) -> Flag:
        return abs(jnp.sum(x * hessian(x))) <= TUNING.flat * jnp.sum(x**2)

    # These settings delay all of a chain's subarrays alike, where its free devices can.
    wanted = jnp.broadcast_to(draws, phases.shape[:-1])
    shift = newton.conjugate_gradients(lambda x: back(delays(x)), back(wanted), 1e-6, 1e-5).x
    can_shift = abs(delays(shift) - wanted).max(axis=-1, keepdims=True) < 0.01
    shift *= landscape.joined(0.0, can_shift.astype(float))
    turns, shifts = jax.lax.map(
        is_flat, jnp.stack([landscape.joined(draws[..., None], 0.0), shift])
    )

    def operator(x: Vector) -> Vector:
        phase = landscape.parts(x).phases.mean(axis=(-2, -1), keepdims=True)
        delay = jnp.where(shifts & can_shift, delays(x).mean(axis=-1, keepdims=True), 0)
        held = back(jnp.broadcast_to(delay, wanted.shape))
        return hessian(x) + landscape.joined(jnp.where(turns, phase, 0), 0.0) + held

    return operator
