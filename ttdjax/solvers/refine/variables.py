"""What an optimiser moves, and how its delays stay in their range."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax.model.precoder import Residual
from ttdjax.model.system import System
from ttdjax.numerics import safe

# The smooth map is flat at the bounds, so a start is kept within this share of the range.
_INSIDE = 0.995


class Variables(NamedTuple):
    """Residual phases in radians, and delays in a unit to match."""

    phases: Float[Array, "*chain ttd element"]
    delays: Float[Array, "*chain ttd"]


class Box(NamedTuple):
    """The delays' range: kept by projection, or by the map `half (1 + sin(u / half))`."""

    system: System
    smooth: bool

    @property
    def unit(self) -> Any:
        """The delay, in cycles, that turns the phase by one radian (RMS) across the band."""
        unit = 12**0.5 * self.system.carrier / (2 * jnp.pi * self.system.bandwidth)
        # A delay moves all phases of its subarray. Adam normalises that away; L-BFGS does not.
        return unit / self.system.antennas_per_ttd**0.5 if self.smooth else unit

    @property
    def half(self) -> Any:
        return self.system.t_max * self.system.carrier / 2 / self.unit

    def to_variables(self, residual: Residual) -> Variables:
        centered = residual.delays / self.unit - self.half
        if self.smooth:
            centered = self.half * jnp.arcsin(
                jnp.clip(safe.divide(centered, self.half), -_INSIDE, _INSIDE)
            )
        return Variables(2 * jnp.pi * residual.turns, centered)

    def to_residual(self, variables: Variables) -> Residual:
        centered = variables.delays
        if self.smooth:
            centered = self.half * jnp.sin(safe.divide(centered, self.half))
        return Residual(variables.phases / (2 * jnp.pi), (centered + self.half) * self.unit)

    def project(self, variables: Variables) -> Variables:
        if self.smooth:
            return variables
        return variables._replace(delays=jnp.clip(variables.delays, -self.half, self.half))
