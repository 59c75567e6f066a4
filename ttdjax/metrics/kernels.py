"""The array response toward one target, `mean exp(2 pi j (turns + offset (lag + element)))`.

Three things make it fast. The sum factors into a matrix product over each subarray and a weighting
over subarrays. Frequencies mirrored about the carrier share their sines and cosines. And the
response is band-limited, so few frequencies determine all the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.batching import batch_max
from ttdjax.model.network import amplitudes
from ttdjax.model.precoder import Residual
from ttdjax.model.system import System, band_offsets
from ttdjax.model.wavefront import Wavefront
from ttdjax.numerics import band, safe
from ttdjax.numerics.turns import cos_sin, phasor

# Real and imaginary parts of the response, split into its even and odd parts in frequency.
Half = tuple[Float[Array, " half"], Float[Array, " half"]]
Halves = tuple[Half, Half]
Phasors = tuple[Float[Array, "ttd element"], Float[Array, "ttd element"]]
Parts = tuple[Float[Array, " frequency"], Float[Array, " frequency"]]
Interpolation = tuple[Float[Array, "node half"], ...]
Table = tuple[Float[Array, "rows element half"], Float[Array, "rows element half"]]

_NODE_COUNTS = (32, 64, 192)
_LEAST_SAVING = 2


def on_grid(
    system: System, front: Wavefront, grid: Float[np.ndarray, " frequency"]
) -> Callable[[Residual], Parts]:
    """The response on a symmetric grid as a function of the precoder, with its table made once."""
    if front.drift is not None:
        return _drifting(system, front)
    offsets = band_offsets(system, band.upper_half(grid))
    table = _element_table(front.element, offsets)

    def response(residual: Residual) -> Parts:
        lags = front.subarray - residual.delays
        return _unfold(_sums(_weights(system, residual), lags, table, offsets), len(grid))

    return response


@jax.jit
def gain(system: System, front: Wavefront, residual: Residual) -> Float[Array, " subcarrier"]:
    """The magnitude of the response on every subcarrier."""
    found = magnitude(_centered_response(system, front, residual)[0])
    # Only rounding exceeds 1, and a perfect beam has a curvature like any other.
    return safe.straight_through(found, jnp.minimum(found, 1))


@jax.jit
def response(system: System, front: Wavefront, residual: Residual) -> Complex[Array, " subcarrier"]:
    """The complex response on every subcarrier, the paper's `v^H f`."""
    parts, common_lag = _centered_response(system, front, residual)
    return jax.lax.complex(parts[0], parts[1]) * phasor(band_offsets(system) * common_lag)


def of_subarrays(
    system: System, weights: Complex[Array, " ttd"], lags: Float[Array, " ttd"]
) -> Complex[Array, " subcarrier"]:
    """The response of subarrays that are points, `mean weights exp(2 pi j offset lags)`."""
    upper = band.upper_half(band.subcarriers(system.n_subcarriers))
    parts = jnp.stack([weights.real, weights.imag]) / len(lags)
    cos, sin = cos_sin(jnp.outer(lags, band_offsets(system, upper)))
    halves = tuple(safe.matmul(parts, cos)), tuple(safe.matmul(parts, sin))
    return jax.lax.complex(*_unfold(halves, system.n_subcarriers))


def magnitude(parts: Parts) -> Float[Array, " frequency"]:
    """The gain of a response."""
    return safe.sqrt(parts[0] ** 2 + parts[1] ** 2)


def _weights(system: System, residual: Residual) -> Phasors:
    """Each antenna's share of the response at the carrier, after any losses."""
    cos, sin = (part / system.n_antennas for part in cos_sin(residual.turns))
    kept = amplitudes(system, residual.delays / system.carrier)
    return (cos, sin) if kept is None else (cos * kept[:, None], sin * kept[:, None])


def _centered_response(
    system: System, front: Wavefront, residual: Residual
) -> tuple[Parts, Float[Array, ""]]:
    """The response less a common lag, from as few frequencies as the actual lags allow."""
    lags = front.subarray - residual.delays
    longest = jax.lax.stop_gradient(jnp.max(lags + front.element.max(axis=1)))
    shortest = jax.lax.stop_gradient(jnp.min(lags + front.element.min(axis=1)))
    common = (longest + shortest) / 2
    if front.drift is not None:
        return _drifting(system, front, common)(residual), common

    counts = [n for n in _NODE_COUNTS if n * _LEAST_SAVING <= system.n_subcarriers]
    tolerance = 8 * float(jnp.finfo(lags.dtype).eps)
    reaches = jnp.array([band.interpolation_reach(n, tolerance) for n in counts])
    span = jax.lax.stop_gradient((longest - shortest) * (system.bandwidth / system.carrier))
    # Chosen at run time, so it holds for traced systems and for delays outside [0, t_max].
    choice = batch_max(jnp.sum(span > reaches))
    branches = [partial(_via_nodes, *_nodes(system, n)) for n in (*counts, None)]
    operands = _weights(system, residual), lags - common, front.element
    halves = jax.lax.switch(choice, branches, *operands)
    return _unfold(halves, system.n_subcarriers), common


def _nodes(system: System, count: int | None) -> tuple[Float[Array, " node"], Interpolation]:
    """The upper offsets to sum on, and the way to the subcarriers. `None` sums on those."""
    if count is None:
        return band_offsets(system, band.upper_half(band.subcarriers(system.n_subcarriers))), ()
    offsets = band_offsets(system, band.upper_half(band.chebyshev_nodes(count)))
    return offsets, tuple(map(band.as_constant, band.interpolation(count, system.n_subcarriers)))


# Over a large batch, recomputing in the cache is faster than storing for the gradient.
@partial(jax.checkpoint, prevent_cse=False)
def _via_nodes(
    offsets: Float[Array, " node"],
    interpolation: Interpolation,
    phasors: Phasors,
    lags: Float[Array, " ttd"],
    element: Float[Array, "#ttd element"],
) -> Halves:
    halves = _sums(phasors, lags, _element_table(element, offsets), offsets)
    if not interpolation:
        return halves
    even, odd = (
        (safe.matmul(real, matrix), safe.matmul(imaginary, matrix))
        for (real, imaginary), matrix in zip(halves, interpolation, strict=True)
    )
    return even, odd


def _element_table(element: Float[Array, "rows element"], offsets: Float[Array, " half"]) -> Table:
    return cos_sin(element[:, :, None] * offsets[None, None])


def _sums(
    phasors: Phasors,
    lags: Float[Array, " ttd"],
    table: Table,
    offsets: Float[Array, " half"],
) -> Halves:
    def over_elements(weights: Array, factor: Array) -> Float[Array, "ttd half"]:
        if factor.shape[0] == 1:
            return safe.matmul(weights, factor[0])
        return jnp.einsum("mn,mnk->mk", weights, factor, precision=safe.HIGHEST)

    # As a product, whose gradient is one too: XLA is slow to sum that of `outer`.
    cos, sin = cos_sin(safe.matmul(lags[:, None], offsets[None]))
    even, odd = [], []
    # Real and imaginary parts stay apart: stacking them first makes XLA copy and broadcast.
    for weights in phasors:
        with_cos, with_sin = (over_elements(weights, factor) for factor in table)
        even.append((with_cos * cos - with_sin * sin).sum(axis=0))
        odd.append((with_sin * cos + with_cos * sin).sum(axis=0))
    return tuple(even), tuple(odd)


def _unfold(halves: Halves, count: int) -> Parts:
    """`even + j odd` above the carrier, and `even - j odd` below it."""
    even, odd = halves

    def part(even: Array, j_odd: Array) -> Array:
        return jnp.concatenate([(even - j_odd)[count % 2 :][::-1], even + j_odd])

    return part(even[0], -odd[1]), part(even[1], odd[0])


def _drifting(system: System, front: Wavefront, common: Any = 0) -> Callable[[Residual], Parts]:
    """A target that differs by subcarrier has no symmetry and no band limit: sum it whole."""
    table = subcarrier_table(system, front)

    def response(residual: Residual) -> Parts:
        weights = jax.lax.complex(*_weights(system, residual))
        total = combine(system, table, weights, front.subarray - residual.delays - common)
        return total.real * system.n_antennas, total.imag * system.n_antennas  # Not a mean again.

    return response


def subcarrier_table(system: System, front: Wavefront) -> Complex[Array, "rows element subcarrier"]:
    """The part of the response that no precoder changes."""
    turns = front.element[:, :, None] * band_offsets(system)[None, None]
    return phasor(turns if front.drift is None else turns + front.drift)


def combine(
    system: System,
    table: Complex[Array, "#ttd element subcarrier"],
    weights: Complex[Array, "ttd element"],
    lags: Float[Array, " ttd"],
) -> Complex[Array, " subcarrier"]:
    """The response from a `subcarrier_table`."""
    if table.shape[0] == 1:
        subarrays = safe.complex_matmul(weights, table[0])
    else:
        subarrays = jnp.sum(weights[:, :, None] * table, axis=1)
    return (subarrays * phasor(jnp.outer(lags, band_offsets(system)))).sum(axis=0) / weights.size
