"""This is the lag search of `lags.py` for any steering, such as one that differs by subcarrier.

Each antenna then has an `h` of its own, which one FFT over the subcarriers gives at every delay.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.metrics import kernels
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Residual
from ttdjax.model.signal import residual_steering
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.base import AnyTarget, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.turns import phasor
from ttdjax.refine.tuning import TUNING
from ttdjax.subclassing import replaced

Phasors = Complex[Array, " subcarrier"]


def search(system: System, target: AnyTarget, n_nodes: int, n_high: int, n_even: int) -> Residual:
    """Return designs of high mean gain along a new first axis. The even ones are fair to users."""
    count, members, own_turns = n_high + n_even, None, wavefront(system, target).turns
    if isinstance(bands := without_data(target), SubBands):
        # Within a user's band the steering is smooth, so fewer subcarriers stand for all.
        fewer = min(system.n_subcarriers, n_nodes + TUNING.nodes_per_user * bands.n_users)
        members = bands.members(system := replaced(system, n_subcarriers=fewer))
    front, offsets = wavefront(system, target), band_offsets(system)
    # The middle of fewer subcarriers can be another user's.
    apart = own_turns - front.turns
    table = residual_steering(system, target)
    ideal = front.subarray - front.subarray.mean()
    network = network_of(system, system.carrier)
    reach = network.reach
    # Delays count from the middle of their range. The subcarriers repeat them after one period.
    n_points = 2 ** (TUNING.points_per_lobe * system.n_subcarriers - 1).bit_length()
    period = system.n_subcarriers * system.carrier / system.bandwidth
    grid = jnp.fft.fftfreq(n_points).astype(float) * period
    allowed = abs(grid) <= (reach + period / n_points) / 2

    def improve(
        is_fair: Array, a: Phasors, _: None
    ) -> tuple[Phasors, tuple[Residual, Float[Array, ""]]]:
        wanted = table * (phasor(jnp.outer(ideal, offsets)) * a.conj()[None])[:, None]
        scores = jnp.sqrt(safe.power(jnp.fft.fft(wanted, n_points))).sum(axis=1)
        delays = grid[jnp.argmax(jnp.where(allowed[None], scores, -1), axis=1)]
        delays = network.fit_centered(delays)
        h = (wanted * phasor(-jnp.outer(delays, offsets))[:, None]).sum(axis=-1)
        response = kernels.through_table(system, table, safe.unit(h).conj(), ideal - delays)
        design = Residual(apart - safe.angle_in_turns(h), delays - delays.min())
        slope, value = safe.unit(response), jnp.sqrt(safe.power(response)).mean()
        if members is not None:
            slope, value = (
                jnp.where(is_fair, *x)
                for x in zip(_fair(members, response), (slope, value), strict=True)
            )
        return slope, (design, value)

    def rounds(starts: Array, is_fair: Array, length: int) -> tuple[Array, Residual, Array]:
        def one(a: Phasors, is_fair: Array) -> tuple[Phasors, Residual, Float[Array, ""]]:
            a, history = loops.scan(partial(improve, is_fair), a, length=length)
            return a, *jax.tree.map(lambda x: x[-1], history)

        return map_batch(one, (starts, (len(starts),)), (is_fair, (len(starts),)))

    centered, each = table * phasor(jnp.outer(ideal, offsets))[:, None], TUNING.starts_per_design
    is_fair = jnp.arange(count) >= n_high
    ends, _, values = rounds(
        _starts(system, centered, each * count), is_fair.repeat(each), TUNING.screening_rounds
    )
    groups = [(0, count)] if members is None else [(0, n_high), (n_high, count)]
    leaders = [
        each * i + jax.lax.top_k(values[each * i : each * j], j - i)[1] for i, j in groups if j > i
    ]
    return rounds(ends[jnp.concatenate(leaders)], is_fair, TUNING.final_rounds)[1]


def _fair(
    members: Float[Array, "user subcarrier"], response: Phasors
) -> tuple[Phasors, Float[Array, ""]]:
    """Return the slope and the value of the sum over the users of the logarithm of their power."""
    totals = safe.matmul(members, safe.power(response))
    slope = safe.scale(response, safe.matmul(safe.divide(1, totals), members))
    return slope, jnp.log(jnp.where(totals > 0, totals, 1)).sum()


def _starts(
    system: System, toward: Complex[Array, "ttd element subcarrier"], count: int
) -> Complex[Array, "start subcarrier"]:
    """Return the phases that single antennas, from the middle on, give the band, each bent."""
    ideal = toward.reshape(-1, system.n_subcarriers)
    share, bend = band.as_constant(band.evenly(count, 2).T[:, :, None])
    antennas = jnp.round((share[:, 0] + 0.5) % 1 * (len(ideal) - 1)).astype(int)
    position = band.as_constant(band.subcarriers(system.n_subcarriers))[None]
    return ideal[antennas] * phasor(4 * bend * position**2)
