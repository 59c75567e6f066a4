"""This is the lag search of `lags.py` over the codes of real devices, on their true response.

For given phases `a` of the response, antenna `n` with TTD code `c` and shifter code `p` adds
`Re sum_k conj(a_k) steering[n, k] D[c, k] P[p, k]`. So each antenna takes its best `p` for each
`c`, and each subarray its best `c`. Then `a = A / |A|`, and again.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.methods.rounding import realize
from ttdjax.model.hardware.code_lookup import shifter_states, ttd_states
from ttdjax.model.hardware.device import States
from ttdjax.model.hardware.network import amplitudes
from ttdjax.model.precoder import Precoder
from ttdjax.model.signal import delay_phasors, dense, steering, weights
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.trees import pick
from ttdjax.numerics.turns import phasor
from ttdjax.refine.tuning import TUNING

Phasors = Complex[Array, " subcarrier"]


def search(system: System, target: AnyTarget, rounded: Precoder) -> Precoder:
    """Return the design of the highest mean gain. Ideal TTDs keep the delays of `rounded`."""
    toward, shifters = dense(system, steering(system, target)), shifter_states(system)
    ttds, rows = ttd_states(system) or _fixed(system, rounded.delays), jnp.arange(system.n_ttd)
    delayed = jnp.broadcast_to(ttds.response, (system.n_ttd, *ttds.response.shape[1:]))

    def improve(a: Phasors, _: None) -> tuple[Phasors, tuple[Precoder, Float[Array, ""]]]:
        adds, turns = _best_phases(system, shifters, toward * a.conj()[None, None], delayed)
        chosen = jnp.argmax(adds.sum(axis=1), axis=1)
        design = Precoder(2 * jnp.pi * turns[rows, :, chosen], ttds.delays_of(chosen))
        response = (toward * dense(system, weights(system, design))).mean(axis=(0, 1))
        return safe.unit(response), (design, abs(response).mean())

    def rounds(starts: Complex[Array, "start subcarrier"], length: int) -> tuple:
        def one(a: Phasors) -> tuple:
            a, history = loops.scan(improve, a, length=length)
            return a, *pick(history, -1)

        return map_batch(one, (starts, (len(starts),)))

    own = (toward * dense(system, weights(system, rounded))).mean(axis=(0, 1))
    ends, _, gains = rounds(_starts(system, target, ttds, safe.unit(own)), TUNING.code_heats)
    _, designs, gains = rounds(
        ends[jax.lax.top_k(gains, TUNING.code_leaders)[1]], TUNING.code_finals
    )
    return realize(system, pick(designs, jnp.argmax(gains)))


def _fixed(system: System, delays: Float[Array, " ttd"]) -> States:
    """Return ideal TTDs as devices of one code each."""
    response, kept = delay_phasors(system, delays), amplitudes(system, delays)
    response = response if kept is None else safe.scale(response, kept[:, None])
    return States(response[:, None], 0 * delays[:, None], delays[:, None])


def _best_phases(
    system: System,
    shifters: States | None,
    wanted: Complex[Array, "ttd element subcarrier"],
    delayed: Complex[Array, "ttd code subcarrier"],
) -> tuple[Float[Array, "ttd element code"], Float[Array, "ttd element code"]]:
    """Return the most that each antenna can add behind each TTD code, and its phase in turns."""
    if shifters is None:
        sums = jax.vmap(safe.complex_matmul)(wanted, delayed.mT)
        turns = -safe.angle_in_turns(sums)
        if system.phase_bits is not None:
            turns = jnp.round(turns * 2**system.phase_bits) / 2**system.phase_bits
        return (sums * phasor(turns)).real, turns
    shape = (*wanted.shape[:2], *shifters.response.shape[1:])
    table = jnp.broadcast_to(shifters.response, (system.n_antennas, *shape[2:])).reshape(shape)
    both = jax.lax.collapse(wanted[:, :, None] * table, 1, 3)
    sums = safe.matmul(both.real, delayed.real.mT) - safe.matmul(both.imag, delayed.imag.mT)
    sums = sums.reshape(*shape[:3], -1)
    best = jax.lax.collapse(jnp.argmax(sums, axis=2), 0, 2)
    return sums.max(axis=2), shifters.turns_of(best.T).T.reshape(*shape[:2], -1)


def _starts(
    system: System, target: AnyTarget, ttds: States, own: Phasors
) -> Complex[Array, "start subcarrier"]:
    """Return the phases of a rounded design, turned; and those of lags across the whole range."""
    count, offsets = TUNING.code_starts, band_offsets(system)[None]
    turns, share, bend = band.as_constant(band.evenly(count, 3).T[:, :, None])
    cycles, delays = wavefront(system, target).cycles, ttds.delays * system.carrier
    # The lags at which the two spans overlap most, and some way beyond.
    width = abs(jnp.ptp(cycles) - jnp.ptp(delays)) + system.carrier / system.bandwidth
    lags = cycles.mean() - (delays.max() + delays.min()) / 2 + (share - 0.5) * width
    position = band.as_constant(band.subcarriers(system.n_subcarriers))[None]
    free = phasor(lags * offsets + (bend - 0.5) * position**2)
    is_own = np.arange(count)[:, None] % 4 == 0
    return jnp.where(is_own, own[None], free) * phasor(turns - turns[:1])
