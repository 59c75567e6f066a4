"""The directions in which a channel matrix is strong, found by scanning wideband beams."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.places import Direction
from ttdjax.model.targets.waves import direction_grid, plane_wave
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.turns import phasor
from ttdjax.numerics.whitening import whitened

Matrix = Complex[Array, "subcarrier receive antenna"]
Offsets = Float[Array, " subcarrier"]

# Beams are scored on this many subcarriers, spread evenly over those that are not null.
_SUBCARRIERS = 8
# The best direction of the grid is refined this many times, each time with half the step.
_ZOOMS = 5
# A beam that nearly repeats a chosen beam is useless on real hardware. To penalise it, this share
# of a beam's power always counts as spent.
_LEAST_NEW_POWER = 0.01


@at_either_precision
@eqx.filter_jit
def chosen_directions(
    system: System,
    matrices: Complex[ArrayLike, "*batch subcarrier receive antenna"],
    n_chains: int,
    snr: ArrayLike | None,
) -> AnyTarget:
    """Choose a direction for each RF chain, greedily adding the beam that raises the rate most.

    If `snr` is `None`, the rate is computed for a mean SNR of 0 dB between two antennas.
    """

    def one(system: System, snr: Array | None, matrix: Matrix) -> AnyTarget:
        matrix, offsets = _sampled(system, matrix)
        if snr is None:
            matrix = at_unit_power(matrix)
        share = (1.0 if snr is None else snr) / min(n_chains, matrix.shape[1])
        return _as_target(
            system, _greedy(system, safe.scale(matrix, jnp.sqrt(share)), offsets, n_chains)
        )

    system, snr, matrices = jax.lax.stop_gradient((system, snr, jnp.asarray(matrices, complex)))
    return map_batch(eqx.Partial(one, system, snr), (matrices, matrices.shape[:-3]))


@at_either_precision
@jax.jit
def sharpness(
    system: System, matrices: Complex[ArrayLike, "channel subcarrier receive antenna"]
) -> Float[Array, "channel 2"]:
    """Return how concentrated the power is over the directions, with beam squint and without it.

    The measure is 1 if all directions have equal power. The model that fits the data has the larger
    value.
    """

    def one(system: System, matrix: Matrix) -> Float[Array, "2"]:
        matrix, offsets = _sampled(system, matrix)
        matrix, directions = at_unit_power(matrix), direction_grid(system, 2)

        def power(direction: Float[Array, "3"]) -> Float[Array, "2"]:
            beams = (_beam(system, x, direction) for x in (offsets, 0 * offsets))
            return jnp.stack([safe.power(_times(matrix, beam)).sum() for beam in beams])

        powers = map_batch(power, (directions, directions.shape[:1]))
        return safe.divide((powers**2).mean(axis=0), powers.mean(axis=0) ** 2)

    matrices = jnp.asarray(matrices, complex)
    return map_batch(eqx.Partial(one, system), (matrices, matrices.shape[:1]))


def at_unit_power(matrix: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Scale to a mean power of 1, in two steps so that a large path loss cannot underflow."""
    matrix = safe.scale(matrix, safe.divide(1, jax.lax.stop_gradient(abs(matrix).max())))
    return safe.scale(matrix, safe.divide(1, safe.sqrt(safe.power(matrix).mean())))


def _sampled(system: System, matrix: Complex[Array, "_ receive antenna"]) -> tuple[Matrix, Offsets]:
    count, used = min(_SUBCARRIERS, len(matrix)), jnp.cumsum((matrix != 0).any(axis=(1, 2)))
    ranks = (2 * jnp.arange(count) + 1) * used[-1] // (2 * count)
    indices = jnp.argmax(used[None] > ranks[:, None], axis=1)
    return matrix[indices], band_offsets(system)[indices]


def _beam(
    system: System, offsets: Offsets, direction: Float[Array, "3"]
) -> Complex[Array, "subcarrier antenna"]:
    """Return the unit-norm weights that give each antenna its ideal delay."""
    front = plane_wave(system, direction)
    turns = front.turns.ravel()[None] + jnp.outer(offsets, front.cycles.ravel())
    return phasor(-turns) / system.n_antennas**0.5


def _times(
    rows: Complex[Array, "subcarrier _ antenna"], beam: Complex[Array, "subcarrier antenna"]
) -> Complex[Array, "_ _"]:
    return jax.vmap(safe.complex_matmul)(rows, beam[..., None])[..., 0]


def _greedy(system: System, matrix: Matrix, offsets: Offsets, count: int) -> Float[Array, "_ 3"]:
    """Choose the beams one after another.

    The loop's state is `basis`, an orthonormal basis of the chosen beams, and `unheard`, the part
    of the channel outside that basis, whitened by what the chosen beams deliver.
    """
    grid, n_receive = direction_grid(system, 2), matrix.shape[1]

    def added_rate(rows: Matrix, direction: Float[Array, "3"]) -> Float[Array, ""]:
        powers = safe.power(_times(rows, _beam(system, offsets, direction)))
        new = jnp.maximum(1 - powers[:, n_receive:].sum(axis=1), 0) + _LEAST_NEW_POWER
        return jnp.log1p(powers[:, :n_receive].sum(axis=1) / new).sum()

    def add(state: tuple[Matrix, Array], chain: Array) -> tuple[tuple, Float[Array, "3"]]:
        unheard, basis = state
        rate = eqx.Partial(added_rate, jnp.concatenate([unheard, basis.conj()], axis=1))

        def best_of(directions: Float[Array, "_ 3"]) -> Float[Array, "3"]:
            return directions[jnp.argmax(map_batch(rate, (directions, directions.shape[:1])))]

        def zoomed(best: Array, step: Array) -> tuple[Array, None]:
            return best_of(_around(system, best, step)), None

        first = 1 / len(grid) if system.array.is_linear else (np.pi / len(grid)) ** 0.5
        best = loops.scan(zoomed, best_of(grid), band.as_constant(first / 2 ** np.arange(_ZOOMS)))[
            0
        ]
        beam = _beam(system, offsets, best)
        beam -= (_times(basis.conj(), beam)[..., None] * basis).sum(axis=1)
        beam = safe.scale(beam, jax.lax.rsqrt(safe.power(beam).sum(axis=1, keepdims=True) + 1e-6))
        heard = _times(unheard, beam)[..., None]
        unheard = whitened(unheard - heard * beam.conj()[:, None], heard, axis=1)
        return (unheard, basis.at[:, chain].set(beam)), best

    basis = jnp.zeros((len(matrix), count, system.n_antennas), matrix.dtype)
    return loops.scan(add, (matrix, basis), jnp.arange(count))[1]


def _around(system: System, direction: Float[Array, "3"], step: Array) -> Float[Array, "_ 3"]:
    """Return a direction and its neighbours. For a linear array, only the y component varies."""
    if system.array.is_linear:
        return jnp.clip(
            direction[None] + step * jnp.outer(jnp.array([0.0, -1, 1]), jnp.eye(3)[1]), -1, 1
        )
    moved = direction[None] + step * jnp.array(list(itertools.product((0.0, -1, 1), repeat=3)))
    return moved / jnp.linalg.norm(moved, axis=1, keepdims=True)


def _as_target(system: System, directions: Float[Array, "chain 3"]) -> AnyTarget:
    if system.array.is_linear:
        return directions[:, 1]
    x, y, z = safe.matmul(jax.vmap(system.array.to_local)(jnp.eye(3)), directions.T)
    return Direction(jnp.arctan2(y, x), jnp.arccos(jnp.clip(z, -1, 1)))
