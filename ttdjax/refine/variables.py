"""The parameters that `Refine` gives to `maximize`, with their limits and their units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, Residual, from_residual
from ttdjax.model.system import System
from ttdjax.model.targets.waves import Wavefront

# The steps of chained devices add up in a subarray's delay, so they are smaller by this factor.
_CHAINED = 2.0


class Variables(NamedTuple):
    """A design as its residual phases at the carrier, and each delay device's setting.

    Residual phases are measured relative to the phases that match the target. Changing a delay then
    does not change the response at the carrier, which makes the problem well conditioned.

    Attributes:
        phases: The residual phase of each antenna, in radians.
        delays: The setting of each delay device, in seconds.
    """

    phases: Float[Array, "*chain ttd element"]
    delays: Float[Array, "*chain device"]

    @classmethod
    def of(cls, system: System, residual: Residual) -> "Variables":
        settings = network_of(system).settings(residual.delays / system.carrier)
        return cls(2 * jnp.pi * residual.turns, settings)

    def residual(self, system: System) -> Residual:
        delays = network_of(system).delays(self.delays)
        return Residual(self.phases / (2 * jnp.pi), delays * system.carrier)

    def precoder(self, system: System, front: Wavefront) -> Precoder:
        delays = network_of(system).delays(self.delays)
        return from_residual(system, front, delays, self.phases / (2 * jnp.pi))


def limits_of(system: System) -> tuple[tuple, tuple]:
    """Return the limits of the variables: none for a phase, and its range for each device."""
    return _by_part(None, 0.0), _by_part(None, network_of(system).ranges)


def units_of(system: System, by_curvature: bool = False) -> tuple:
    """Return the units: a radian, and the delay that turns the band's phase by a radian (RMS).

    A delay moves all phases of its subarray, so the gain has more curvature along a delay. Adam
    normalises that difference away. A quasi-Newton method does not, and needs `by_curvature=True`.
    """
    per_second = 2 * np.pi / 12**0.5 * system.bandwidth
    per_second *= 1 if network_of(system).is_parallel else _CHAINED
    return _by_part(1.0, 1 / per_second / (system.antennas_per_ttd**0.5 if by_curvature else 1))


def _by_part(phases: ArrayLike | None, delays: ArrayLike) -> tuple:
    return Variables._make((phases, delays))
