"""Random channels. Each function is also a sampler for `studies.monte_carlo`.

All are drawn in float32, so that a seed means the same channels at either precision. They
allow aliasing: a delay that is random over many symbols is as random once folded into one.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers, Values, as_count, as_finite, require, require_key, require_size
from ttdjax.errors import InputError
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT
from ttdjax.model.channels.channel import Channel, MultiUser
from ttdjax.model.channels.propagation import Absorption, path_spectrum, spreading_amplitude
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.places import Point
from ttdjax.numerics import safe
from ttdjax.numerics.turns import phasor

Shape = int | tuple[int, ...]
Draws = tuple[Array, Array, Array, Array]

_FIVE_DEGREES = math.radians(5)


def random_channel(
    key: PRNGKeyArray,
    system: System,
    shape: Shape = (),
    *,
    n_paths: int = 4,
    n_chains: int = 4,
    n_receive: int = 4,
    max_delay: ArrayLike = 20e-9,
    distance: Numbers | None = None,
    absorption: Absorption | None = None,
) -> Channel:
    """Draw the paper's random channel, with AoDs and AoAs uniform on -90 to 90 degrees.

    The paper leaves the rest open. Here gains are circular Gaussian, strongest first, and delays
    are uniform.

    Args:
        key: A JAX random key.
        system: Gives the band.
        shape: The batch shape.
        n_paths: Paths; chains beyond them are off.
        n_chains: RF chains.
        n_receive: Receive antennas.
        max_delay: The longest path delay, in seconds.
        distance: In metres, for spreading loss; `None` gives unit mean power on all subcarriers.
        absorption: dB/km against frequency; `None` is free space. Needs `distance`.
    """
    n_paths, n_chains = as_count("n_paths", n_paths), as_count("n_chains", n_chains)
    size = _checked_size(key, system, shape, max(n_paths, n_chains))
    max_delay = as_finite("max_delay", max_delay)
    departure, arrival, gains, delays = _paths(key, size, n_paths, max_delay)
    gains, spectrum = _after(distance, system, gains, absorption)
    sizes: dict[str, Any] = {"n_receive": n_receive, "n_chains": n_chains, "allow_aliasing": True}
    return Channel(departure, arrival, gains, delays, spectrum=spectrum, **sizes)


def clustered_channel(
    key: PRNGKeyArray,
    system: System,
    shape: Shape = (),
    *,
    n_clusters: int = 4,
    n_rays: int = 10,
    n_chains: int = 4,
    n_receive: int = 4,
    angle_spread: ArrayLike = _FIVE_DEGREES,
    delay_spread: ArrayLike = 0.06e-9,
    max_delay: ArrayLike = 20e-9,
    distance: Numbers | None = None,
    absorption: Absorption | None = None,
) -> Channel:
    """Draw clusters of rays, by default as Gao et al. do. The strongest ray is first.

    A cluster is drawn like a path of `random_channel`, which explains the other arguments.

    Args:
        n_clusters: Of each channel.
        n_rays: Of each cluster.
        angle_spread: The deviation of a ray's Laplacian angles, in radians; clipped at twice that.
        delay_spread: Likewise, of its delay, in seconds.
    """
    n_clusters, n_rays = as_count("n_clusters", n_clusters), as_count("n_rays", n_rays)
    n_paths = max(n_clusters * n_rays, as_count("n_chains", n_chains))
    size = _checked_size(key, system, shape, n_paths)
    angle_spread = as_finite("angle_spread", angle_spread)
    delay_spread = as_finite("delay_spread", delay_spread)
    require(
        "angle_spread", angle_spread, lambda x: (x >= 0) & (x < 2), "must be from 0 to 2 radians"
    )
    spreads = angle_spread, delay_spread, as_finite("max_delay", max_delay)
    departure, arrival, gains, delays = _rays(key, size, n_clusters, n_rays, *spreads)
    gains, spectrum = _after(distance, system, gains, absorption)
    sizes: dict[str, Any] = {"n_receive": n_receive, "n_chains": n_chains, "allow_aliasing": True}
    return Channel(departure, arrival, gains, delays, spectrum=spectrum, **sizes)


def near_field_users(
    key: PRNGKeyArray,
    system: System,
    shape: Shape = (),
    *,
    n_users: int = 4,
    n_scatterers: int = 4,
    distances: Numbers = (5.0, 15.0),
    reflection: ArrayLike = 0.18,
    absorption: Absorption | None = None,
) -> MultiUser:
    """Draw users in line of sight, each with scatterers of its own, all in the near field.

    Users and scatterers lie on the horizon, at azimuths uniform on -90 to 90 degrees. A path's
    amplitude falls with its length and as `1 / f`, and its phase is uniform. Each user's paths have
    unit power in all, before absorption, and their delays count from the line of sight.

    Args:
        key: A JAX random key.
        system: Gives the band.
        shape: The batch shape.
        n_users: Of each link.
        n_scatterers: Of each user.
        distances: The least and the most from the array's centre, in metres; uniform between.
        reflection: The amplitude that a scatterer passes on; the default is -15 dB.
        absorption: dB/km against frequency; `None` is free space.
    """
    counts = as_count("n_users", n_users), 1 + as_count("n_scatterers", n_scatterers, least=0)
    size, distances = _checked_size(key, system, shape, *counts), as_finite("distances", distances)
    if distances.shape != (2,):
        raise InputError(f"distances has shape {distances.shape}. Give the least and the most.")
    require("distances", distances, lambda d: d > 0, "m must be positive")
    reflection = as_finite("reflection", reflection)
    points, lengths, gains, delays = _users(key, size, distances, reflection)
    spectrum = path_spectrum(system, lengths, absorption)
    single = {"n_receive": 1, "n_chains": 1, "centered": True, "allow_aliasing": True}
    return MultiUser(Channel(Point(points), 0 * delays, gains, delays, spectrum=spectrum, **single))


def _checked_size(key: Any, system: System, shape: Shape, *counts: int) -> tuple[int, ...]:
    check_system(system)
    require_key(key)
    size = (*(as_count("shape", n, least=0) for n in np.ravel(shape).tolist()), *counts)
    require_size("channels x n_paths", math.prod(size))
    return size


def _uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    return jax.random.uniform(key, shape, jnp.float32).astype(float)


def _after(
    distance: Any, system: System, gains: Complex[Array, "..."], absorption: Absorption | None
) -> tuple[Complex[Array, "..."], Any]:
    """Return what is left of the gains, and their spectrum."""
    if distance is None and absorption is not None:
        raise InputError("absorption acts over a distance. Give distance too, in metres.")
    if distance is None:
        return gains, None
    require("distance", distance, lambda d: d > 0, "m must be positive")
    gains = safe.scale(gains, spreading_amplitude(system, distance))
    return gains, path_spectrum(system, distance, absorption)


@at_either_precision
@functools.partial(jax.jit, static_argnums=(1, 2))
def _paths(key: PRNGKeyArray, size: tuple[int, ...], n_paths: int, max_delay: Values) -> Draws:
    keys = jax.random.split(key)
    uniform = _uniform(keys[0], (3, *size))
    departure, arrival = jnp.sin(jnp.pi * (uniform[:2] - 0.5))
    return departure, arrival, _sorted_gaussians(keys[1], size, n_paths), uniform[2] * max_delay


@at_either_precision
@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _rays(
    key: PRNGKeyArray,
    size: tuple[int, ...],
    n_clusters: int,
    n_rays: int,
    angle_spread: Values,
    delay_spread: Values,
    max_delay: Values,
) -> Draws:
    keys, n_paths = jax.random.split(key, 4), n_clusters * n_rays
    # Gains come sorted, so it is the rays that are shuffled among the clusters.
    clusters = jnp.argsort(_uniform(keys[0], (*size[:-1], n_paths))) // n_rays
    clusters = jnp.take(clusters, jnp.arange(size[-1]) % n_paths, axis=-1)
    centers = _uniform(keys[1], (3, *size[:-1], n_clusters))
    centers = jnp.take_along_axis(centers, clusters[None], -1)
    offsets = jax.random.laplace(keys[2], (3, *size), jnp.float32).astype(float)
    offsets = jnp.clip(offsets / 2**0.5, -2, 2)
    departure, arrival = jnp.sin(jnp.pi * (centers[:2] - 0.5) + angle_spread * offsets[:2])
    delays = centers[2] * max_delay + delay_spread * offsets[2]
    return departure, arrival, _sorted_gaussians(keys[3], size, n_paths), delays


@at_either_precision
@functools.partial(jax.jit, static_argnums=1)
def _users(
    key: PRNGKeyArray, size: tuple[int, ...], distances: Values, reflection: Values
) -> Draws:
    share, side, turns = _uniform(key, (3, *size))
    radii, azimuths = distances[0] + share * (distances[1] - distances[0]), jnp.pi * (side - 0.5)
    points = jnp.stack([radii * jnp.cos(azimuths), radii * jnp.sin(azimuths), 0 * radii], axis=-1)
    lengths = radii + safe.sqrt(jnp.sum((points - points[..., :1, :]) ** 2, axis=-1))
    kept = jnp.where(jnp.arange(size[-1]) == 0, 1, reflection)
    amplitudes = jnp.broadcast_to(kept, size) / lengths
    amplitudes /= jnp.linalg.norm(amplitudes, axis=-1, keepdims=True)
    gains = safe.scale(phasor(turns), amplitudes)
    return points, lengths, gains, (lengths - lengths[..., :1]) / SPEED_OF_LIGHT


def _sorted_gaussians(
    key: PRNGKeyArray, size: tuple[int, ...], n_paths: int
) -> Complex[Array, "..."]:
    """Draw circular Gaussians, strongest first and padded with zeros."""
    gains = jax.random.normal(key, size, jnp.complex64).astype(complex)
    present = jnp.broadcast_to(jnp.arange(size[-1]) < n_paths, size)
    gains = safe.scale(gains, jnp.where(present, n_paths**-0.5, 0))
    return jnp.take_along_axis(gains, jnp.argsort(-abs(gains), axis=-1), axis=-1)
