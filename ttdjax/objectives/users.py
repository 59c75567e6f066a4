"""Objectives that weight the users of `SubBands` equally, whatever their shares of the band."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.tracing import pure
from ttdjax.metrics.bands import user_gains
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget
from ttdjax.objectives.base import Objective, Score
from ttdjax.objectives.beams import soft_min
from ttdjax.objectives.hints import WORST_CASE, Hints


def _decibels(gains: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Convert amplitudes to dB. Zero becomes -200 dB, so that the result stays finite."""
    return 20 * jnp.log10(gains + 1e-10)


# The lag search finds two of the starts for this same objective, so a short ascent is enough.
_FAIR = Hints(starts=7, steps=60, scan=False)


class _FairGain(Objective):
    @property
    def hints(self) -> Hints:
        return _FAIR

    @pure
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return _decibels(user_gains(system, precoder, target)).mean()


class _MinUserGain(Objective):
    @property
    def hints(self) -> Hints:
        return WORST_CASE.replace(scan=False)

    @pure
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return _decibels(user_gains(system, precoder, target).min())

    @pure
    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Score:
        return _decibels(soft_min(user_gains(system, precoder, target), progress))


fair_gain = _FairGain()
"""The mean power gain of each user of `SubBands` in dB, averaged over the users.

A perfect beam has 0 dB. Add `10 log10(n_antennas)` to get the gain relative to a single antenna.
"""

min_user_gain = _MinUserGain()
"""The lowest mean power gain among the users of `SubBands`, in dB."""
