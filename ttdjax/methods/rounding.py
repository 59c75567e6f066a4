"""From any precoder to one that the hardware can be set to."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax.model.devices import delay_tolerance
from ttdjax.model.network import network_of
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.numerics.turns import wrapped_product

ROUNDINGS = ("compensated", "nearest")


@eqx.filter_jit
def realize(system: System, precoder: Precoder, rounding: str = "compensated") -> Precoder:
    """Delays that the devices can be set to, and phases on their grid in `[0, 2 pi)`.

    `"compensated"` moves the carrier phase that each delay gained into its phase shifters before
    rounding them. Gradients pass straight through the grids.
    """
    delays = network_of(system).round(precoder.delays)
    turns = precoder.phases / (2 * jnp.pi)
    if rounding == "compensated":
        turns = turns + _turns_gained(system, precoder.delays, delays)
    return Precoder(2 * jnp.pi * _round_turns(system, turns), delays)


def shifted_into_range(system: System, precoder: Precoder) -> tuple[Precoder, Bool[Array, "..."]]:
    """Add the common delay that fits the hardware, and flag the precoders that none fits.

    The phases follow, so that the carrier sees no change. No lossless gain or rate does either.
    """
    delays, misses = network_of(system).shift(precoder.delays, delay_tolerance(system))
    phases = precoder.phases + 2 * jnp.pi * _turns_gained(system, precoder.delays, delays)
    return Precoder(phases, delays), misses


def _turns_gained(
    system: System, before: Float[Array, "*shape"], after: Float[Array, "*shape"]
) -> Float[Array, "*shape 1"]:
    gained = wrapped_product(system.carrier, after) - wrapped_product(system.carrier, before)
    return gained[..., None]


def _round_turns(system: System, turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    levels = None if system.phase_bits is None else 2**system.phase_bits
    rounded = turns if levels is None else jnp.round(turns * levels) / levels
    rounded = rounded - jnp.floor(rounded)
    # Just under a whole turn would round up to 2 pi itself.
    return safe.straight_through(
        turns, jnp.where(rounded > 1 - jnp.finfo(turns.dtype).eps, 0, rounded)
    )
