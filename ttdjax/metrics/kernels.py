"""The fast kernel: the mean over the antennas of a `Factored` signal, without the dense array.

Three properties make the kernel fast. The sum factors into a matrix product within each subarray
and a weighted sum over the subarrays. Frequencies mirrored about the carrier share their sines and
cosines. The response is band-limited, so it can be interpolated from a few frequencies (nodes).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax.model.signal import Factored
from ttdjax.model.system import System, band_offsets
from ttdjax.numerics import band, loops, safe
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


@jax.jit
def response(system: System, signal: Factored) -> Complex[Array, " subcarrier"]:
    """Return the mean over the antennas on every subcarrier."""
    parts, common_lead = _centered_response(system, signal)
    found = jax.lax.complex(parts[0], parts[1]) * phasor(band_offsets(system) * common_lead)
    return found if signal.spectrum is None else found * signal.spectrum


@jax.jit
def gain(system: System, signal: Factored) -> Float[Array, " subcarrier"]:
    """Return the magnitude of `response`."""
    found = _magnitude(_centered_response(system, signal)[0])
    if signal.amplitudes is None:
        # A gain above 1 is a rounding error. Clip only the value, so a perfect beam has a Hessian.
        found = safe.straight_through(found, jnp.minimum(found, 1))
    return found if signal.spectrum is None else found * safe.sqrt(safe.power(signal.spectrum))


def gain_on_grid(
    system: System, element: Float[Array, "#ttd element"], grid: Float[np.ndarray, " frequency"]
) -> Callable[[Factored], Float[Array, " frequency"]]:
    """Return a function from a signal with this `element` to its gain on a symmetric grid."""
    offsets = band_offsets(system, band.upper_half(grid))
    table = _element_table(element, offsets)
    return lambda x: _magnitude(_unfold(_sums(_shares(x), x.subarray, table, offsets), len(grid)))


def through_table(
    system: System,
    table: Complex[Array, "#ttd element subcarrier"],
    phasors: Complex[Array, "ttd element"],
    leads: Float[Array, " ttd"],
) -> Complex[Array, " subcarrier"]:
    """Return the response for a dense steering `table`, and weights of phases and pure delays."""
    if table.shape[0] == 1:
        subarrays = safe.complex_matmul(phasors, table[0])
    else:
        subarrays = jnp.sum(phasors[:, :, None] * table, axis=1)
    return (subarrays * phasor(jnp.outer(leads, band_offsets(system)))).sum(axis=0) / phasors.size


def at_carrier(signal: Factored) -> Complex[Array, "ttd element"]:
    """Return each antenna's value at the carrier."""
    return jax.lax.complex(*_shares(signal)) * signal.turns.size


def _magnitude(parts: Parts) -> Float[Array, " frequency"]:
    return safe.sqrt(parts[0] ** 2 + parts[1] ** 2)


def _shares(signal: Factored) -> Phasors:
    """Return each antenna's share of the response at the carrier."""
    (cos, sin), kept = (x / signal.turns.size for x in cos_sin(signal.turns)), signal.amplitudes
    return (cos, sin) if kept is None else (cos * kept, sin * kept)


def _centered_response(system: System, signal: Factored) -> tuple[Parts, Float[Array, ""]]:
    """Return the response with a common lead (time advance) removed, and that lead.

    The sum is evaluated on as few frequencies as the span of the leads allows.
    """
    leads, element = signal.subarray, signal.element
    if element is None:  # Each subarray is a point.
        shares = jnp.stack(_shares(signal)).sum(axis=-1)
        cos, sin = cos_sin(jnp.outer(leads, _nodes(system, None)[0]))
        halves = tuple(safe.matmul(shares, cos)), tuple(safe.matmul(shares, sin))
        return _unfold(halves, system.n_subcarriers), jnp.zeros(())
    longest = jax.lax.stop_gradient(jnp.max(leads + element.max(axis=1)))
    shortest = jax.lax.stop_gradient(jnp.min(leads + element.min(axis=1)))
    common = (longest + shortest) / 2

    if loops.is_accelerated():  # A branch at run time would make the device wait for the host.
        halves = _via_nodes(*_nodes(system, None), _shares(signal), leads - common, element)
        return _unfold(halves, system.n_subcarriers), common
    counts = [n for n in _NODE_COUNTS if n * _LEAST_SAVING <= system.n_subcarriers]
    tolerance = 8 * float(jnp.finfo(leads.dtype).eps)
    reaches = jnp.array([band.interpolation_reach(n, tolerance) for n in counts])
    span = jax.lax.stop_gradient((longest - shortest) * (system.bandwidth / system.carrier))
    # Chosen at run time, so it holds for traced systems and for delays outside [0, t_max].
    choice = safe.batch_max(jnp.sum(span > reaches))
    branches = [partial(_via_nodes, *_nodes(system, n)) for n in (*counts, None)]
    halves = jax.lax.switch(choice, branches, _shares(signal), leads - common, element)
    return _unfold(halves, system.n_subcarriers), common


def _nodes(system: System, count: int | None) -> tuple[Float[Array, " node"], Interpolation]:
    """Return the nodes above the carrier, and the matrices that interpolate to the subcarriers.

    If `count` is `None`, the nodes are the subcarriers themselves.
    """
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

    # A matrix product has one as its gradient too. XLA is slow to sum the gradient of `outer`.
    cos, sin = cos_sin(safe.matmul(lags[:, None], offsets[None]))
    even, odd = [], []
    # Real and imaginary parts stay apart: stacking them first makes XLA copy and broadcast.
    for weights in phasors:
        with_cos, with_sin = (over_elements(weights, factor) for factor in table)
        even.append((with_cos * cos - with_sin * sin).sum(axis=0))
        odd.append((with_sin * cos + with_cos * sin).sum(axis=0))
    return tuple(even), tuple(odd)


def _unfold(halves: Halves, count: int) -> Parts:
    """Return `even + j odd` above the carrier, and `even - j odd` below it."""
    even, odd = halves

    def part(even: Array, j_odd: Array) -> Array:
        return jnp.concatenate([(even - j_odd)[count % 2 :][::-1], even + j_odd])

    return part(even[0], -odd[1]), part(even[1], odd[0])
