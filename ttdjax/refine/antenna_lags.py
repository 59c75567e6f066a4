"""The lag search of `lags.py` for a target that differs by subcarrier.

Each antenna then has an `h` of its own, which one FFT over the subcarriers gives at every delay.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.metrics import kernels
from ttdjax.model.network import network_of
from ttdjax.model.precoder import Residual
from ttdjax.model.system import System, band_offsets
from ttdjax.model.wavefront import Wavefront
from ttdjax.numerics import band, safe
from ttdjax.numerics.turns import phasor

_STARTS_PER_DESIGN = 4
_HEAT_ROUNDS, _FINAL_ROUNDS = 3, 8
_POINTS_PER_LOBE = 4

Phasors = Complex[Array, " subcarrier"]


def search(system: System, front: Wavefront, count: int) -> Residual:
    """`count` designs of high mean gain along a new first axis."""
    table, offsets = kernels.subcarrier_table(system, front), band_offsets(system)
    ideal = front.subarray - front.subarray.mean()
    network = network_of(system, system.carrier)
    reach = network.reach
    # Delays count from the middle of their range. The subcarriers repeat them after one period.
    n_points = 2 ** (_POINTS_PER_LOBE * system.n_subcarriers - 1).bit_length()
    period = system.n_subcarriers * system.carrier / system.bandwidth
    grid = jnp.fft.fftfreq(n_points).astype(float) * period
    allowed = abs(grid) <= (reach + period / n_points) / 2

    def improve(a: Phasors, _: None) -> tuple[Phasors, tuple[Residual, Float[Array, ""]]]:
        wanted = table * (phasor(jnp.outer(ideal, offsets)) * a.conj()[None])[:, None]
        scores = jnp.sqrt(safe.power(jnp.fft.fft(wanted, n_points))).sum(axis=1)
        delays = grid[jnp.argmax(jnp.where(allowed[None], scores, -1), axis=1)]
        delays = network.fit_centered(delays)
        h = (wanted * phasor(-jnp.outer(delays, offsets))[:, None]).sum(axis=-1)
        response = kernels.combine(system, table, safe.unit(h).conj(), ideal - delays)
        design = Residual(-safe.angle_in_turns(h), delays - delays.min())
        return safe.unit(response), (design, jnp.sqrt(safe.power(response)).mean())

    def rounds(
        starts: Complex[Array, "start subcarrier"], length: int
    ) -> tuple[Array, Residual, Array]:
        def one(a: Phasors) -> tuple[Phasors, Residual, Float[Array, ""]]:
            a, history = jax.lax.scan(improve, a, length=length)
            return a, *jax.tree.map(lambda x: x[-1], history)

        return map_batch(one, (starts, (len(starts),)))

    ends, _, gains = rounds(_starts(system, front, _STARTS_PER_DESIGN * count), _HEAT_ROUNDS)
    return rounds(ends[jax.lax.top_k(gains, count)[1]], _FINAL_ROUNDS)[1]


def _starts(system: System, front: Wavefront, count: int) -> Complex[Array, "start subcarrier"]:
    """The phase that one antenna would give each subcarrier, from the middle one on, and bent."""
    assert front.drift is not None
    cycles = (front.cycles - front.cycles.mean())[..., None] * band_offsets(system)[None, None]
    ideal = (cycles + front.drift).reshape(-1, system.n_subcarriers)
    share, bend = band.as_constant(band.evenly(count, 2).T[:, :, None])
    antennas = jnp.round((share[:, 0] + 0.5) % 1 * (len(ideal) - 1)).astype(int)
    position = band.as_constant(band.subcarriers(system.n_subcarriers))[None]
    return phasor(ideal[antennas] + 4 * bend * position**2)
