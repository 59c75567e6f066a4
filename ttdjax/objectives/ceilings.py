"""Ceilings on the gain where none is wanted: constraints, or penalties to add to an objective."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.tracing import is_overridden
from ttdjax.checks import Scalar, as_finite, require
from ttdjax.metrics.gain import array_gain
from ttdjax.metrics.sidelobes import highest_sidelobe, sidelobes
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, as_target
from ttdjax.numerics import safe
from ttdjax.objectives.base import BeamObjective, Objective, Score, Scores, each_beam


class _Ceiling(BeamObjective):
    ceiling: Scalar

    def __check_init__(self) -> None:
        amplitude = "must be an amplitude from 0 to 1: use 10 ** (dB / 20)"
        require("ceiling", self.ceiling, lambda x: (x >= 0) & (x <= 1), amplitude)

    @abc.abstractmethod
    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        """The gains that should stay under the ceiling."""

    def highest(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        """The exact largest of them."""
        return self.unwanted(system, precoder, beam).max()

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return -jax.nn.relu(self.highest(system, precoder, beam) - self.ceiling)

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Score:
        def sharpening_norm(system: System, precoder: Precoder, beam: AnyTarget) -> Score:
            excess = jax.nn.relu(self.unwanted(system, precoder, beam) - self.ceiling)
            largest = jax.lax.stop_gradient(excess.max())
            order = 4 * 8**progress
            total = jnp.sum(safe.divide(excess, largest) ** order)
            return -largest * jnp.where(largest > 0, total, 1) ** (1 / order)

        return each_beam(sharpening_norm, system, precoder, target).mean()

    # Our stand-in and our margins hold for our score alone, not for a subclass's.
    @property
    def _has_stand_in(self) -> bool:
        return is_overridden(self, "smooth") or not is_overridden(self, "score")

    def _as_constraint(self) -> Objective:
        return self if is_overridden(self, "score") else _Headroom(self)


class _Headroom(Objective):
    """How far the gains lie below a ceiling. Each is climbed as a constraint of its own."""

    limit: _Ceiling

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        highest = each_beam(self.limit.highest, system, precoder, target)
        return self.limit.ceiling - highest.max()

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        unwanted = each_beam(self.limit.unwanted, system, precoder, target)
        return self.limit.ceiling - unwanted

    @property
    def _per_beam(self) -> bool:
        return True


class Null(_Ceiling):
    """Minus the largest excess of the gain over `ceiling`, toward other targets, across the band.

    Args:
        toward: One or more targets to spare.
        ceiling: The amplitude that is tolerated. As a constraint it must be above 0 to be met.
    """

    toward: AnyTarget

    def __init__(self, toward: Any, ceiling: Any = 0.0) -> None:
        self.toward = as_target(toward, "toward")
        self.ceiling = as_finite("ceiling", ceiling)

    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        return array_gain(system, precoder, self.toward)


class Sidelobes(_Ceiling):
    """Minus the largest excess of any sidelobe over `ceiling`, across the band.

    It covers every `psi` from -1 to 1 on the array's horizon, up to the very edge of the guard, and
    is true to 0.05 dB. For other cuts of a planar array, give `Null` the directions.

    Args:
        ceiling: The amplitude that is tolerated.
        guard: How far the main lobe extends to each side of the target, in `psi`.
    """

    guard: Scalar

    def __init__(self, ceiling: Any, guard: Any) -> None:
        self.ceiling = as_finite("ceiling", ceiling)
        self.guard = as_finite("guard", guard)
        in_range = lambda x: (x > 0) & (x < 2)  # noqa: E731
        require("guard", self.guard, in_range, "must be a distance in psi, from 0 to 2")

    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        return sidelobes(system, precoder, beam, self.guard)

    def highest(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return highest_sidelobe(system, precoder, beam, self.guard)
