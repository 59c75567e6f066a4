"""Shifting and rounding of any precoder to settings that the hardware can realise."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax._runtime.compiling import compiled
from ttdjax.methods.method import Designs, Flags
from ttdjax.model.hardware.code_lookup import (
    is_on_codes,
    named_delays,
    named_phases,
    shifter_states,
    ttd_states,
)
from ttdjax.model.hardware.device import States
from ttdjax.model.hardware.network import network_of
from ttdjax.model.hardware.settings import delay_tolerance
from ttdjax.model.precoder import Precoder, Weights, check_precoder
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.numerics.turns import wrapped_product

ROUNDINGS = ("compensated", "nearest")


@compiled
def fitted(system: System, designs: Designs, rounding: str) -> Designs:
    """Shift a method's delays into their range, and round the delays and the phases.

    `Weights` describe their own hardware, so they are only checked for finite values.
    """
    if isinstance(designs.precoder, Weights):
        broken = ~jnp.isfinite(designs.precoder.values).all(axis=(-2, -1))
        return designs._replace(failed=_either(broken, designs.failed))
    shifted = shifted_into_range(system, designs)
    # A TTD's table need not begin at 0, so it is `realize` that shifts delays to its codes.
    precoder = (shifted if system.ttd is None else designs).precoder
    return shifted._replace(precoder=realize(system, precoder, rounding))


@eqx.filter_jit
def realize(system: System, precoder: Precoder, rounding: str = "compensated") -> Precoder:
    """Return delays that the devices can be set to, and phases on their grid in `[0, 2 pi)`.

    `"compensated"` corrects the phases for the carrier phase of each delay's rounding error, before
    it rounds the phases. Gradients treat the rounding as the identity (straight-through).
    """
    if (states := ttd_states(system)) is None:
        delays = network_of(system).round(precoder.delays)
        gained = _turns_gained(system, precoder.delays, delays)
    else:
        delays, gained = _on_codes(system, states, precoder.delays)
    turns = precoder.phases / (2 * jnp.pi)
    turns = turns + gained if rounding == "compensated" else turns
    if (states := shifter_states(system)) is not None:
        turns = named_phases(states, 2 * jnp.pi * turns).turns + 0 * turns  # A NaN stays one.
    return Precoder(2 * jnp.pi * _round_turns(system, turns), delays)


def _on_codes(
    system: System, states: States, wanted: Float[Array, "*batch ttd"]
) -> tuple[Float[Array, "*batch ttd"], Float[Array, "*batch ttd 1"]]:
    """Return the delays of the nearest codes, and the turns that compensate the codes' phases.

    If every delay already equals a code's, the delays stay and the phases count as compensated.
    """
    is_set, lowest = is_on_codes(system, states, wanted)[..., None], states.delays.min()
    shifted = lowest + network_of(system).shift(wanted - lowest, jnp.inf)[0]
    _, turns, delays = named_delays(states, jnp.where(is_set, wanted, shifted))
    gained = jnp.where(is_set, 0, -turns - wrapped_product(system.carrier, wanted))
    return delays + 0 * wanted, gained[..., None]


def shifted_into_range(system: System, designs: Designs) -> Designs:
    """Shift the delays into range by a common delay, and flag precoders where no shift is enough.

    The phases are adjusted so that the weights at the carrier do not change. On lossless hardware,
    no gain or rate changes either.
    """
    check_precoder(system, precoder := designs.precoder, "The method's result")
    precoder = jax.tree.map(jnp.asarray, precoder)
    delays, misses = network_of(system).shift(precoder.delays, delay_tolerance(system))
    phases = precoder.phases + 2 * jnp.pi * _turns_gained(system, precoder.delays, delays)

    failed = _either(~is_finite(precoder), designs.failed)
    clipped = _either(misses, designs.clipped)
    return Designs(Precoder(phases, delays), failed, clipped, jnp.asarray(designs.infeasible))


def _either(found: Bool[Array, "..."], own: Flags) -> Bool[Array, "..."]:
    """Combine two flags by OR. A method may have flagged a whole link and not each chain."""
    return (found.T | jnp.broadcast_to(jnp.asarray(own).T, found.T.shape)).T


def is_finite(precoder: Precoder) -> Bool[Array, "..."]:
    """Flag each precoder of a batch that holds only finite numbers."""
    return jnp.isfinite(precoder.phases.sum(axis=(-2, -1)) + precoder.delays.sum(axis=-1))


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
    rounded = jnp.where(rounded > 1 - jnp.finfo(turns.dtype).eps, 0, rounded)
    return safe.straight_through(turns, rounded)
