"""Upper limits on the gain in unwanted directions, for use as constraints or penalties."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ttdjax._runtime.tracing import pure
from ttdjax.checks import Scalar, as_finite, require
from ttdjax.metrics.gain import array_gain
from ttdjax.metrics.sidelobes import highest_sidelobe, sidelobes
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target
from ttdjax.numerics import safe
from ttdjax.objectives.base import BeamObjective, Objective, Score, Scores, each_beam
from ttdjax.objectives.hints import WORST_CASE, Hints


class _Ceiling(BeamObjective):
    ceiling: Scalar

    def __check_init__(self) -> None:
        amplitude = "must be an amplitude of at least 0: use 10 ** (dB / 20)"
        require("ceiling", self.ceiling, lambda x: x >= 0, amplitude)

    @abc.abstractmethod
    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        """Return the gains that should stay under the ceiling."""

    def highest(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        """Return the exact maximum of the unwanted gains."""
        return self.unwanted(system, precoder, beam).max()

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return -jax.nn.relu(self.highest(system, precoder, beam) - self.ceiling)

    @pure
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

    @property
    def hints(self) -> Hints:
        return WORST_CASE.replace(per_beam=True, scan=False, margins=_Headroom(self))


class _Headroom(Objective):
    """The margin of the gains below a ceiling. The ascent treats each gain as one constraint."""

    limit: _Ceiling

    @property
    def hints(self) -> Hints:
        return WORST_CASE.replace(per_beam=True, scan=False)

    @pure
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        highest = each_beam(self.limit.highest, system, precoder, target)
        return self.limit.ceiling - highest.max()

    @pure
    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        unwanted = each_beam(self.limit.unwanted, system, precoder, target)
        return self.limit.ceiling - unwanted


class Null(_Ceiling):
    """A penalty on the largest amount by which the gain toward other targets exceeds `ceiling`.

    Args:
        toward: One or more targets toward which the gain should be low.
        ceiling: The highest allowed gain, as an amplitude. When `Null` is a constraint, it can be
            met only if `ceiling` is above 0.
    """

    toward: AnyTarget

    def __init__(self, toward: TargetLike, ceiling: ArrayLike = 0.0) -> None:
        self.toward = as_target(toward, "toward")
        self.ceiling = as_finite("ceiling", ceiling)

    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        return array_gain(system, precoder, self.toward)


class Sidelobes(_Ceiling):
    """A penalty on the largest amount by which a sidelobe exceeds `ceiling` on any subcarrier.

    The penalty covers every `psi` from -1 to 1 on the array's horizon, up to the edges of the
    guard, and is accurate to 0.05 dB. For other cuts of a planar array's pattern, pass the
    directions to `Null`.

    Args:
        ceiling: The highest allowed sidelobe gain, as an amplitude.
        guard: The distance in `psi`, on each side of the target, that counts as the main lobe.
    """

    guard: Scalar

    def __init__(self, ceiling: ArrayLike, guard: ArrayLike) -> None:
        self.ceiling = as_finite("ceiling", ceiling)
        self.guard = as_finite("guard", guard)
        in_range = lambda x: (x > 0) & (x < 2)  # noqa: E731
        require("guard", self.guard, in_range, "must be a distance in psi, from 0 to 2")

    def unwanted(self, system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, "..."]:
        return sidelobes(system, precoder, beam, self.guard)

    def highest(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return highest_sidelobe(system, precoder, beam, self.guard)
