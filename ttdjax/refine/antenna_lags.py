"""This is the lag search of `lags.py` for any steering, such as one that differs by subcarrier.

Each antenna then has an `h` of its own, which one FFT over the subcarriers gives at every delay.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.metrics import kernels
from ttdjax.model.network import network_of
from ttdjax.model.precoder import Residual
from ttdjax.model.signal import residual_steering
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import wavefront
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.turns import phasor
from ttdjax.refine.tuning import TUNING

Phasors = Complex[Array, " subcarrier"]


def search(system: System, target: AnyTarget, count: int) -> Residual:
    """Return `count` designs of high mean gain along a new first axis."""
    front, offsets = wavefront(system, target), band_offsets(system)
    table = residual_steering(system, target)
    ideal = front.subarray - front.subarray.mean()
    network = network_of(system, system.carrier)
    reach = network.reach
    # Delays count from the middle of their range. The subcarriers repeat them after one period.
    n_points = 2 ** (TUNING.points_per_lobe * system.n_subcarriers - 1).bit_length()
    period = system.n_subcarriers * system.carrier / system.bandwidth
    grid = jnp.fft.fftfreq(n_points).astype(float) * period
    allowed = abs(grid) <= (reach + period / n_points) / 2

    def improve(a: Phasors, _: None) -> tuple[Phasors, tuple[Residual, Float[Array, ""]]]:
        wanted = table * (phasor(jnp.outer(ideal, offsets)) * a.conj()[None])[:, None]
        scores = jnp.sqrt(safe.power(jnp.fft.fft(wanted, n_points))).sum(axis=1)
        delays = grid[jnp.argmax(jnp.where(allowed[None], scores, -1), axis=1)]
        delays = network.fit_centered(delays)
        h = (wanted * phasor(-jnp.outer(delays, offsets))[:, None]).sum(axis=-1)
        response = kernels.through_table(system, table, safe.unit(h).conj(), ideal - delays)
        design = Residual(-safe.angle_in_turns(h), delays - delays.min())
        return safe.unit(response), (design, jnp.sqrt(safe.power(response)).mean())

    def rounds(
        starts: Complex[Array, "start subcarrier"], length: int
    ) -> tuple[Array, Residual, Array]:
        def one(a: Phasors) -> tuple[Phasors, Residual, Float[Array, ""]]:
            a, history = loops.scan(improve, a, length=length)
            return a, *jax.tree.map(lambda x: x[-1], history)

        return map_batch(one, (starts, (len(starts),)))

    centered = table * phasor(jnp.outer(ideal, offsets))[:, None]
    starts = _starts(system, centered, TUNING.starts_per_design * count)
    ends, _, gains = rounds(starts, TUNING.screening_rounds)
    return rounds(ends[jax.lax.top_k(gains, count)[1]], TUNING.final_rounds)[1]


def _starts(
    system: System, toward: Complex[Array, "ttd element subcarrier"], count: int
) -> Complex[Array, "start subcarrier"]:
    """Return the phases that single antennas, from the middle on, give the band, each bent."""
    ideal = toward.reshape(-1, system.n_subcarriers)
    share, bend = band.as_constant(band.evenly(count, 2).T[:, :, None])
    antennas = jnp.round((share[:, 0] + 0.5) % 1 * (len(ideal) - 1)).astype(int)
    position = band.as_constant(band.subcarriers(system.n_subcarriers))[None]
    return ideal[antennas] * phasor(4 * bend * position**2)
