"""The coordinates of a place (a `psi`, a direction or a point), in which its response is smooth."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax.errors import InputError
from ttdjax.model.antennas.patterns import unit_vector
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_target,
    batch_shape,
    is_place,
    without_data,
)
from ttdjax.model.targets.places import Point
from ttdjax.numerics import safe

Coordinates = Float[Array, " coordinate"]


def as_places(places: TargetLike, name: str) -> AnyTarget:
    """Return `psi`, directions or points, and refuse any other target."""
    bare: AnyTarget = without_data(as_target(places, name))
    if not is_place(bare):
        raise InputError(f"{name} is a {type(bare).__name__}. Give psi, directions or points.")
    return bare


def as_candidates(candidates: TargetLike) -> AnyTarget:
    """Check the candidate places, and flatten their batch to one axis."""
    shape = batch_shape(places := as_places(candidates, "candidates"))
    if math.prod(shape) < 2:
        raise InputError(f"candidates has batch shape {shape}. Give a grid of at least two places.")
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) :]), places)


def coordinates_of(place: AnyTarget) -> Coordinates:
    """Return `[psi]`, `[azimuth, zenith]` or, for a point, `[azimuth, 1 / distance, zenith]`."""
    if isinstance(place, Point):
        x, y, z = jnp.asarray(place.position, float)
        across, distance = safe.sqrt(x**2 + y**2), safe.sqrt(x**2 + y**2 + z**2)
        return jnp.stack([jnp.arctan2(y, x), safe.divide(1, distance), jnp.arctan2(across, z)])
    return jnp.stack([jnp.asarray(leaf, float) for leaf in jax.tree.leaves(place)])


def moved(place: AnyTarget, free: tuple[int, ...], values: Float[Array, " free"]) -> AnyTarget:
    """Return the place with new values for the coordinates whose indices are in `free`."""
    coordinates = coordinates_of(place).at[jnp.array(free, int)].set(values)
    if not isinstance(place, Point):
        return jax.tree.unflatten(jax.tree.structure(place), list(coordinates))
    azimuth, nearness, zenith = coordinates
    return Point(safe.divide(unit_vector(azimuth, zenith), nearness))
