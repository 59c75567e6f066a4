"""An upper limit for histograms of the gain, which can exceed 1 with real antennas."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax.model.hardware.code_lookup import shifter_states, ttd_states
from ttdjax.model.hardware.compatibility import PARTS
from ttdjax.model.signal import dense, steering
from ttdjax.model.system import System, on_band
from ttdjax.model.targets.places import Direction

# Directions are sampled every 5 degrees. A peak between the samples may be higher by this factor.
_BETWEEN = 1.1


def highest_gain(system: System) -> float:
    """Return a multiple of 0.5 that only a very narrow lobe exceeds, or 1 for ideal hardware."""
    if all(getattr(system, name) is None for name in PARTS):
        return 1.0
    is_flat = system.pattern is None and system.coupling is None
    return max(math.ceil(2 * float(_highest(system)) * (0.9999 if is_flat else _BETWEEN)) / 2, 1.0)


@compiled
def _highest(system: System) -> Float[Array, ""]:
    def in_phase(system: System, direction: Direction) -> Float[Array, ""]:
        return abs(dense(system, steering(system, direction))).mean(axis=(0, 1)).max()

    grid = Direction(*np.deg2rad(np.mgrid[-180:180:5, 0:181:5]))
    found = jnp.nanmax(map_batch(eqx.Partial(in_phase, on_band(system)), (grid, grid.batch_shape)))
    for states in (shifter_states(system), ttd_states(system)):
        found *= 1 if states is None else abs(states.response).max()
    return found
