"""Objectives on a whole link, for which all RF chains are refined together."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ttdjax.checks import Values
from ttdjax.errors import require_choice
from ttdjax.metrics.links import as_snr
from ttdjax.metrics.multiuser import sum_rate
from ttdjax.metrics.rate import ALLOCATIONS, achievable_rate
from ttdjax.metrics.schemes import SCHEMES
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget
from ttdjax.objectives.base import Effort, Objective, Score


class _LinkObjective(Objective):
    @property
    def _effort(self) -> Effort:
        # A rate rises slowly, and its first steps do not show which start will end highest.
        return Effort(steps=60, starts=4, heat=None, momentum=0.8)


class Rate(_LinkObjective):
    """`achievable_rate` of a `Channel`, with its arguments; averaged over several SNRs."""

    snr: Values
    allocation: str = eqx.field(static=True)
    n_streams: int | None = eqx.field(static=True)

    def __init__(
        self, snr: Any, *, allocation: str = "equal", n_streams: int | None = None
    ) -> None:
        require_choice("allocation", allocation, ALLOCATIONS)
        self.snr, self.allocation, self.n_streams = as_snr(snr), allocation, n_streams

    @property
    def _snr(self) -> Any:
        return jnp.exp(jnp.log(jnp.asarray(self.snr, float) + 1e-30).mean())

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return achievable_rate(
            system, precoder, target, self.snr, allocation=self.allocation, n_streams=self.n_streams
        ).mean()


class SumRate(_LinkObjective):
    """`sum_rate` of a `MultiUser`, with its arguments; averaged over several SNRs."""

    snr: Values
    scheme: str = eqx.field(static=True)

    def __init__(self, snr: Any, *, scheme: str = "regularized") -> None:
        require_choice("scheme", scheme, SCHEMES)
        self.snr, self.scheme = as_snr(snr), scheme

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return sum_rate(system, precoder, target, self.snr, scheme=self.scheme).mean()
