"""This module finds where the climbs start, besides the user's own starts."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax.methods.lag_search import dense as antenna_lags
from ttdjax.methods.lag_search import factored as lags
from ttdjax.model.hardware.network import network_of, vmap_chains
from ttdjax.model.precoder import Residual
from ttdjax.model.signal import Factored, steering
from ttdjax.model.system import System, layout_of
from ttdjax.model.targets.base import AnyTarget, beams_of, is_link
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import band, safe
from ttdjax.numerics.trees import join
from ttdjax.numerics.turns import wrap


@eqx.filter_jit
def extra_starts(
    system: System,
    target: AnyTarget,
    count: int,
    n_nodes: int,
    rounds: int,
    wants_even: Bool[Array, ""] | bool = True,
) -> Residual:
    """Return `count` starts along a new first axis.

    The lag search gives the first two, and about half of any more. The others are shaped, for
    objectives whose best designs are far from those of high gain.
    """
    if is_link(target):
        of_chain = partial(extra_starts, count=count, n_nodes=n_nodes, rounds=rounds)
        each = vmap_chains(of_chain, system, beams_of(target))
        return jax.tree.map(lambda x: x.swapaxes(0, 1), each)
    front, (n_high, n_even) = wavefront(system, target), searched_counts(count)
    if isinstance(steering(system, target), Factored):
        searched = lags.search(system, front, n_nodes, rounds, n_high, n_even, wants_even)
    else:
        searched = antenna_lags.search(system, target, n_nodes, n_high, n_even)
    if count == n_high:
        return searched
    shaped = _shaped(system, front, count - n_high - n_even)
    return join(searched, shaped)


def is_tied(system: System) -> bool:
    """Tell whether the lag search cannot choose the delays: it knows no loss and no chain."""
    return system.losses is not None or not network_of(system).is_parallel


def searched_counts(count: int) -> tuple[int, int]:
    """Count the first of the extra starts, which have a high gain, and the even ones after them."""
    return min(count, max(2, (count + 2) // 4)), (count + 2) // 4 if count > 3 else 0


def _shaped(system: System, front: Wavefront, count: int) -> Residual:
    """Return delays clipped about some common lag, under phases that spread the gain.

    Every other start takes the signs of a low-pass filter's taps, which flatten it across the band.
    The rest are chirped and defocused: symmetric designs are stationary points, and these are not.
    """
    network = network_of(system, system.carrier)
    reach, centered = network.reach, front.subarray - front.subarray.mean()
    excess = jnp.maximum(jnp.ptp(front.subarray) - reach, 0)
    # At broadside the wavefront is flat, and only the array itself tells its antennas apart.
    places = jnp.where(jnp.ptp(front.cycles) > 0, front.cycles, layout_of(system).positions.sum(-1))
    places = safe.divide(places - places.mean(), jnp.ptp(places))
    relative_bandwidth, lobe = system.bandwidth / system.carrier, system.carrier / system.bandwidth

    def start(draws: Float[Array, "3"], is_filter: Bool[Array, ""]) -> Residual:
        shift, chirp, defocus = draws
        wanted = centered + reach / 2 + 2 * wrap(shift) * excess
        delays = network.fit(wanted)
        if not network.is_parallel:  # A tree has dropped the common delay.
            wanted += (delays - wanted).mean()
        # A filter does better with its outer taps further out still.
        outward = jnp.clip(wanted - delays, -lobe, lobe) * 1.5 * chirp
        delays = network.clip(delays - jnp.where(is_filter, outward, 0))
        lags = ((wanted - delays)[:, None] + front.element) * relative_bandwidth
        # At a chirp of 1, the lags share half of the band between them.
        bent = chirp * safe.divide((lags - lags.mean()) ** 2, 4 * jnp.ptp(lags))
        bent += 2 * defocus * places**2
        signs = jnp.where(is_filter, jnp.floor(abs(lags) + 0.2) / 2, 0)
        return Residual(signs + bent * jnp.where(is_filter, 0.02, 1), delays)

    draws = band.as_constant(band.evenly(count + 1, 3)[1:])
    return jax.vmap(start)(draws, np.arange(count) % 2 == 1)
