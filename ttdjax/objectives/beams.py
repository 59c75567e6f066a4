"""Objectives on the gain toward the target."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ttdjax.checks import Scalar, as_count, as_finite, require
from ttdjax.metrics import kernels
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder, to_residual
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets import AnyTarget, is_link, turned
from ttdjax.model.wavefront import anchor, wavefront
from ttdjax.numerics import band
from ttdjax.numerics.turns import phasor
from ttdjax.objectives.base import BeamObjective, Effort, Relaxed, Score

# The soft minimum's temperature, relative to the values' size, at the first and the last step.
_WARM, _COLD = 0.1, 0.001


def soft_min(values: Any, progress: Any = 1.0) -> Score:
    r"""A smooth minimum of all `values`, for `Objective.smooth`. It sharpens with `progress`.

    $$-T \log \operatorname{mean}\, e^{-v / T}, \qquad
    T = 0.1 \cdot 0.01^p \operatorname{mean} |v|$$

    It lies between the minimum and the mean. For a soft maximum, take `-soft_min(-values)`.

    Examples:
        >>> import ttdjax as tj
        >>> print(*(f"{tj.objectives.soft_min([0.5, 0.9], p):.3f}" for p in (0.0, 1.0)))
        0.548 0.500
    """
    values = jnp.asarray(as_finite("values", values))
    size = abs(values).mean()
    temperature = jnp.where(size > 0, size, 1) * _WARM * (_COLD / _WARM) ** progress
    # Counted from the lowest, since a quotient's derivative would square a tiny temperature.
    unit = jax.lax.stop_gradient(temperature)
    lowest, warmth = jax.lax.stop_gradient(values.min()), temperature / unit
    return lowest - temperature * jnp.log(jnp.exp((lowest - values) / unit / warmth).mean())


class _MeanGain(BeamObjective):
    @property
    def _effort(self) -> Effort:
        # The starts are nearly optimal, so few short steps with little momentum arrive soonest.
        return Effort(steps=14, starts=3, heat=3, learning_rate=0.1, momentum=0.4)

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return array_gain(system, precoder, beam).mean()

    def _relax(self, system: System, target: AnyTarget, n_nodes: int) -> Relaxed:
        if is_link(target):
            return super()._relax(system, target, n_nodes)
        front = wavefront(system, target)
        count = n_nodes if front.drift is None else system.n_subcarriers
        nodes, weights = band.quadrature(system.n_subcarriers, count)
        response, weights = kernels.on_grid(system, front, nodes), band.as_constant(weights)
        return lambda residual, _: jnp.sum(kernels.magnitude(response(residual)) * weights)


class _MinGain(BeamObjective):
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return array_gain(system, precoder, beam).min()

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Score:
        gains = jnp.atleast_2d(array_gain(system, precoder, target))
        return jax.vmap(soft_min, (0, None))(gains, progress).mean()


class _Frobenius(BeamObjective):
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        front = wavefront(system, beam)
        cycles, turns = anchor(system, front)
        response = kernels.response(system, front, to_residual(system, front, precoder))
        return 2 * jnp.mean((response * phasor(turns + band_offsets(system) * cycles)).real) - 2


mean_gain = _MeanGain()
"""The mean of the gain over the subcarriers."""

min_gain = _MinGain()
"""The gain of the worst subcarrier. `Refine` climbs a soft minimum that sharpens as it goes."""

frobenius = _Frobenius()
"""Minus the paper's objective (14a): the mean squared distance to the ideal analog precoder.

For `psi < 0` it is that of the mirrored problem, as in Remark 1.
"""


class RobustGain(BeamObjective):
    """The mean gain when the azimuth (for a bare `psi`, the AoD) is uncertain.

    Args:
        spread: The error is uniform within plus or minus this angle, in radians.
        n_points: Angles that sample it. Keep them less than half a beamwidth apart.
    """

    spread: Scalar
    n_points: int = eqx.field(static=True)

    def __init__(self, spread: Any, n_points: Any = 21) -> None:
        self.spread = as_finite("spread", spread)
        in_range = lambda x: (x >= 0) & (x <= np.pi / 2)  # noqa: E731
        require("spread", self.spread, in_range, "must be from 0 to pi / 2. It is in radians")
        self.n_points = as_count("n_points", n_points)

    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        errors = 2 * self.spread * jnp.asarray(band.subcarriers(self.n_points))
        return array_gain(system, precoder, jax.vmap(turned, (None, 0))(beam, errors)).mean()
