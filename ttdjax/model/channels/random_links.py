"""Random channels. Each function is also a sampler for `studies.monte_carlo`.

Random numbers are drawn in float32, so that a seed gives the same channels at either precision. The
channels allow aliasing, because a delay that is random over many symbols is just as random after it
is folded into one symbol.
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
    """Draw the paper's random channel, with AoDs and AoAs uniform from -90 to 90 degrees.

    The paper does not specify the other distributions. Here the path gains are circularly symmetric
    Gaussian and sorted strongest first, and the path delays are uniform.

    Args:
        key: A JAX random key.
        system: The system whose band is used.
        shape: The batch shape of the channels.
        n_paths: The number of paths. If there are more RF chains than paths, the extra chains are
            off.
        n_chains: The number of RF chains.
        n_receive: The number of receive antennas.
        max_delay: The longest path delay, in seconds.
        distance: The distance in metres, which sets the spreading loss. `None` gives unit mean
            power on all subcarriers.
        absorption: The molecular absorption: an `AbsorptionTable`, or a function from Hz to dB/km.
            It requires `distance`. `None` means no absorption.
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
    """Draw a channel with clusters of rays. The defaults follow Gao et al.

    Each cluster is drawn like a path of `random_channel`, and the rays are sorted strongest first.
    See `random_channel` for the arguments that are not listed here.

    Args:
        n_clusters: The number of clusters in each channel.
        n_rays: The number of rays in each cluster.
        angle_spread: The standard deviation of a ray's angles around those of its cluster, in
            radians. The offsets are Laplacian, clipped at two standard deviations.
        delay_spread: The standard deviation of a ray's delay around that of its cluster, in
            seconds. The offsets are Laplacian and clipped in the same way.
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
    """Draw line-of-sight users, each with their own scatterers, all in the near field.

    Users and scatterers lie in the horizontal plane, at azimuths uniform from -90 to 90 degrees. A
    path's amplitude falls with its length and as `1 / f`, and its phase is uniform. The paths of
    each user have unit total power before absorption. Their delays are relative to the
    line-of-sight path.

    Args:
        key: A JAX random key.
        system: The system whose band is used.
        shape: The batch shape of the links.
        n_users: The number of users in each link.
        n_scatterers: The number of scatterers of each user.
        distances: The smallest and the largest distance from the array's centre, in metres. The
            distances of users and scatterers are uniform between the two.
        reflection: The factor by which a scatterer scales the amplitude. The default is -15 dB.
        absorption: The molecular absorption: an `AbsorptionTable`, or a function from Hz to dB/km.
            `None` means no absorption.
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
    """Return the gains after the spreading loss over `distance`, and their spectrum."""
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
    # The gains are sorted by strength, so the rays are assigned to the clusters at random.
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
