"""From any precoder to one that the hardware can be set to."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, is_quantized
from ttdjax.numerics import safe
from ttdjax.numerics.turns import wrapped_product
from ttdjax.units import format_quantity

ROUNDINGS = ("compensated", "nearest")
# Clipping no more than this is a matter of rounding errors.
_HARMLESS_CYCLES = 1e-3


def realize(system: System, precoder: Precoder, rounding: str = "compensated") -> Precoder:
    """Delays on their grid in `[0, t_max]`, and phases on theirs in `[0, 2 pi)`.

    `"compensated"` moves the carrier phase that each delay gained into its phase shifters before
    rounding them. Gradients pass straight through the grids.
    """
    delays = round_delays(system, precoder.delays)
    turns = precoder.phases / (2 * jnp.pi)
    if rounding == "compensated":
        turns = turns + _turns_gained(system, precoder.delays, delays)
    return Precoder(2 * jnp.pi * _round_turns(system, turns), delays)


def shifted_into_range(system: System, precoder: Precoder) -> tuple[Precoder, Bool[Array, "..."]]:
    """Add the least common delay that fits the range, and flag the precoders that none fits.

    Those are only raised, as far as nothing is clipped for it. The phases follow, so that the
    carrier sees no change. No gain or rate does either.
    """
    up = -precoder.delays.min(axis=-1, keepdims=True)
    down = system.t_max - precoder.delays.max(axis=-1, keepdims=True)
    clipped = (up - down) * system.carrier > _HARMLESS_CYCLES
    shift = safe.clip(jnp.zeros_like(up), jnp.minimum(up, down), jnp.maximum(up, down))
    delays = precoder.delays + jnp.where(clipped & (shift < 0), 0, shift)
    phases = precoder.phases + 2 * jnp.pi * _turns_gained(system, precoder.delays, delays)
    return Precoder(phases, delays), clipped[..., 0]


def misfit(system: System, precoder: Precoder) -> str | None:
    """Why fitting these precoders to the hardware would change their gain, if it would."""
    phases, delays, t_max = (
        np.asarray(x, float) for x in (precoder.phases, precoder.delays, system.t_max)
    )
    # Without grids, a delay that all TTDs share can be taken off at no cost.
    low = 0 if is_quantized(system) else delays.min(axis=-1, keepdims=True)
    if np.max(np.maximum(low - delays, delays - low - t_max)) * system.carrier > _HARMLESS_CYCLES:
        shown = [format_quantity(float(x), "time") for x in (delays.min(), delays.max(), t_max)]
        return f"its delays run from {shown[0]} to {shown[1]}, and t_max is {shown[2]}"
    moved = abs(round_delays(system, precoder.delays) - delays).max() * system.carrier
    if system.delay_step is not None and moved > _HARMLESS_CYCLES:
        step = format_quantity(float(system.delay_step), "time")
        return f"its delays are not multiples of {step}"
    levels = phases / (2 * np.pi) * 2 ** (system.phase_bits or 0)
    if system.phase_bits is not None and abs(levels - levels.round()).max() > 0.01:
        return f"its phases are not on the grid of {system.phase_bits} bits"
    return None


def round_delays(system: System, delays: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The nearest delays that the TTDs can take."""
    delays = safe.clip(delays, 0, system.t_max)
    if system.delay_step is None:
        return delays
    # The margin keeps the last step where t_max is a multiple of it but for rounding.
    margin = 1 + 4 * float(jnp.finfo(delays.dtype).eps)
    last = jnp.floor(jnp.asarray(system.t_max, float) / system.delay_step * margin)
    codes = jnp.minimum(jnp.round(delays / system.delay_step), last)
    return safe.straight_through(delays, jnp.minimum(codes * system.delay_step, system.t_max))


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
