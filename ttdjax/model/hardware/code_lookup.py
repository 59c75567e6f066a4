"""The lookup of the codes that a precoder's settings select on real devices."""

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
    """Return the phase shifters' codes on the system's band, or `None` for ideal devices."""
    device = system.phase_shifter
    return None if device is None else device.states(system.carrier, band_offsets(system))


def ttd_states(system: System) -> States | None:
    """Return the TTDs' codes on the system's band, or `None` for ideal devices."""
    return None if system.ttd is None else system.ttd.states(system.carrier, band_offsets(system))


class Named(NamedTuple):
    """The code that each device's setting selects, and that code's own phase and group delay."""

    codes: Int[Array, "*shape"]
    turns: Float[Array, "*shape"]
    delays: Float[Array, "*shape"]


def named_phases(states: States, phases: Float[Array, "*batch ttd element"]) -> Named:
    """Return the codes whose phases are nearest to `phases`."""
    turns = jax.lax.collapse(phases, phases.ndim - 2) / (2 * jnp.pi)
    named = _each_precoder(States.nearest_in_phase, states, turns)
    return jax.tree.map(lambda x: x.reshape(phases.shape), named)


def named_delays(states: States, delays: Float[Array, "*batch ttd"]) -> Named:
    """Return the codes whose group delays are nearest to `delays`."""
    return _each_precoder(States.nearest_in_delay, states, delays)


def _each_precoder(
    nearest: Callable[[States, Array], Array], states: States, settings: Float[Array, "*batch _"]
) -> Named:
    """Look up the codes in blocks, because every setting is compared with every code."""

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
    """Return the phase, in turns, that a method for ideal TTDs must subtract from its phases.

    If all delays of a precoder are those of codes, `design` leaves the precoder unchanged, so the
    method must compensate for the phases of the codes. For other delays, `design` picks the codes
    and compensates itself, and the result here is 0.
    """
    if (states := ttd_states(system)) is None:
        return 0.0
    is_set = is_on_codes(system, states, delays)[..., None, None]
    return jnp.where(is_set, turns_beyond_delays(system, delays), 0)


def is_on_codes(
    system: System, states: States, delays: Float[Array, "*batch ttd"]
) -> Bool[Array, "*batch"]:
    """Flag the precoders whose delays all equal the delays of codes, up to rounding errors."""
    own = named_delays(states, delays).delays
    tolerance = 1e-3 / system.carrier + 1e-5 * abs(states.delays).max()
    return jnp.all(abs(own - delays) <= tolerance, axis=-1)
