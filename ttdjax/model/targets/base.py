"""The interface that every kind of target implements, and functions that accept any target.

A plain array of `psi = sin(AoD)` is a target too. `as_object` wraps the array in an object with the
same interface.
"""

import abc
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ttdjax._runtime.fingerprint import is_key
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Values, as_finite, require
from ttdjax.errors import InputError
from ttdjax.model.system import System
from ttdjax.model.targets.waves import Wavefront, plane_wave
from ttdjax.numerics import safe
from ttdjax.subclassing import replaced

# A batch of targets as a table: an array for each column's name.
Columns = dict[str, Values]
# A function that returns the steering toward one place, on all subcarriers or on the indexed ones.
Toward = Callable[["Place", slice | Int[Array, " _"]], PyTree]

# A sampler's `psi` may exceed 1 by a rounding error.
_ROUNDING = 1e-6


class Target(eqx.Module):
    """A batch of targets. The shape of every array in it starts with `batch_shape`.

    Each kind of target implements the methods below. A `Link` has several beams, so it refuses the
    methods that describe one beam; call those methods on its `beams` instead.
    """

    # The names of the axes of the table from `columns`, after the axis over the targets.
    table_axes: ClassVar[tuple[str, ...]] = ()
    varies_over_band: ClassVar[bool] = False
    # Without a direction, the antennas' positions, pattern and coupling do not apply.
    has_direction: ClassVar[bool] = True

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

    @property
    def aims(self) -> "AnyTarget":
        """The places that the beams aim at. Several places per beam add a last batch axis."""
        return self

    @property
    def parts(self) -> "tuple[AnyTarget, ...]":
        """The targets inside this one that have angles of their own, such as its users."""
        return ()

    def with_parts(self, system: System, *parts: "AnyTarget") -> "Target":
        """Return the same target with other `parts`."""
        return self

    def aimed(self, system: System) -> "Target":
        """Return the target with beam directions chosen for any `MatrixChannel` in it."""
        parts = [aimed(system, part) for part in self.parts]
        return (
            self if all(map(operator.is_, parts, self.parts)) else self.with_parts(system, *parts)
        )

    def wavefront(self, system: System) -> Wavefront:
        """Return the ideal delays of one beam, from which the closed forms start."""
        raise self._not_a_beam()

    def direction(self, system: System) -> Float[Array, "3"]:
        """Return the unit vector toward one beam's aim, in the array's frame."""
        raise self._not_a_beam()

    def steering(self, system: System, toward: Toward) -> PyTree:
        """Return one beam's steering. The function `toward` gives the steering of one place."""
        raise self._not_a_beam()

    def turned(self, angle: Float[Array, ""]) -> "AnyTarget":
        """Return one beam with `angle` added to its azimuth."""
        raise self._not_a_beam()

    def columns(self, end: str = "aod") -> Columns:
        """Return the table in which the batch is saved. `end` is `"aod"` or `"aoa"`."""
        raise InputError(f"A {type(self).__name__} has no table. Save the targets that it holds.")

    def check(self, system: System) -> None:
        """Refuse a batch that does not fit the system's subcarriers."""

    def check_drawn(self, whose: str) -> None:
        """Refuse out-of-range values from a sampler, whose checks are skipped during tracing."""
        for part in self.parts:
            as_object(part).check_drawn(whose)

    def _not_a_beam(self) -> InputError:
        return InputError(f"A {type(self).__name__} is not one beam. Give one of its beams.")


AnyTarget = Target | Values
# What a user may give as a target.
TargetLike = Target | Numbers


class Link(Target):
    """A target that several RF chains serve. Its precoders have a chain axis after the batch."""

    @property
    @abc.abstractmethod
    def n_beams(self) -> int:
        """The number of RF chains."""

    @property
    @abc.abstractmethod
    def beams(self) -> AnyTarget:
        """What each RF chain aims at, with the batch shape `[..., chain]`."""


class Place(Target):
    """A direction or a point, which is the same on every subcarrier."""

    @property
    @abc.abstractmethod
    def bearing(self) -> Values:
        """The azimuth of each concrete target, in radians."""

    def wavefront(self, system: System) -> Wavefront:
        return plane_wave(system, self.direction(system))

    def steering(self, system: System, toward: Toward) -> PyTree:
        return toward(self, slice(None))

    def directions(self, system: System) -> Float[Array, "*antenna 3"]:
        """Return the unit vector from each antenna to the place, or one vector if all agree."""
        return self.direction(system)


class _Psi(Place):
    psi: Values

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.psi.shape

    @property
    def aims(self) -> AnyTarget:
        return self.psi

    @property
    def bearing(self) -> Values:
        return np.arcsin(self.psi)  # pyright: ignore[reportReturnType]

    def direction(self, system: System) -> Float[Array, "3"]:
        psi = jnp.asarray(self.psi, float)
        return jnp.stack([safe.sqrt(1 - psi**2), psi, jnp.zeros_like(psi)])

    def turned(self, angle: Float[Array, ""]) -> AnyTarget:
        psi = jnp.asarray(self.psi, float)
        return safe.clip(psi * jnp.cos(angle) + safe.sqrt(1 - psi**2) * jnp.sin(angle), -1, 1)

    def columns(self, end: str = "aod") -> Columns:
        return {"psi" if end == "aod" else "arrival_psi": self.psi}

    def check_drawn(self, whose: str) -> None:
        if abs(psi := extreme(self.psi)) > 1 + _ROUNDING:
            as_psi(f"{whose} psi", psi)


class WithData(Target):
    """A target with your own data attached, such as an interferer, weights or a PRNG key.

    You can use a `WithData` wherever you can use `target`. A function that receives one target of
    the batch reads the data of that target as `target.data`.

    Args:
        target: `psi` or a target object, of any batch shape.
        data: An array, or a dict or tuple of arrays, keys and targets. The shape of each must start
            with the batch shape of `target`. A single number is given to every target.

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

    @property
    def parts(self) -> tuple[AnyTarget, ...]:
        return (self.target,)

    def with_parts(self, system: System, *parts: AnyTarget) -> "WithData":
        return replaced(self, target=parts[0])


def as_object(target: AnyTarget) -> Target:
    """Return the target as a `Target` object: remove its data, and wrap a plain `psi`."""
    target = without_data(target)
    return target if isinstance(target, Target) else _Psi(target)


def is_place(target: AnyTarget) -> bool:
    """Tell whether the target is `psi`, a direction or a point."""
    return isinstance(as_object(target), Place)


def with_data_of(original: AnyTarget, target: AnyTarget) -> AnyTarget:
    """Return `target` with the data of `original` attached, if `original` has data."""
    return replaced(original, target=target) if isinstance(original, WithData) else target


def turned(target: AnyTarget, angle: Float[Array, ""]) -> AnyTarget:
    """Return one target with `angle` added to its azimuth (for a bare `psi`, to its AoD)."""
    return as_object(target).turned(angle)


def extreme(values: Values) -> float:
    """Return the finite value with the largest magnitude, or 0 if no value is finite."""
    flat = np.nan_to_num(np.ravel(np.asarray(values)), posinf=0, neginf=0)
    return float(flat[abs(flat).argmax()])


def as_target(target: object, name: str = "psi") -> AnyTarget:
    """Return a target object unchanged, and check anything else as `psi`."""
    if isinstance(target, Target):
        return target
    if getattr(getattr(target, "dtype", None), "kind", None) == "c":
        raise InputError(
            f"{name} holds complex numbers. Give channel matrices as ttdjax.MatrixChannel(H), and "
            "one beam's response as ttdjax.Steering(values)."
        )
    if callable(getattr(target, "channel", None)):  # `Paths` lies in a layer above this one.
        raise InputError(f"{name} holds paths, not a channel. Give paths.channel(system).")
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
    """Check a part of another target. Refuse `WithData`, whose data could not be reached there."""
    if isinstance(target, WithData):
        raise InputError(f"{name} has data already. Put WithData around the whole target, once.")
    return as_target(target, name)


def without_data(target: Any) -> Any:
    """Return the target inside a `WithData`, and anything else unchanged."""
    return target.target if isinstance(target, WithData) else target


def is_link(target: AnyTarget | jax.ShapeDtypeStruct) -> bool:
    """Tell whether the target is a `Link`, which several RF chains serve."""
    return isinstance(without_data(target), Link)


def as_psi(name: str, value: object) -> Values:
    """Return `value` as `psi`, the sine of an angle, after checking that it lies in [-1, 1]."""
    psi = as_finite(name, value)
    require(name, psi, lambda x: abs(x) <= 1, "is outside [-1, 1]. It is sin(AoD), not the angle")
    return psi


def batch_shape(target: AnyTarget | jax.ShapeDtypeStruct) -> tuple[int, ...]:
    """Return the batch shape of a target object or a bare `psi`."""
    return target.batch_shape if isinstance(target, Target) else target.shape


def aimed(system: System, target: AnyTarget) -> AnyTarget:
    """Call `Target.aimed` on a target object, and return a plain `psi` unchanged."""
    return target.aimed(system) if isinstance(target, Target) else target


def beams_shape(target: AnyTarget | jax.ShapeDtypeStruct) -> tuple[int, ...]:
    """Return the batch shape of the precoders that serve `target`."""
    return batch_shape(target) + ((without_data(target).n_beams,) if is_link(target) else ())


def beams_of(system: System, target: AnyTarget) -> AnyTarget:
    """Return one target for each precoder that serves `target`. Each gets its link's data."""
    if not is_link(target := aimed(system, target)):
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
