"""This module says what an optimiser moves, and keeps the devices' settings in their ranges."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.model.hardware.network import Network, network_of
from ttdjax.model.precoder import Residual
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.refine.tuning import TUNING


class Variables(NamedTuple):
    """These are residual phases in radians, and each device's setting in a unit to match."""

    phases: Float[Array, "*chain ttd element"]
    delays: Float[Array, "*chain device"]


class Box(NamedTuple):
    """This keeps the ranges, by projection or by the map `half (1 + sin(u / half))`."""

    system: System
    smooth: bool

    @property
    def network(self) -> Network:
        return network_of(self.system, self.system.carrier)

    @property
    def per_cycle(self) -> Any:
        """A delay of one cycle turns the phase across the band by this many radians (RMS)."""
        # The steps of devices that share a subarray add up.
        factor = 2 * np.pi / 12**0.5 * (1 if self.network.is_parallel else TUNING.chained)
        # A delay moves all phases of its subarray. Adam normalises that away; L-BFGS does not.
        factor *= self.system.antennas_per_ttd**0.5 if self.smooth else 1
        return self.system.bandwidth / self.system.carrier * factor

    def to_variables(self, residual: Residual) -> Variables:
        settings = self.network.settings(residual.delays)
        half = self._half(settings)
        centered = settings * self.per_cycle - half
        if self.smooth:
            sine = jnp.clip(safe.divide(centered, half), -TUNING.inside, TUNING.inside)
            centered = half * jnp.arcsin(sine)
        return Variables(2 * jnp.pi * residual.turns, centered)

    def to_residual(self, variables: Variables) -> Residual:
        centered, half = variables.delays, self._half(variables.delays)
        if self.smooth:
            centered = half * jnp.sin(safe.divide(centered, half))
        delays = self.network.delays((centered + half) * (1 / self.per_cycle))
        return Residual(variables.phases / (2 * jnp.pi), delays)

    def project(self, variables: Variables) -> Variables:
        if self.smooth:
            return variables
        half = self._half(variables.delays)
        return variables._replace(delays=jnp.clip(variables.delays, -half, half))

    def _half(self, like: Array) -> Array:
        return jnp.broadcast_to(self.network.ranges / 2 * self.per_cycle, like.shape)
