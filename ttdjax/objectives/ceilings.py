"""Penalties on gain where none is wanted. Add them to an objective that rewards the main beam."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, as_target
from ttdjax.model.wavefront import local_direction
from ttdjax.numerics import safe
from ttdjax.numerics.checks import Scalar, as_finite, require
from ttdjax.objectives.base import BeamObjective, Relaxed, Score, via_precoder

_POINTS_PER_ANTENNA = 4


class _Ceiling(BeamObjective):
    ceiling: Scalar

    def __check_init__(self) -> None:
        amplitude = "must be an amplitude from 0 to 1: use 10 ** (dB / 20)"
        require("ceiling", self.ceiling, lambda x: (x >= 0) & (x <= 1), amplitude)

    @abc.abstractmethod
    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        """The gains that should stay under the ceiling."""

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return -jax.nn.relu(self.unwanted(system, precoder, beam).max() - self.ceiling)

    def relax_beam(self, system: System, beam: AnyTarget, n_nodes: int) -> Relaxed:
        def sharpening_norm(precoder: Precoder, progress: Score) -> Score:
            excess = jax.nn.relu(self.unwanted(system, precoder, beam) - self.ceiling)
            largest = jax.lax.stop_gradient(excess.max())
            order = 4 * 8**progress
            total = jnp.sum(safe.divide(excess, largest) ** order)
            return -largest * jnp.where(largest > 0, total, 1) ** (1 / order)

        return via_precoder(system, beam, sharpening_norm)


class Null(_Ceiling):
    """Minus the largest excess of the gain over `ceiling`, toward other targets, across the band.

    Args:
        toward: One or more targets to spare.
        ceiling: The amplitude that is tolerated.
    """

    toward: AnyTarget

    def __init__(self, toward: Any, ceiling: Any = 0.0) -> None:
        self.toward = as_target(toward, "toward")
        self.ceiling = as_finite("ceiling", ceiling)

    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        return array_gain(system, precoder, self.toward)


class Sidelobes(_Ceiling):
    """Minus the largest excess of any sidelobe over `ceiling`, across the band.

    It scans `psi` from -1 to 1 on the array's horizon, at four points for each antenna. For other
    cuts of a planar array, give `Null` the directions.

    Args:
        ceiling: The amplitude that is tolerated.
        guard: How far the main lobe extends to each side of the target, in `psi`.
    """

    guard: Scalar

    def __init__(self, ceiling: Any, guard: Any) -> None:
        self.ceiling = as_finite("ceiling", ceiling)
        self.guard = as_finite("guard", guard)
        require(
            "guard",
            self.guard,
            lambda x: (x > 0) & (x < 2),
            "must be a distance in psi, from 0 to 2",
        )

    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        psi = jnp.linspace(-1, 1, _POINTS_PER_ANTENNA * system.n_antennas + 1)
        outside = abs(psi - local_direction(system, beam)[1]) > self.guard
        return jnp.where(outside[:, None], array_gain(system, precoder, psi), 0)
