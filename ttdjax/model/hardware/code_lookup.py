"""The codes that a precoder names, where the devices are real ones."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ttdjax._runtime.batching import map_batch
from ttdjax.model.hardware.device import States
from ttdjax.model.system import System, band_offsets
from ttdjax.numerics.turns import wrapped_product


def shifter_states(system: System) -> States | None:
    """Return the phase shifters' codes on the system's band, if they are real ones."""
    device = system.phase_shifter
    return None if device is None else device.states(system.carrier, band_offsets(system))


def ttd_states(system: System) -> States | None:
    """Return the TTDs' codes on the system's band, if they are real ones."""
    return None if system.ttd is None else system.ttd.states(system.carrier, band_offsets(system))


class Named(NamedTuple):
    """The code that each device's setting names, and that code's own phase and group delay."""

    codes: Int[Array, "*shape"]
    turns: Float[Array, "*shape"]
    delays: Float[Array, "*shape"]


def named_phases(states: States, phases: Float[Array, "*batch ttd element"]) -> Named:
    """Return the codes that some phases name."""
    turns = jax.lax.collapse(phases, phases.ndim - 2) / (2 * jnp.pi)
    named = _each_precoder(States.nearest_in_phase, states, turns)
    return jax.tree.map(lambda x: x.reshape(phases.shape), named)


def named_delays(states: States, delays: Float[Array, "*batch ttd"]) -> Named:
    """Return the codes that some delays name."""
    return _each_precoder(States.nearest_in_delay, states, delays)


def _each_precoder(
    nearest: Callable[[States, Array], Array], states: States, settings: Float[Array, "*batch _"]
) -> Named:
    """Work in blocks, since every setting is compared with every code."""

    def one(states: States, own: Float[Array, " _"]) -> Named:
        codes = nearest(states, own)
        return Named(codes, states.turns_of(codes), states.delays_of(codes))

    if settings.ndim == 1:
        return one(states, settings)
    return map_batch(eqx.Partial(one, states), (settings, settings.shape[:-1]))


def turns_beyond_delays(
    system: System, delays: Float[Array, "*batch ttd"]
) -> Float[Array, "*batch ttd 1"]:
    """Return the turns by which each TTD's phase at the carrier differs from a pure delay's."""
    if (states := ttd_states(system)) is None:
        return jnp.zeros((*delays.shape, 1))
    return (named_delays(states, delays).turns + wrapped_product(system.carrier, delays))[..., None]


def turns_to_make_up(
    system: System, delays: Float[Array, "*batch ttd"]
) -> Float[Array, "*batch ttd 1"] | float:
    """Return what a method for ideal TTDs must take off its phases, in turns.

    `design` leaves a precoder as it is if its delays are all those of codes. For other delays it
    picks the codes, and makes up for their phases itself.
    """
    if (states := ttd_states(system)) is None:
        return 0.0
    is_set = is_on_codes(system, states, delays)[..., None, None]
    return jnp.where(is_set, turns_beyond_delays(system, delays), 0)


def is_on_codes(
    system: System, states: States, delays: Float[Array, "*batch ttd"]
) -> Bool[Array, "*batch"]:
    """Flag the precoders whose delays are all those of codes, but for rounding."""
    own = named_delays(states, delays).delays
    tolerance = 1e-3 / system.carrier + 1e-5 * abs(states.delays).max()
    return jnp.all(abs(own - delays) <= tolerance, axis=-1)
