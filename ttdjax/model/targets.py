"""What a beam aims at. A bare `psi = sin(AoD)` is a target too."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.errors import InputError
from ttdjax.model.arrays import as_angle
from ttdjax.model.system import System
from ttdjax.numerics import band, safe
from ttdjax.numerics.checks import Values, as_finite, common_shape, is_traced, require


class Target(eqx.Module):
    """A batch of targets. The shape of every array in it starts with `batch_shape`."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any) -> Any:
        """Index the batch axes."""
        size = int(np.prod(self.batch_shape))
        chosen = (jnp if is_traced(index) else np).arange(size).reshape(self.batch_shape)[index]

        def take(leaf: Any) -> Any:
            leaf = jnp.asarray(leaf) if is_traced(index) else leaf
            return leaf.reshape(size, *leaf.shape[len(self.batch_shape) :])[chosen]

        return jax.tree.map(take, self)


AnyTarget = Target | Values


class Link(Target):
    """A target served by several RF chains, whose precoders get an axis after the batch axes."""

    @property
    @abc.abstractmethod
    def beams(self) -> AnyTarget:
        """What each RF chain aims at: batch shape `[..., chain]`."""


class Direction(Target):
    """A far-field direction in the scene, in radians.

    Args:
        azimuth: From +x toward +y.
        zenith: From +z; the default is the horizon.
    """

    azimuth: Values
    zenith: Values

    def __init__(self, azimuth: Any, zenith: Any = np.pi / 2) -> None:
        azimuth, zenith = as_angle("azimuth", azimuth), as_angle("zenith", zenith)
        shape = common_shape(azimuth=azimuth.shape, zenith=zenith.shape)
        self.azimuth, self.zenith = broadcast(azimuth, shape), broadcast(zenith, shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.azimuth.shape


class Point(Target):
    """A near-field point.

    Args:
        position: `[..., 3]` in metres from the array's centre, along the scene's axes.
    """

    position: Values

    def __init__(self, position: Any) -> None:
        self.position = as_finite("position", position)
        if self.position.shape[-1:] != (3,):
            raise InputError(f"position has shape {self.position.shape}; it must be [..., 3].")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.position.shape[:-1]


class PerSubcarrier(Target):
    """A different target on each subcarrier.

    `JPTA` and `Refine` follow it; the closed forms aim at the middle subcarrier's target.

    Args:
        targets: `psi`, directions or points whose last batch axis runs over the subcarriers.
    """

    targets: AnyTarget

    def __init__(self, targets: Any) -> None:
        self.targets = as_target(targets)
        if isinstance(targets, PerSubcarrier | Link) or not batch_shape(self.targets):
            raise InputError("targets must be psi, directions or points, one for each subcarrier.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self.targets)[:-1]


def swept_beam(system: System, center: Any, width: Any) -> PerSubcarrier:
    """A beam whose AoD moves linearly over the band: `center + width (f - f_c) / B`, in radians."""
    center, width = jnp.broadcast_arrays(as_angle("center", center), as_angle("width", width))
    position = jnp.broadcast_to(
        band.subcarriers(system.n_subcarriers), (*center.shape, system.n_subcarriers)
    )
    return PerSubcarrier(jnp.sin(center[..., None] + width[..., None] * position))


def split_beam(system: System, angles: Any) -> PerSubcarrier:
    """Equal parts of the band, lowest first, go to the AoDs `[..., part]` (radians)."""
    angles = jnp.atleast_1d(as_angle("angles", angles))
    if not 1 <= angles.shape[-1] <= system.n_subcarriers:
        raise InputError(f"angles has {angles.shape[-1]} parts; give 1 to {system.n_subcarriers}.")
    part = np.arange(system.n_subcarriers) * angles.shape[-1] // system.n_subcarriers
    return PerSubcarrier(jnp.sin(angles)[..., part])


def turned(target: AnyTarget, angle: Float[Array, ""]) -> AnyTarget:
    """One target with `angle` added to its azimuth (for a bare `psi`, to its AoD)."""
    if isinstance(target, PerSubcarrier):
        return PerSubcarrier(jax.vmap(turned, (0, None))(target.targets, angle))
    if isinstance(target, Direction):
        return Direction(target.azimuth + angle, target.zenith)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    if isinstance(target, Point):
        x, y, z = jnp.asarray(target.position, float)
        return Point(jnp.stack([x * cos - y * sin, x * sin + y * cos, z]))
    psi = jnp.asarray(target, float)
    return safe.clip(psi * cos + safe.sqrt(1 - psi**2) * sin, -1, 1)


def as_target(target: Any, name: str = "psi") -> AnyTarget:
    """A target object as it is, and anything else as a checked `psi`."""
    return target if isinstance(target, Target) else as_psi(name, target)


def as_psi(name: str, value: Any) -> Values:
    """A checked sine of an angle."""
    psi = as_finite(name, value)
    require(name, psi, lambda x: abs(x) <= 1, "is outside [-1, 1]. It is sin(AoD), not the angle")
    return psi


def batch_shape(target: AnyTarget | jax.ShapeDtypeStruct) -> tuple[int, ...]:
    """The batch shape of a target object or a bare `psi`."""
    return target.batch_shape if isinstance(target, Target) else target.shape


def beams_of(target: AnyTarget) -> AnyTarget:
    """One target for each precoder that serves `target`."""
    return target.beams if isinstance(target, Link) else target


def broadcast(values: Values, shape: tuple[int, ...]) -> Values:
    """Broadcast without moving concrete values to a device."""
    return (jnp if isinstance(values, Array) else np).broadcast_to(values, shape)
