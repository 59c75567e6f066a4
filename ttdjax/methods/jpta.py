"""Algorithm 1 of Ratnam et al. (2022), an iterative baseline."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import pure
from ttdjax.checks import count_field
from ttdjax.errors import require_choice
from ttdjax.methods.iterates import iterates_of
from ttdjax.methods.method import Iterative
from ttdjax.metrics import kernels
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, matched
from ttdjax.model.signal import Factored, residual_steering, steering
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.turns import phasor, wrap
from ttdjax.subclassing import replaced

_UPDATES = ("least_squares", "line_search")
_POINTS_PER_LOBE = 4
_ZOOMS = 3


class JPTA(Iterative):
    """The joint phase-time array (JPTA) design: Algorithm 1 of Ratnam et al. (2022).

    Each iteration updates the delays, the phases and a free phase on each subcarrier. JPTA is
    published for parallel TTDs. On other wirings, we fit each iteration's delays by least squares.

    Attributes:
        iterations: The number of iterations.
        update: How each delay is updated. `"least_squares"` fits the slope of the unwrapped phase.
            `"line_search"` searches the whole delay range.
    """

    iterations: int = count_field("iterations", 10)
    update: str = eqx.field(static=True, default="least_squares")
    _n_points: int | None = eqx.field(static=True, default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        require_choice("update", self.update, _UPDATES)

    def prepare(self, system: System) -> "JPTA":
        """Size the line search's first grid for the range, as a power of 2 to limit recompiling."""
        if self.update != "line_search" or is_traced(
            system.bandwidth, reach := network_of(system).reach
        ):
            return self
        lobes = min(float(reach * system.bandwidth), system.n_subcarriers)
        needed = max(_POINTS_PER_LOBE * lobes, 64)
        return replaced(self, _n_points=2 ** math.ceil(math.log2(needed)))

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self._run(False, system, as_target(target))

    def iterates(self, system: System, target: TargetLike) -> Precoder:
        """Return the start, which has no delays, and the design after each round."""
        trail = eqx.Partial(self.prepare(system)._run, True)
        return iterates_of(trail, system, target, whole_link=False)

    def _run(self, keep_all: bool, system: System, target: AnyTarget) -> Precoder:
        n_points = self._n_points or _POINTS_PER_LOBE * system.n_subcarriers
        n_points = n_points if self.update == "line_search" else None
        return _alternate(system, target, self.iterations, n_points, keep_all)


@at_either_precision
@eqx.filter_jit
def _alternate(
    system: System, target: AnyTarget, iterations: int, n_points: int | None, keep_all: bool
) -> Precoder:
    """Run the alternation, with a line search over `n_points` or else by least squares."""
    front, table = wavefront(system, target), residual_steering(system, target)
    network = network_of(system, system.carrier)
    half_range = network.reach / 2
    offsets = band_offsets(system)
    # The change of the steering's phase from each subcarrier to the next, in turns.
    spacing = system.bandwidth / system.carrier / system.n_subcarriers
    shared = (front.subarray * spacing)[:, None, None]
    if isinstance(steering(system, target), Factored):
        within = (front.element * spacing)[..., None]
    else:
        within = safe.angle_in_turns(table[..., 1:] * table[..., :-1].conj())

    # The state: delays in carrier cycles, residual phasors, and the free phases in turns.
    def improved(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        free = state[2]
        if n_points is None:
            delays = _fit_slopes(system, shared + within + jnp.diff(free)[None, None])
        else:
            delays = _search(system, front, table, free, n_points)
        delays = network.fit_centered(delays)
        weights = phasor(jnp.outer(front.subarray - delays, offsets) + free[None])
        phasors = safe.unit(_correlate(table, weights)).conj()
        shift = jnp.minimum(delays.mean(), half_range + delays.min())
        shift = jnp.maximum(shift, delays.max() - half_range)
        delays, phasors = delays - shift, phasors * phasor(shift)
        response = kernels.through_table(system, table, phasors, front.subarray - delays)
        return delays, phasors, -safe.angle_in_turns(response)

    def precoder(state: tuple[Array, Array, Array]) -> Precoder:
        delays, phasors, _ = state
        seconds = network_of(system).clip((delays - delays.min()) / system.carrier)
        turns = safe.angle_in_turns(phasors) + wrap(delays.min())
        return matched(system, target, seconds, 2 * jnp.pi * turns)

    start = jnp.zeros(system.n_ttd), jnp.ones(front.turns.shape, complex), jnp.zeros_like(offsets)
    return loops.iterate(iterations, improved, start, precoder, keep_all)


def _correlate(
    table: Complex[Array, "#ttd element subcarrier"], weights: Complex[Array, "ttd subcarrier"]
) -> Complex[Array, "ttd element"]:
    if table.shape[0] == 1:
        return safe.complex_matmul(weights, table[0].T)
    return jnp.sum(table * weights[:, None], axis=-1)


def _fit_slopes(system: System, steps: Float[Array, "ttd element _"]) -> Float[Array, " ttd"]:
    """Fit the unwrapped phase's slope by least squares: a weighted sum of its wrapped steps."""
    count = system.n_subcarriers
    if count == 1:
        return jnp.zeros(system.n_ttd)
    spacing = system.bandwidth / system.carrier / count
    grid = band.subcarriers(count)
    weights = -np.cumsum(grid)[:-1] / (count * np.sum(grid**2))
    return wrap(safe.matmul(wrap(steps).mean(axis=1), weights)) / spacing


def _search(
    system: System,
    front: Wavefront,
    table: Complex[Array, "#ttd element subcarrier"],
    free: Float[Array, " subcarrier"],
    n_points: int,
) -> Float[Array, " ttd"]:
    """Find the delay that maximises each TTD's correlation, on successively finer grids."""
    offsets = band_offsets(system)
    period = system.n_subcarriers * system.carrier / system.bandwidth
    limit = jnp.minimum(network_of(system, system.carrier).reach, period) / 2

    def best_around(
        delays: Float[Array, " ttd"], moves: Float[Array, " move"]
    ) -> Float[Array, " ttd"]:
        wanted = table * phasor(jnp.outer(front.subarray - delays, offsets) + free[None])[:, None]
        turned = phasor(-jnp.outer(offsets, moves))
        sums = safe.complex_matmul(wanted.reshape(-1, len(offsets)), turned)
        scores = jnp.sqrt(safe.power(sums)).reshape(system.n_ttd, -1, len(moves)).sum(axis=1)
        candidates = delays[:, None] + moves[None]
        best = jnp.argmax(jnp.where(abs(candidates) <= limit * (1 + 1e-6), scores, -1), axis=1)
        return safe.clip(delays + moves[best], -limit, limit)

    delays = best_around(jnp.zeros(system.n_ttd), jnp.linspace(-1, 1, n_points) * limit)
    for zoom in range(_ZOOMS):
        reach = 2 * limit / (n_points - 1) / 8**zoom
        delays = best_around(delays, jnp.linspace(-1, 1, 17) * reach)
    return delays
