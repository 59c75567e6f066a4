"""A target says what a beam aims at. A bare `psi = sin(AoD)` is one too."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ttdjax._runtime.fingerprint import is_key
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Values, as_finite, common_shape, require
from ttdjax.errors import InputError, require_choice
from ttdjax.model.antennas.arrays import as_angle
from ttdjax.model.system import System
from ttdjax.numerics import band, safe


class Target(eqx.Module):
    """This is a batch of targets. The shape of every array in it starts with `batch_shape`."""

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
# What a user may give as a target.
TargetLike = Target | Numbers


class Link(Target):
    """Several RF chains serve this target, and their precoders get an axis after the batch axes."""

    @property
    @abc.abstractmethod
    def beams(self) -> AnyTarget:
        """This is what each RF chain aims at: batch shape `[..., chain]`."""


class Direction(Target):
    """This is a far-field direction in the scene, in radians.

    Args:
        azimuth: From +x toward +y.
        zenith: From +z; the default is the horizon.
    """

    azimuth: Values
    zenith: Values

    def __init__(self, azimuth: Numbers, zenith: Numbers = np.pi / 2) -> None:
        azimuth, zenith = as_angle("azimuth", azimuth), as_angle("zenith", zenith)
        shape = common_shape(azimuth=azimuth.shape, zenith=zenith.shape)
        self.azimuth, self.zenith = broadcast(azimuth, shape), broadcast(zenith, shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.azimuth.shape


class Point(Target):
    """This is a near-field point.

    Args:
        position: `[..., 3]` in metres from the array's centre, along the scene's axes.
    """

    position: Values

    def __init__(self, position: Numbers) -> None:
        self.position = as_finite("position", position)
        if self.position.shape[-1:] != (3,):
            raise InputError(f"position has shape {self.position.shape}; it must be [..., 3].")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.position.shape[:-1]


class FrequencyDependent(Target):
    """This target differs across the band."""

    @property
    @abc.abstractmethod
    def aims(self) -> AnyTarget:
        """These are the places that it aims at: batch shape `[..., aim]`."""

    @abc.abstractmethod
    def owners(self, system: System) -> Int[Array, " subcarrier"]:
        """Return the index of each subcarrier's aim, for one target."""

    def check(self, system: System) -> None:
        """Refuse a batch that does not fit the system's subcarriers."""

    @abc.abstractmethod
    def aimed_at(self, aims: AnyTarget) -> "FrequencyDependent":
        """Return the same division of the band among other places."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self.aims)[:-1]


class PerSubcarrier(FrequencyDependent):
    """This gives each subcarrier a different target.

    `JPTA` and `Refine` follow it; the closed forms aim at the middle subcarrier's target.

    Args:
        targets: `psi`, directions or points whose last batch axis runs over the subcarriers.
    """

    targets: AnyTarget

    def __init__(self, targets: TargetLike) -> None:
        self.targets = as_plain_target(targets, "targets")
        if isinstance(targets, FrequencyDependent | Link) or not batch_shape(self.targets):
            raise InputError("targets must be psi, directions or points, one for each subcarrier.")

    @property
    def aims(self) -> AnyTarget:
        return self.targets

    def owners(self, system: System) -> Int[Array, " subcarrier"]:
        if (count := batch_shape(self.targets)[-1]) != system.n_subcarriers:
            raise InputError(
                f"The target covers {count} subcarriers, but n_subcarriers = "
                f"{system.n_subcarriers}. Build it for this system."
            )
        return jnp.arange(count)

    def aimed_at(self, aims: AnyTarget) -> "PerSubcarrier":
        return PerSubcarrier(aims)


class WithData(Target):
    """This is a target with data of your own: an interferer, weights, a PRNG key.

    It serves wherever `target` does. A function of one target reads its share as `target.data`.

    Args:
        target: `psi` or a target object, of any batch shape.
        data: An array, or a dict or tuple of arrays, keys and targets. Each shape starts with the
            target's batch shape, but a single number is given to every target.

    Examples:
        >>> import ttdjax as tj
        >>> print(tj.WithData([0.3, 0.5], {"interferer": [0.1, -0.2]})[1].data["interferer"])
        -0.2
    """

    target: AnyTarget
    data: PyTree

    def __init__(self, target: TargetLike, data: PyTree) -> None:
        self.target = as_plain_target(target, "target")
        shape = batch_shape(self.target)

        def over_batch(leaf: Any) -> Any:
            leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc":
                raise InputError(f"data holds {leaf.tolist()!r:.60}. Give numbers, arrays or keys.")
            if leaf.ndim and leaf.shape[: len(shape)] != shape:
                raise InputError(
                    f"data has shape {leaf.shape}, which does not start with the targets' {shape}. "
                    "Give each target its own; what all share, a function can simply refer to."
                )
            return leaf if leaf.ndim else broadcast(leaf, shape)

        def is_array(node: object) -> bool:
            return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))

        self.data = jax.tree.map(over_batch, data, is_leaf=is_array)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self.target)


def swept_beam(
    system: System, center: Numbers, width: Numbers, *, law: str = "angle"
) -> PerSubcarrier:
    """Return a beam whose AoD runs from `center - width / 2` to `center + width / 2` over the band.

    Args:
        system: Gives the band.
        center: In radians.
        width: In radians; a negative one sweeps the other way.
        law: `"angle"` is linear in the AoD and the frequency. `"rainbow"` has `psi` linear in
            `1 / f`, which evenly rising delays follow exactly, however wide the sweep.
    """
    require_choice("law", law, ("angle", "rainbow"))
    center, width = jnp.broadcast_arrays(as_angle("center", center), as_angle("width", width))
    count = system.n_subcarriers
    position = jnp.broadcast_to(band.subcarriers(count), (*center.shape, count))
    if law == "angle":
        return PerSubcarrier(jnp.sin(center[..., None] + width[..., None] * position))
    first, last = (jnp.sin(center + side * width)[..., None] for side in (-0.5, 0.5))
    relative = system.bandwidth / system.carrier
    progress = (position + 0.5) * (1 + relative / 2) / (1 + relative * position)
    return PerSubcarrier(first + (last - first) * progress)


def split_beam(system: System, angles: Numbers, shares: Numbers | None = None) -> PerSubcarrier:
    """Send parts of the band, lowest first, to the AoDs `[..., part]`, in radians.

    `shares` has a positive number for each part, in any unit; `None` makes them equal.
    """
    angles, count = jnp.atleast_1d(as_angle("angles", angles)), system.n_subcarriers
    if not 1 <= angles.shape[-1] <= count:
        raise InputError(f"angles has {angles.shape[-1]} parts; give 1 to {count}.")
    if shares is None:
        return PerSubcarrier(jnp.sin(angles)[..., np.arange(count) * angles.shape[-1] // count])
    shares = as_finite("shares", shares)
    if shares.shape != angles.shape[-1:]:
        raise InputError(
            f"shares has shape {shares.shape}. Give one for each of {angles.shape[-1]} angles."
        )
    enough = "must be positive, and large enough for one subcarrier"
    require("shares", shares, lambda x: (x > 0) & (x * count >= x.sum() * (1 - 1e-9)), enough)
    return PerSubcarrier(jnp.sin(angles)[..., band.parts(jnp.asarray(shares, float), count, 1e-3)])


def turned(target: AnyTarget, angle: Float[Array, ""]) -> AnyTarget:
    """Return one target with `angle` added to its azimuth (for a bare `psi`, to its AoD)."""
    target = without_data(target)
    if isinstance(target, FrequencyDependent):
        return target.aimed_at(jax.vmap(turned, (0, None))(target.aims, angle))
    if isinstance(target, Direction):
        return Direction(target.azimuth + angle, target.zenith)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    if isinstance(target, Point):
        x, y, z = jnp.asarray(target.position, float)
        return Point(jnp.stack([x * cos - y * sin, x * sin + y * cos, z]))
    psi = jnp.asarray(target, float)
    return safe.clip(psi * cos + safe.sqrt(1 - psi**2) * sin, -1, 1)


def as_target(target: object, name: str = "psi") -> AnyTarget:
    """Return a target object as it is, and anything else as a checked `psi`."""
    if isinstance(target, Target):
        return target
    if isinstance(target, tuple | list | dict) and not _is_array(target):
        raise InputError(
            f"The target is a {type(target).__name__} of unlike things. Put several targets into "
            "one batch, and attach anything else with ttdjax.WithData(target, data)."
        )
    return as_psi(name, target)


def _is_array(items: Any) -> bool:
    if isinstance(items, dict) or any(isinstance(x, Target | dict) for x in items):
        return False
    if all(map(np.isscalar, items)):
        return True
    try:
        return jax.eval_shape(lambda: jnp.asarray(items, float)) is not None
    except (TypeError, ValueError):
        return False


def as_plain_target(target: object, name: str) -> AnyTarget:
    """Return a part of another target. Refuse data there, which could not be reached."""
    if isinstance(target, WithData):
        raise InputError(f"{name} has data already. Put WithData around the whole target, once.")
    return as_target(target, name)


def without_data(target: Any) -> Any:
    """Return what a `WithData` aims at, and anything else as it is."""
    return target.target if isinstance(target, WithData) else target


def is_link(target: AnyTarget | jax.ShapeDtypeStruct) -> bool:
    """Tell whether it is served by several RF chains."""
    return isinstance(without_data(target), Link)


def as_psi(name: str, value: object) -> Values:
    """Return a checked sine of an angle."""
    psi = as_finite(name, value)
    require(name, psi, lambda x: abs(x) <= 1, "is outside [-1, 1]. It is sin(AoD), not the angle")
    return psi


def batch_shape(target: AnyTarget | jax.ShapeDtypeStruct) -> tuple[int, ...]:
    """Return the batch shape of a target object or a bare `psi`."""
    return target.batch_shape if isinstance(target, Target) else target.shape


def beams_of(target: AnyTarget) -> AnyTarget:
    """Return one target for each precoder that serves `target`. Each gets its link's data."""
    if not is_link(target):
        return target
    beams, axis = without_data(target).beams, len(batch_shape(target))
    if not isinstance(target, WithData):
        return beams

    def repeated(leaf: Any) -> Any:
        return jnp.broadcast_to(jnp.expand_dims(leaf, axis), batch_shape(beams) + leaf.shape[axis:])

    return WithData(beams, jax.tree.map(repeated, target.data))


def flattened(targets: AnyTarget) -> AnyTarget:
    """Return concrete targets on the host, along one batch axis."""
    shape = batch_shape(targets)
    size = int(np.prod(shape))
    on_host = jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), targets)
    return jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), on_host)


def broadcast(values: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast without moving concrete values to a device."""
    return (jnp if isinstance(values, Array) else np).broadcast_to(values, shape)
