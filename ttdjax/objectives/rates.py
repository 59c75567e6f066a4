"""Objectives that score a whole link, so that all its RF chains are refined together."""

import equinox as eqx
import jax.numpy as jnp

from ttdjax._runtime.tracing import pure
from ttdjax.checks import Numbers, Values
from ttdjax.errors import require_choice
from ttdjax.metrics.links import as_snr
from ttdjax.metrics.multiuser import checked_weights, sum_rate
from ttdjax.metrics.rate import ALLOCATIONS, achievable_rate
from ttdjax.metrics.schemes import SCHEMES
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget
from ttdjax.objectives.base import Objective, Score
from ttdjax.objectives.hints import Hints

# A rate rises slowly, and its first steps do not show which start will end highest.
_RATE = Hints(steps=60, starts=4, screening_steps=None, early_stop=False, momentum=0.8, scan=False)


class Rate(Objective):
    """The `achievable_rate` of a channel, averaged over `snr` if that is an array.

    The arguments are the same as in `achievable_rate`.
    """

    snr: Values
    allocation: str = eqx.field(static=True)
    n_streams: int | None = eqx.field(static=True)

    def __init__(
        self, snr: Numbers, *, allocation: str = "equal", n_streams: int | None = None
    ) -> None:
        require_choice("allocation", allocation, ALLOCATIONS)
        self.snr, self.allocation, self.n_streams = as_snr(snr), allocation, n_streams

    @property
    def hints(self) -> Hints:
        return _RATE.replace(snr=jnp.exp(jnp.log(jnp.asarray(self.snr, float) + 1e-30).mean()))

    @pure
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return achievable_rate(
            system, precoder, target, self.snr, allocation=self.allocation, n_streams=self.n_streams
        ).mean()


class SumRate(Objective):
    """The `sum_rate` of a `MultiUser` or `SubBands`, averaged over `snr` if that is an array.

    The arguments are the same as in `user_rates`.
    """

    snr: Values
    scheme: str = eqx.field(static=True)
    weights: Values | None

    def __init__(
        self, snr: Numbers, *, scheme: str = "regularized", weights: Numbers | None = None
    ) -> None:
        require_choice("scheme", scheme, SCHEMES)
        self.snr, self.scheme = as_snr(snr), scheme
        self.weights = None if weights is None else checked_weights(weights, scheme)

    @property
    def hints(self) -> Hints:
        return _RATE

    @pure
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return sum_rate(
            system, precoder, target, self.snr, scheme=self.scheme, weights=self.weights
        ).mean()
