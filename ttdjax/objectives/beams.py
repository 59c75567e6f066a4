"""Objectives that score the gain toward the target."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ttdjax._runtime.tracing import pure
from ttdjax.checks import Numbers, Scalar, as_count, as_finite, require
from ttdjax.metrics.gain import array_gain, array_response
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.base import AnyTarget, turned
from ttdjax.model.targets.wavefront import anchor, wavefront
from ttdjax.numerics import band
from ttdjax.numerics.turns import phasor
from ttdjax.objectives.base import BeamObjective, Score
from ttdjax.objectives.hints import WORST_CASE, Hints

# The soft minimum's temperature, relative to the values' size, at the first and the last step.
_WARM, _COLD = 0.1, 0.001


def soft_min(values: Numbers, progress: ArrayLike = 1.0) -> Score:
    r"""Return a smooth minimum of `values`, for use in `Objective.smooth`.

    $$-T \log \operatorname{mean}\, e^{-v / T}, \qquad
    T = 0.1 \cdot 0.01^p \operatorname{mean} |v|$$

    The result lies between the minimum and the mean, and gets closer to the minimum as `progress`
    ($p$) goes from 0 to 1. For a soft maximum, use `-soft_min(-values)`.

    Examples:
        >>> import ttdjax as tj
        >>> print(*(f"{tj.objectives.soft_min([0.5, 0.9], p):.3f}" for p in (0.0, 1.0)))
        0.548 0.500
    """
    values = jnp.asarray(as_finite("values", values))
    size = abs(values).mean()
    temperature = jnp.where(size > 0, size, 1) * _WARM * (_COLD / _WARM) ** progress
    # Subtract the lowest value first: a quotient's derivative would square a tiny temperature.
    unit = jax.lax.stop_gradient(temperature)
    lowest, warmth = jax.lax.stop_gradient(values.min()), temperature / unit
    return lowest - temperature * jnp.log(jnp.exp((lowest - values) / unit / warmth).mean())


@pure
def _itself(gain: Score) -> Score:
    return gain


# The starts are nearly optimal, so a few short steps with little momentum converge fastest.
_QUICK = Hints(steps=14, starts=3, screening_steps=3, learning_rate=0.1, momentum=0.4)
_MEAN_GAIN = _QUICK.replace(per_beam=True, has_surrogate=False, of_gain=_itself, scan=False)


class _MeanGain(BeamObjective):
    @property
    def hints(self) -> Hints:
        return _MEAN_GAIN

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return array_gain(system, precoder, beam).mean()


class _MinGain(BeamObjective):
    @property
    def hints(self) -> Hints:
        return WORST_CASE.replace(per_beam=True, scan=False)

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return array_gain(system, precoder, beam).min()

    @pure
    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Score:
        gains = jnp.atleast_2d(array_gain(system, precoder, target))
        return jax.vmap(soft_min, (0, None))(gains, progress).mean()


class _Frobenius(BeamObjective):
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        cycles, turns = anchor(system, wavefront(system, beam))
        ideal = phasor(turns + band_offsets(system) * cycles)
        return 2 * jnp.mean((array_response(system, precoder, beam) * ideal).real) - 2


mean_gain = _MeanGain()
"""The mean of the gain over the subcarriers."""

min_gain = _MinGain()
"""The gain on the worst subcarrier. `Refine` maximises a soft minimum that sharpens gradually."""

frobenius = _Frobenius()
"""The negative mean squared distance to the ideal analog precoder: minus the paper's (14a).

For `psi < 0`, the distance is taken in the mirrored problem, as in the paper's Remark 1.
"""


class RobustGain(BeamObjective):
    """The mean gain, averaged over an error in the azimuth (for a bare `psi`, in the AoD).

    Args:
        spread: The largest error, in radians. The error is uniform from `-spread` to `spread`.
        n_points: The number of angles that sample the error. Choose enough that they are less than
            half a beamwidth apart.
    """

    spread: Scalar
    n_points: int = eqx.field(static=True)

    def __init__(self, spread: ArrayLike, n_points: int = 21) -> None:
        self.spread = as_finite("spread", spread)
        in_range = lambda x: (x >= 0) & (x <= np.pi / 2)  # noqa: E731
        require("spread", self.spread, in_range, "must be from 0 to pi / 2. It is in radians")
        self.n_points = as_count("n_points", n_points)

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        errors = 2 * self.spread * jnp.asarray(band.subcarriers(self.n_points))
        return array_gain(system, precoder, jax.vmap(turned, (None, 0))(beam, errors)).mean()
