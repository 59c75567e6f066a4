"""The lag search on the subcarriers themselves, for any steering and for devices with codes.

For given phases `a` of the response `A`, an antenna adds
`Re sum_k conj(a_k) steering[k] D[k] P[k]`, where `D` is the response of its TTD and `P` is the
response of its phase shifter. So each antenna takes its best phase for each delay, and each
subarray takes its best delay. The search then sets `a = A / |A|` and repeats.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.methods.rounding import realize
from ttdjax.metrics.response import response
from ttdjax.model.hardware.code_lookup import shifter_states, ttd_states
from ttdjax.model.hardware.device import States
from ttdjax.model.hardware.network import amplitudes, network_of
from ttdjax.model.precoder import Precoder
from ttdjax.model.signal import delay_phasors, dense, steering, weights
from ttdjax.model.system import System, band_offsets, without_grids
from ttdjax.model.targets.base import AnyTarget, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.trees import pick
from ttdjax.numerics.turns import phasor
from ttdjax.subclassing import replaced

Phasors = Complex[Array, " subcarrier"]
ByAntenna = Complex[Array, "ttd element subcarrier"]

# A few screening rounds pick the best of several starts, and the final rounds converge.
_STARTS_PER_DESIGN, _SCREENING_ROUNDS, _FINAL_ROUNDS = 4, 3, 8
# Codes create many more local optima, so their search takes this many designs to the final rounds.
_DESIGNS_ON_CODES = 16
# The grid of delays is fine enough to hit the top of each lobe.
_POINTS_PER_LOBE = 4
# Each user of `SubBands` adds this many frequencies, so that a narrow sub-band still has a few.
_NODES_PER_USER = 6


def dense_search(
    system: System, target: AnyTarget, n_nodes: int, n_high: int, n_flat: int
) -> Precoder:
    """Return `n_high` designs of high mean gain, then `n_flat` that are fair among any users."""
    system, members = without_grids(system), None
    if isinstance(bands := without_data(target), SubBands):
        # The steering is smooth within a user's band, so fewer subcarriers are enough.
        fewer = min(system.n_subcarriers, n_nodes + _NODES_PER_USER * bands.n_users)
        members = bands.members(system := replaced(system, n_subcarriers=fewer))
    toward, network = dense(system, steering(system, target)), network_of(system)
    # Delays are measured from the middle of their range, and alias after K / B.
    n_points = 2 ** (_POINTS_PER_LOBE * system.n_subcarriers - 1).bit_length()
    period = system.n_subcarriers / system.bandwidth
    grid = jnp.fft.fftfreq(n_points).astype(float) * period
    allowed = abs(grid) <= (network.reach + period / n_points) / 2
    middle = phasor(-network.reach / 2 * system.carrier * band_offsets(system))

    def best_delays(wanted: ByAntenna) -> States:
        """Find the best delays. One FFT gives each antenna's contribution at every delay."""
        spectra = jnp.fft.fft(wanted * middle[None, None], n_points)
        scores = jnp.where(allowed[None], jnp.sqrt(safe.power(spectra)).sum(axis=1), -1)
        delays = network.fit_centered(grid[jnp.argmax(scores, axis=1)]) + network.reach / 2
        return _as_codes(system, delays)

    # Each start takes one antenna's phases over the band (middle one first), plus a quadratic term.
    share, bend = band.as_constant(band.evenly(_STARTS_PER_DESIGN * (n_high + n_flat), 2).T)
    antennas = jnp.round((share + 0.5) % 1 * (system.n_antennas - 1)).astype(int)
    starts = jax.lax.collapse(toward, 0, 2)[antennas] * middle[None] * _bent(system, 4 * bend)
    sizes = [n_high + n_flat, 0] if members is None else [n_high, n_flat]
    return _alternated(system, toward, best_delays, starts, sizes, members)[0]


def code_search(system: System, target: AnyTarget, rounded: Precoder) -> Precoder:
    """Return the codes of the highest mean gain. Ideal TTDs keep the delays of `rounded`."""
    toward = dense(system, steering(system, target))
    ttds, count = ttd_states(system) or _as_codes(system, rounded.delays), _DESIGNS_ON_CODES
    turns, share, bend = band.as_constant(band.evenly(_STARTS_PER_DESIGN * count, 3).T)
    cycles, delays = wavefront(system, target).cycles, ttds.delays * system.carrier
    # Most starts take lags at which the ideal and available delays overlap most, or a bit beyond.
    width = abs(jnp.ptp(cycles) - jnp.ptp(delays)) + system.carrier / system.bandwidth
    lags = cycles.mean() - (delays.max() + delays.min()) / 2 + (share - 0.5) * width
    free = phasor(jnp.outer(lags, band_offsets(system))) * _bent(system, bend - 0.5)
    own = safe.unit(response(system, toward, weights(system, rounded)))
    starts = jnp.where(np.arange(len(free))[:, None] % _STARTS_PER_DESIGN == 0, own[None], free)
    starts *= phasor(turns)[:, None]
    designs, gains = _alternated(system, toward, lambda _: ttds, starts, [count, 0], None)
    return realize(system, pick(designs, jnp.argmax(gains)))


def _alternated(
    system: System,
    toward: ByAntenna,
    delays_for: Callable[[ByAntenna], States],
    starts: Complex[Array, "start subcarrier"],
    sizes: list[int],
    members: Float[Array, "user subcarrier"] | None,
) -> tuple[Precoder, Float[Array, " design"]]:
    """Return the best designs and their values: `sizes[0]` by mean gain, `sizes[1]` by fairness."""
    shifters, rows = shifter_states(system), jnp.arange(system.n_ttd)

    def improve(a: Phasors, is_fair: Bool[Array, ""]) -> tuple[Phasors, tuple[Precoder, Array]]:
        ttds = delays_for(wanted := toward * a.conj()[None, None])
        delayed = jnp.broadcast_to(ttds.response, (system.n_ttd, *ttds.response.shape[1:]))
        adds, turns = _best_phases(system, shifters, wanted, delayed)
        chosen = jnp.argmax(adds.sum(axis=1), axis=1)
        design = Precoder(2 * jnp.pi * turns[rows, :, chosen], ttds.delays_of(chosen))
        found = response(system, toward, weights(system, design))
        a, value = safe.unit(found), jnp.sqrt(safe.power(found)).mean()
        if members is not None:
            a, value = jax.tree.map(
                lambda *x: jnp.where(is_fair, *x), _fair(members, found), (a, value)
            )
        return a, (design, value)

    def rounds(starts: Array, is_fair: Array, length: int) -> tuple[Array, Precoder, Array]:
        def one(a: Phasors, is_fair: Array) -> tuple[Phasors, Precoder, Float[Array, ""]]:
            a, history = loops.scan(lambda a, _: improve(a, is_fair), a, length=length)
            return a, *pick(history, -1)

        return map_batch(one, (starts, (len(starts),)), (is_fair, (len(starts),)))

    is_fair = jnp.arange(sum(sizes)) >= sizes[0]
    ends, _, values = rounds(starts, is_fair.repeat(_STARTS_PER_DESIGN), _SCREENING_ROUNDS)
    high, fair = jnp.split(values, [first := _STARTS_PER_DESIGN * sizes[0]])
    leaders = jnp.append(jax.lax.top_k(high, sizes[0])[1], first + jax.lax.top_k(fair, sizes[1])[1])
    return rounds(ends[leaders], is_fair, _FINAL_ROUNDS)[1:]


def _best_phases(
    system: System,
    shifters: States | None,
    wanted: ByAntenna,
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


def _fair(
    members: Float[Array, "user subcarrier"], response: Phasors
) -> tuple[Phasors, Float[Array, ""]]:
    """Return the gradient and the value of the sum of the logarithms of the users' powers."""
    totals = safe.matmul(members, safe.power(response))
    slope = safe.scale(response, safe.matmul(safe.divide(1, totals), members))
    return slope, jnp.log(jnp.where(totals > 0, totals, 1)).sum()


def _as_codes(system: System, delays: Float[Array, " ttd"]) -> States:
    """Return ideal TTDs with these delays as devices of one code each."""
    response, kept = delay_phasors(system, delays), amplitudes(system, delays)
    response = response if kept is None else safe.scale(response, kept[:, None])
    return States(response[:, None], 0 * delays[:, None], delays[:, None])


def _bent(system: System, bends: Float[Array, " start"]) -> Complex[Array, "start subcarrier"]:
    """Return phases that rise with the square of the distance from the carrier."""
    return phasor(jnp.outer(bends, band.as_constant(band.subcarriers(system.n_subcarriers) ** 2)))
