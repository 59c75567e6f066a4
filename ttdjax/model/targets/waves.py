"""Plane and spherical waves as the ideal delay of each antenna, and a grid of their directions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.model.antennas.arrays import Layout
from ttdjax.model.system import System, layout_of
from ttdjax.numerics import band, safe
from ttdjax.numerics.turns import wrap, wrapped_product

# The grid of a linear array has `density` directions per antenna, plus this many. Other arrays use
# twice as many directions.
_MORE_BEAMS = 64


class Wavefront(NamedTuple):
    """The ideal delays of one target in carrier cycles, `f_c tau`, relative to the first antenna.

    Attributes:
        subarray: The mean delay of each subarray.
        element: Each antenna's delay minus that mean. It has one row if all subarrays agree.
        turns: The fractional part of `subarray + element`, stored because float32 would lose it.
    """

    subarray: Float[Array, "*chain ttd"]
    element: Float[Array, "*chain #ttd element"]
    turns: Float[Array, "*chain ttd element"]

    @property
    def cycles(self) -> Float[Array, "*chain ttd element"]:
        return self.subarray[..., None] + self.element


@at_either_precision
@jax.jit
def plane_wave(system: System, direction: Float[Array, "3"]) -> Wavefront:
    """Return the ideal delays toward a unit vector in the array's frame."""
    spanned = [1] if system.array.is_linear else [0, 1, 2]

    def project(positions: Float[Array, "*shape 3"]) -> tuple[Array, Array]:
        axes = [(positions[..., axis], direction[axis]) for axis in spanned]
        cycles = [offset * cosine for offset, cosine in axes]
        turns = [wrapped_product(offset, cosine) for offset, cosine in axes]
        return sum(cycles[1:], cycles[0]), sum(turns[1:], turns[0])

    (first, first_turns), (within, within_turns) = map(project, layout_of(system))
    middle = within.mean(axis=1)
    return Wavefront(first + middle, within - middle[:, None], first_turns[:, None] + within_turns)


def spherical_wave(layout: Layout, from_center: Float[Array, "3"]) -> Wavefront:
    """Return the ideal delays toward a point, given in wavelengths from the array's centre."""
    positions = layout.positions
    point = (from_center + positions.mean(axis=(0, 1)))[None, None]
    # Use a difference of squares, because subtracting two long distances would lose all precision.
    distances = safe.sqrt(jnp.sum(point**2, -1)) + safe.sqrt(jnp.sum((point - positions) ** 2, -1))
    cycles = safe.divide(jnp.sum((2 * point - positions) * positions, axis=-1), distances)
    subarray = cycles.mean(axis=1)
    return Wavefront(subarray, cycles - subarray[:, None], wrap(cycles))


def direction_grid(system: System, density: int = 1) -> Float[Array, "direction 3"]:
    """Return a Fibonacci lattice of unit vectors, whose pole is the array's longest axis.

    Along that axis the direction cosines are evenly spaced, as `psi` is for a line.
    """
    count = (density * system.n_antennas + _MORE_BEAMS) * (1 if system.array.is_linear else 2)
    index = np.arange(count)
    extents = jnp.ptp(layout_of(system).positions, axis=(0, 1))
    along = band.as_constant(2 * (index + 0.5) / count - 1)
    # A flat array that looks along x has the same beams behind it as in front.
    around = band.as_constant(index * (5**0.5 - 1) / 2 % 1 - 0.5) * jnp.where(extents[0] > 0, 2, 1)
    ahead, aside = (jnp.sqrt(1 - along**2) * f(jnp.pi * around) for f in (jnp.cos, jnp.sin))
    by_pole = jnp.array([[along, ahead, aside], [ahead, along, aside], [ahead, aside, along]])
    return by_pole[jnp.argmax(extents)].T
