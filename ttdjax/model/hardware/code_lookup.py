"""The codes that a precoder names, where the devices are real ones."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax.model.hardware.device import States
from ttdjax.model.system import System, band_offsets


def shifter_states(system: System) -> States | None:
    """Return the phase shifters' codes on the system's band, if they are real ones."""
    device = system.phase_shifter
    return None if device is None else device.states(system.carrier, band_offsets(system))


def ttd_states(system: System) -> States | None:
    """Return the TTDs' codes on the system's band, if they are real ones."""
    return None if system.ttd is None else system.ttd.states(system.carrier, band_offsets(system))


def named_phases(states: States, phases: Float[Array, "*batch ttd element"]) -> tuple[Array, ...]:
    """Return the codes that some phases name, and those codes' own turns."""
    found = states.nearest_in_phase(jax.lax.collapse(phases, phases.ndim - 2) / (2 * jnp.pi))
    return found.reshape(phases.shape), states.turns_of(found).reshape(phases.shape)


def is_on_codes(
    system: System, states: States, delays: Float[Array, "*batch ttd"]
) -> Bool[Array, "*batch"]:
    """Flag the precoders whose delays are all those of codes, but for rounding."""
    own = states.delays_of(states.nearest_in_delay(delays))
    tolerance = 1e-3 / system.carrier + 1e-5 * abs(states.delays).max()
    return jnp.all(abs(own - delays) <= tolerance, axis=-1)
