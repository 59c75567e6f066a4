"""Frequency grids, as offsets from the centre of the band in units of the bandwidth.

Every grid is symmetric, so the kernels evaluate only its upper half.
"""

import math
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real


def subcarriers(count: int) -> Float[np.ndarray, " count"]:
    """Return the grid of the paper's equation (1), for odd and even counts."""
    return (np.arange(count) - (count - 1) / 2) / count


def parts(shares: Float[Array, " part"], count: int, place: float = 0.5) -> Int[Array, " count"]:
    """Return the index of the part of the band that holds each subcarrier.

    `place` is the point within a subcarrier's width, from 0 to 1, that decides.
    """
    ends = jnp.cumsum(shares)[:-1] / shares.sum() * count
    return jnp.sum(ends[None] < jnp.arange(count, dtype=float)[:, None] + place, axis=1)


def as_constant(values: Real[np.ndarray, "*shape"]) -> Float[Array, "*shape"]:
    """Copy an array at the current precision. JAX would keep a cached array's first precision."""
    return jnp.asarray(values.astype(jnp.result_type(float)))


def upper_half(grid: Float[np.ndarray, " count"]) -> Float[np.ndarray, " half"]:
    """Return the points at and above the centre."""
    return grid[len(grid) // 2 :]


@lru_cache(maxsize=64)
def quadrature(
    n_subcarriers: int, n_nodes: int
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Return the nodes and weights of a Gauss quadrature for the mean over the subcarriers.

    The rule belongs to the discrete uniform measure (Gram polynomials). Unlike Gauss-Legendre, it
    approximates the discrete mean that is scored, however few subcarriers there are.
    """
    if n_nodes >= n_subcarriers:
        return subcarriers(n_subcarriers), np.full(n_subcarriers, 1 / n_subcarriers)
    order = np.arange(1, n_nodes)
    recurrence = order / 2 * np.sqrt((1 - (order / n_subcarriers) ** 2) / (4 * order**2 - 1))
    nodes, vectors = np.linalg.eigh(np.diag(recurrence, -1))
    return nodes, vectors[0] ** 2


def chebyshev_nodes(count: int) -> Float[np.ndarray, " count"]:
    """Return ascending Chebyshev nodes of the band."""
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count) / 2


@lru_cache(maxsize=16)
def interpolation(n_nodes: int, n_subcarriers: int) -> Float[np.ndarray, "2 half_nodes half"]:
    """Return matrices from the upper nodes to the upper subcarriers, for even and odd functions."""
    at_nodes, at_subcarriers = (
        np.polynomial.chebyshev.chebvander(2 * upper_half(grid), n_nodes - 1)
        for grid in (chebyshev_nodes(n_nodes), subcarriers(n_subcarriers))
    )
    parities = [(at_nodes[:, odd::2].T, at_subcarriers[:, odd::2].T) for odd in (0, 1)]
    return np.stack([np.linalg.solve(*pair) for pair in parities])


def interpolation_reach(n_nodes: int, tolerance: float) -> float:
    """Return the largest delay span times bandwidth that the nodes resolve within `tolerance`.

    A phase of `x` radians at the band edge leaves a remainder of at most `2 (x / 2)^n / n!`.
    """
    edge_phase = 2 * math.exp((math.log(tolerance / 2) + math.lgamma(n_nodes + 1)) / n_nodes)
    return 2 * edge_phase / math.pi


def evenly(count: int, n_axes: int) -> Float[np.ndarray, "count axis"]:
    """Return low-discrepancy points in the unit cube, starting at the origin (Roberts, 2018)."""
    ratio = max(np.roots([1, *[0] * (n_axes - 1), -1, -1]).real)
    return np.outer(np.arange(count), ratio ** -np.arange(1.0, n_axes + 1)) % 1
