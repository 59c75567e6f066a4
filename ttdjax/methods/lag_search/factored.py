"""The fast form of the lag search, for a steering that is a pure delay.

An antenna's lag is its ideal delay minus its TTD's delay. The mean gain is the maximum of
`Re mean_k conj(a_k) A_k` over unit phasors `a`. For given `a`, an antenna at lag `l` adds at most
`|h(l)|`, with `h(l) = mean_k conj(a_k) exp(2 pi j f_k l)`. So each TTD can jump to the best lag in
its whole range, which a gradient step cannot do. The search then sets `a = A / |A|` and repeats.

All starts share one grid of lags, whose points are called cells, so a round is a few matrix
products and a maximum. If the wiring couples the delays, no TTD can jump alone. A start then keeps
its lags, and the rounds optimise only its phases.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ttdjax._runtime.batching import map_starts
from ttdjax.model.hardware.network import Network, network_of
from ttdjax.model.precoder import Residual
from ttdjax.model.system import System, layout_of
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.trees import join, pick
from ttdjax.numerics.turns import cos_sin, wrap

_BLOCK = 32
# A population holds this many designs, which fills the SIMD lanes.
_WIDTH = 8
# New designs enter in each screening stage, and the best then converge in the final stages.
_SCREENING_STAGES, _FINAL_STAGES = 7, 3
# The best designs of one population are very similar. If more than this many are wanted, each gets
# its own population, which has less varied starts and so takes more rounds in each stage.
_MOST_PER_POPULATION, _LONG_ROUNDS = 3, 9
# Designs whose gains differ by less than this share are duplicates.
_DUPLICATE = 1e-3
# In the search for flat designs, a frequency of average gain has a quarter of a null's weight.
_FLATNESS = 3.0
# The work grows with the square of the nodes, and more than these find no better lags.
_AMPLE_NODES = 256


class _Population(NamedTuple):
    """A set of designs: each TTD's cell, and an antenna's phasor (real, imaginary) at each cell."""

    cells: Float[Array, "start ttd"]
    real: Float[Array, "start cell"]
    imaginary: Float[Array, "start cell"]


class _Grid(NamedTuple):
    """A grid of lags across the aperture. All lengths are in cells.

    Attributes:
        step: One cell, in cycles.
        ideal: Each TTD's lag when it is in the middle of its range.
        network: The network of delay devices.
        reach: The part of `span` that the devices can compensate.
        span: The span of the ideal delays.
        to_band: `cos` and then `sin` of `2 pi f l`, on the nodes above the carrier.
        to_lags: The transform from the nodes back to the lags, with the quadrature weights.
        spread: How a subarray's antennas are distributed over the nearby cells, for `_smoothed`.
        gather: The mirror image of `spread`.
    """

    step: Float[Array, ""]
    ideal: Float[Array, " ttd"]
    network: Network
    reach: Float[Array, ""]
    span: Float[Array, ""]
    to_band: Float[Array, "cell node"]
    to_lags: Float[Array, "node cell"]
    spread: Float[Array, "window block"]
    gather: Float[Array, "window block"]

    @property
    def cells(self) -> Float[np.ndarray, " cell"]:
        return np.arange(len(self.to_band), dtype=self.to_band.dtype)


def factored_search(
    system: System, front: Wavefront, n_nodes: int, rounds: int, n_high: int, n_flat: int
) -> Residual:
    """Return `n_high` designs of high mean gain, and then `n_flat` that leave no deep dip."""
    is_quick = n_high <= _MOST_PER_POPULATION
    kept, rounds = (n_high, rounds) if is_quick else (1, _LONG_ROUNDS)
    flatness = np.repeat([0.0, _FLATNESS], [n_high // kept, -(-n_flat // kept)])
    # If the band is traced, every subcarrier is a node, so limit their number.
    n_nodes = min(n_nodes, max(_AMPLE_NODES, system.n_antennas // 8))
    grid = _grid(system, front, n_nodes, broad=not is_quick)
    count = len(flatness) * _SCREENING_STAGES * _WIDTH
    starts = partial(_starts, system, grid, count, not is_quick)

    def evolved(rows: Int[Array, "stage start"], flatness: Array | None) -> _Population:
        """Run all stages as one loop, which is compiled once."""

        def stage(index: Array, state: tuple[_Population, Array]) -> tuple[_Population, Array]:
            (leaders, records), is_screening = state, index < _SCREENING_STAGES
            entrants = jax.tree.map(partial(jnp.where, is_screening), starts(rows[index]), leaders)
            improve = lambda _, x: _round(grid, x[0], flatness)  # noqa: E731
            ends, gains = loops.fori_loop(0, rounds, improve, (entrants, records))
            records = jnp.append(gains, jnp.where(is_screening, records, -1))
            best = jax.lax.top_k(_without_duplicates(records), _WIDTH)[1]
            return pick((join(ends, leaders), records), best)

        placeholder = jax.tree.map(jnp.zeros_like, starts(rows[0])), jnp.full(_WIDTH, -1, float)
        n_stages = _SCREENING_STAGES + _FINAL_STAGES
        return pick(loops.fori_loop(0, n_stages, stage, placeholder)[0], slice(kept))

    rows = jnp.arange(count).reshape(-1, _SCREENING_STAGES, _WIDTH)
    found = map_starts(evolved, rows, band.as_constant(flatness) if n_flat else None)
    chosen = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: n_high + n_flat], found)
    return jax.vmap(lambda one: _design(grid, front, *one))(chosen)


def _without_duplicates(gains: Float[Array, " start"]) -> Float[Array, " start"]:
    """Halve the gain of each design that nearly equals a better one, since it is a duplicate."""
    order = np.arange(len(gains))
    gap = gains[None] - gains[:, None]
    ahead = (gap > 0) | ((gap == 0) & (order[None] < order[:, None]))
    return jnp.where((ahead & (gap < _DUPLICATE * gains[None])).any(axis=1), gains / 2, gains)


def _design(grid: _Grid, front: Wavefront, cells: Array, real: Array, imaginary: Array) -> Residual:
    delays = grid.ideal - cells
    delays = grid.network.fit_centered(delays) if grid.network.is_parallel else delays
    lags = (grid.ideal - delays)[:, None] + front.element * (1 / grid.step)
    delays = delays + grid.reach / 2 if grid.network.is_parallel else delays - delays.min()
    turns = safe.angle_in_turns(jax.lax.complex(real, imaginary))
    nearest = jnp.clip(jnp.round(lags), 0, len(real) - 1).astype(int)
    return Residual(turns[nearest], delays * grid.step)


def _grid(system: System, front: Wavefront, n_nodes: int, broad: bool) -> _Grid:
    nodes, weights = map(band.upper_half, band.quadrature(system.n_subcarriers, n_nodes))
    weights = np.tile(np.where(abs(nodes) < 1e-9, weights / 2, weights), 2)
    # Use the array's diagonal and not this target's span, so all targets share the cos-sin tables.
    diagonal = jnp.linalg.norm(jnp.ptp(layout_of(system).positions, axis=(0, 1)))
    # A short run at one end may do best at a lag beyond the aperture's own.
    beyond = jnp.minimum(network_of(system, system.carrier).reach, diagonal / 2) if broad else 0
    count = max((5 if broad else 2) * n_nodes, 32)
    step = jnp.maximum(diagonal + beyond, 1e-3) / (count - 1)

    turns = np.outer(np.arange(count) - (count - 1) / 2, nodes)
    waves = cos_sin(band.as_constant(turns) * (step * system.bandwidth / system.carrier))
    to_band = jnp.hstack(waves)
    # Subarrays that differ, as in the near field, are replaced by their average.
    within = front.element[0] if len(front.element) == 1 else jnp.sort(front.element).mean(axis=0)
    # A subarray extends half its length each way: on a line, a known fraction of the aperture.
    half = count // (2 * (system.n_ttd if system.array.is_linear else 1)) + 2
    apart = band.as_constant(np.arange(-half, half + 1))
    per_cycle = 1 / step
    shares = jax.nn.relu(1 - abs(apart[:, None] * step - within[None]) * per_cycle).mean(axis=1)
    first, last = front.cycles.min() * per_cycle, front.cycles.max() * per_cycle
    network, ideal = network_of(system, system.carrier * per_cycle), front.subarray * per_cycle
    reach = network.reach if network.is_parallel else network.fit(ideal).max()
    return _Grid(
        step=step,
        ideal=ideal - (first + last) / 2 + (count - 1) / 2,
        network=network,
        reach=jnp.asarray(reach),
        span=jnp.maximum(last - first, 1e-3),
        to_band=to_band,
        to_lags=to_band.T * band.as_constant(weights[:, None]),
        spread=_banded(shares[::-1]),
        gather=_banded(shares),
    )


def _banded(taps: Float[Array, " tap"]) -> Float[Array, "window block"]:
    """Return a matrix whose column `j` holds the taps from row `j` on. A gather is far slower."""
    window = len(taps) + _BLOCK - 1
    return jnp.tile(jnp.pad(taps, (0, _BLOCK)), _BLOCK)[: _BLOCK * window].reshape(_BLOCK, -1).T


def _smoothed(
    values: Float[Array, "start cell"], banded: Float[Array, "window block"]
) -> Float[Array, "start cell"]:
    """Convolve, as one small product over all blocks of cells."""
    count, window = values.shape[1], len(banded)
    half = (window - _BLOCK) // 2
    padded = jnp.pad(values, [(0, 0), (half, half + -count % _BLOCK)])
    windows = jnp.stack([padded[:, i : i + window] for i in range(0, count, _BLOCK)], axis=1)
    return safe.matmul(windows.reshape(-1, window), banded).reshape(len(values), -1)[:, :count]


def _starts(
    system: System, grid: _Grid, count: int, broad: bool, rows: Int[Array, " start"]
) -> _Population:
    """Return starts made of runs of adjacent subarrays, with a chirp across the lags.

    Each run has one lag and its own phase. `rows` selects from a fixed list of `count` starts.
    """
    index, rng = rows[:, None], np.random.default_rng(0)
    draws = band.as_constant(band.evenly(count, 3).T[:, :, None])
    how_many, chirp, shift = draws[:, rows]
    phases = band.as_constant(rng.random((count, system.n_ttd)))[rows]
    # A run is as long as the delay range can bring to one lag, or somewhat longer or shorter.
    needed, per_span = grid.span / (grid.reach + grid.span / system.n_ttd), 1 / grid.span
    n_runs = jnp.round(0.6 * needed + how_many * (0.4 * needed + 1))
    if broad:
        # Each population has one kind of start, so that no kind crowds out the rest. Every second
        # population fills its runs from one end, and leaves a short run at the other end.
        population = index // (_SCREENING_STAGES * _WIDTH)
        whole = jnp.round(0.6 * needed + draws[0, population[:, 0]] * (0.4 * needed + 4))
        n_runs = jnp.where(population % 2 == 0, whole, needed * (0.9 + how_many / 4))
    n_runs = jnp.clip(n_runs, 1, system.n_ttd)
    # Half of the starts shift the runs' boundaries, by not much more than the range is too short.
    movable = jnp.clip(1.5 * n_runs * (1 - grid.reach * per_span), 0, 1)
    shift = jnp.where(index % _WIDTH < _WIDTH // 2, 0, wrap(shift) * movable)
    middle = (len(grid.cells) - 1) / 2

    def run_at(cells: Float[Array | np.ndarray, " n"]) -> Float[Array, "start n"]:
        place = (cells[None] - middle) * per_span + 0.5
        return jnp.clip(jnp.floor(place * n_runs + shift), 0, jnp.ceil(n_runs) - 1)

    wanted = ((run_at(grid.ideal) + 0.5 - shift) / n_runs - 0.5) * grid.span + middle
    # Some starts pull their runs together, which no single TTD's jump could do.
    pull = np.maximum(rng.uniform(-0.6, 0.6, (count, 1)), 0)
    wanted += (middle - wanted) * band.as_constant(pull)[rows]
    cells = grid.ideal[None] - grid.network.fit_centered(grid.ideal[None] - wanted)
    if grid.network.is_parallel:
        cells = jnp.round(cells)
    else:
        cells += middle - (cells.max(axis=1, keepdims=True) + cells.min(axis=1, keepdims=True)) / 2
    # At a chirp of 0.5, the lags together cover the whole band.
    curvature = chirp * per_span * grid.step * (system.bandwidth / system.carrier)
    own = jnp.take_along_axis(phases, run_at(grid.cells).astype(int), axis=1)
    phasors = cos_sin(curvature * (grid.cells[None] - middle) ** 2 + own)
    return _Population(jnp.clip(cells, 0, 2 * middle), *phasors)


def _round(
    grid: _Grid, population: _Population, flatness: Array | None
) -> tuple[_Population, Float[Array, " start"]]:
    """Return the next lags and phasors, and a measure of the gain that they reach."""
    count = len(grid.cells)
    nearest = (population.cells + 0.5).astype(int)
    occupied = jax.vmap(lambda own: jnp.zeros(count).at[own].add(1))(nearest)
    antennas = _smoothed(occupied, grid.spread)
    phasors, heights, weakest = _best_phasors(grid, antennas, population[1:], flatness)
    if grid.network.is_parallel:
        cells, gains = _best_cells(grid, heights)
    else:
        cells, gains = population.cells, (antennas * heights).sum(axis=1)
    if flatness is not None:
        gains = jnp.where(flatness > 0, weakest, gains)
    return _Population(cells, *phasors), gains


def _best_cells(grid: _Grid, heights: Float[Array, "start cell"]) -> tuple[Array, Array]:
    # Store the cell in the fractional part of an integer score: max is much faster than argmax.
    places = 2 ** len(grid.cells).bit_length()
    scores = jnp.floor(_smoothed(heights, grid.gather) * (2**23 // places))
    packed = scores + grid.cells[None] / places
    allowed = abs(grid.cells[None] - grid.ideal[:, None]) <= (grid.reach + 1.001) / 2
    best = (allowed.astype(float)[None] * packed[:, None]).max(axis=-1)
    return (best - jnp.floor(best)) * places, best.sum(axis=1)


def _best_phasors(
    grid: _Grid,
    antennas: Float[Array, "start cell"],
    phasors: tuple[Array, Array],
    flatness: Array | None,
) -> tuple[tuple[Array, Array], Float[Array, "start cell"], Float[Array, " start"]]:
    """Return `conj(h) / |h|` and `|h|` for the response of these phasors, and its lowest gain."""
    sums = (safe.matmul(part * antennas, grid.to_band) for part in phasors)
    (cos_re, sin_re), (cos_im, sin_im) = (jnp.split(x, 2, axis=1) for x in sums)
    above_re, above_im, high = _unit(cos_re - sin_im, cos_im + sin_re)
    below_re, below_im, low = _unit(cos_re + sin_im, cos_im - sin_re)
    if flatness is not None:
        level = (high + low).mean(axis=1, keepdims=True) / 2 + 1e-9
        above, below = (level / (level + flatness * gain) for gain in (high, low))
        above_re, above_im = above * above_re, above * above_im
        below_re, below_im = below * below_re, below * below_im
    parts = ([above_re + below_re, above_im - below_im], [above_im + below_im, below_re - above_re])
    real, imaginary, heights = _unit(*(safe.matmul(jnp.hstack(x), grid.to_lags) for x in parts))
    return (real, imaginary), heights, jnp.minimum(low, high).min(axis=1)


def _unit(real: Array, imaginary: Array) -> tuple[Array, Array, Array]:
    """Return the phasors' two parts, and the magnitudes."""
    squared = real**2 + imaginary**2
    inverse = jax.lax.rsqrt(squared + 1e-20)
    return real * inverse, imaginary * inverse, squared * inverse
