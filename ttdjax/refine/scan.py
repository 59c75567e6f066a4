"""Starts from a scan of plain beams in all directions, scored by the objective and constraints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax._runtime.batching import map_starts
from ttdjax.model.hardware.network import network_of
from ttdjax.model.system import System, layout_of
from ttdjax.model.targets.waves import Wavefront, direction_grid, plane_wave
from ttdjax.numerics import loops, safe
from ttdjax.numerics.trees import join, pick
from ttdjax.optimize.problem import Evaluation, Scales
from ttdjax.refine.variables import Variables

# Two directions belong to one peak if the phases toward them differ by fewer turns than this (RMS).
# On a line, that covers the main lobe and two sidelobes on each side.
_SAME_PEAK = 0.9


def scanned_starts(
    system: System, front: Wavefront, evaluate: Callable[[Variables], Evaluation], count: int
) -> Variables:
    """Return the beams at the best peaks. Under constraints, half are peaks of the worst margin."""
    directions, network = direction_grid(system), network_of(system)
    chains = front.subarray.shape[:-1]

    def beam_toward(direction: Float[Array, "3"]) -> Variables:
        """Return the `Centered` beam, on every RF chain."""
        beam = plane_wave(system, direction)
        ideal = (beam.subarray - beam.subarray.mean()) / system.carrier + network.reach / 2
        delays = network.fit(jnp.broadcast_to(ideal, front.subarray.shape))
        turns = front.turns - jnp.broadcast_to(beam.turns, front.turns.shape)
        return Variables(2 * jnp.pi * turns, network.settings(delays))

    found = map_starts(lambda direction: evaluate(beam_toward(direction)), directions)
    scales, n_by_margin = Scales.of(found), count // 2 if found.margins else 0
    peaks = _peaks(system, directions, found.value, count - n_by_margin)
    if n_by_margin:
        margins = jax.vmap(scales.scaled)(found).margins
        worst = jnp.hstack([x.reshape(len(x), -1) for x in margins]).min(axis=1, initial=jnp.inf)
        peaks = join(peaks, _peaks(system, directions, worst, n_by_margin))
    beams = jax.vmap(beam_toward)(peaks)
    if not chains:
        return beams

    # On a link, either one chain or all chains point at a peak, whichever scores best.
    ideal = (front.subarray - front.subarray.mean(-1, keepdims=True)) / system.carrier
    own = Variables(0 * front.turns, network.settings(network.fit(ideal + network.reach / 2)))

    def shared(beam: Variables, turns: Bool[Array, " chain"]) -> Variables:
        return jax.vmap(lambda t, *x: jax.tree.map(lambda *y: jnp.where(t, *y), *x))(
            turns, beam, own
        )

    def best_share(beam: Variables) -> Variables:
        options = jax.vmap(shared, (None, 0))(
            beam, jnp.vstack([jnp.eye(chains[0]), jnp.ones(chains)]) > 0
        )
        return pick(options, scales.best(map_starts(evaluate, options)))

    return map_starts(best_share, beams)


def _peaks(
    system: System,
    directions: Float[Array, "direction 3"],
    values: Float[Array, " direction"],
    count: int,
) -> Float[Array, "peak 3"]:
    """Find `count` peaks: take the best direction, exclude its neighbours, and repeat."""
    positions = layout_of(system).positions.reshape(-1, 3)
    positions -= positions.mean(axis=0, keepdims=True)
    covariance = safe.matmul(positions.T, positions) / len(positions)

    def next_peak(values: Array, _: None) -> tuple[Array, Float[Array, "3"]]:
        apart = directions - (best := directions[jnp.argmax(values)])[None]
        is_near = jnp.sum(safe.matmul(apart, covariance) * apart, axis=1) < _SAME_PEAK**2
        return jnp.where(is_near, -jnp.inf, values), best

    return loops.scan(next_peak, jnp.nan_to_num(values, nan=-jnp.inf), length=count)[1]
