"""This module turns a target into the ideal delay of each antenna."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.errors import InputError
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT, Layout
from ttdjax.model.antennas.patterns import unit_vector
from ttdjax.model.hardware.network import network_of
from ttdjax.model.system import System, check_system, layout_of
from ttdjax.model.targets.base import (
    AnyTarget,
    Direction,
    FrequencyDependent,
    Point,
    TargetLike,
    as_target,
    batch_shape,
    beams_of,
    is_link,
    without_data,
)
from ttdjax.numerics import safe
from ttdjax.numerics.turns import wrap, wrapped_product


class Wavefront(NamedTuple):
    """These are one target's ideal delays in carrier cycles, `f_c tau`, from the first antenna's.

    Attributes:
        subarray: The mean over each subarray.
        element: The rest; one row where all subarrays see the same.
        turns: The fractional part of their sum, kept apart because float32 would lose it.
    """

    subarray: Float[Array, "*chain ttd"]
    element: Float[Array, "*chain #ttd element"]
    turns: Float[Array, "*chain ttd element"]

    @property
    def cycles(self) -> Float[Array, "*chain ttd element"]:
        return self.subarray[..., None] + self.element


def wavefront(system: System, given: TargetLike) -> Wavefront:
    """Return the ideal delays toward one target, or toward that of its middle subcarrier."""
    target = without_data(as_target(given))
    if batch_shape(beams_of(target)):
        raise InputError("A method takes one target. Call ttdjax.design for a batch or a channel.")
    if isinstance(target, FrequencyDependent):
        return wavefront(system, _middle(system, target))
    if isinstance(target, Point):
        position = system.array.to_local(jnp.asarray(target.position, float))
        return _spherical(layout_of(system), position * (system.carrier / SPEED_OF_LIGHT))
    return _plane(system, local_direction(system, target))


def wavefronts(system: System, target: AnyTarget) -> Wavefront:
    """Return the `wavefront` or, for a link, one for each RF chain along a leading axis."""
    if is_link(target):
        return jax.vmap(lambda beam: wavefront(system, beam))(beams_of(target))
    return wavefront(system, target)


def local_direction(system: System, target: AnyTarget) -> Float[Array, "3"]:
    """Return the unit vector toward one target in the array's frame; `psi` lies on its horizon."""
    target = without_data(target)
    if isinstance(target, FrequencyDependent):
        return local_direction(system, _middle(system, target))
    if isinstance(target, Point):
        position = jnp.asarray(target.position, float)
        return system.array.to_local(safe.divide(position, safe.sqrt(jnp.sum(position**2))))
    if isinstance(target, Direction):
        return system.array.to_local(unit_vector(target.azimuth, target.zenith))
    psi = jnp.asarray(target, float)
    return jnp.stack([safe.sqrt(1 - psi**2), psi, jnp.zeros_like(psi)])


@at_either_precision
@jax.jit
def _plane(system: System, direction: Float[Array, "3"]) -> Wavefront:
    spanned = [1] if system.array.is_linear else [0, 1, 2]

    def project(positions: Float[Array, "*shape 3"]) -> tuple[Array, Array]:
        axes = [(positions[..., axis], direction[axis]) for axis in spanned]
        cycles = [offset * cosine for offset, cosine in axes]
        turns = [wrapped_product(offset, cosine) for offset, cosine in axes]
        return sum(cycles[1:], cycles[0]), sum(turns[1:], turns[0])

    (first, first_turns), (within, within_turns) = map(project, layout_of(system))
    middle = within.mean(axis=1)
    return Wavefront(first + middle, within - middle[:, None], first_turns[:, None] + within_turns)


def _spherical(layout: Layout, from_center: Float[Array, "3"]) -> Wavefront:
    positions = layout.positions
    point = (from_center + positions.mean(axis=(0, 1)))[None, None]
    # A difference of squares: subtracting two long distances would leave no digits.
    distances = safe.sqrt(jnp.sum(point**2, -1)) + safe.sqrt(jnp.sum((point - positions) ** 2, -1))
    cycles = safe.divide(jnp.sum((2 * point - positions) * positions, axis=-1), distances)
    subarray = cycles.mean(axis=1)
    return Wavefront(subarray, cycles - subarray[:, None], wrap(cycles))


def targets_by_subcarrier(system: System, target: FrequencyDependent) -> AnyTarget:
    """Return each subcarrier's aim, for one target."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[target.owners(system)], target.aims)


def _middle(system: System, target: FrequencyDependent) -> AnyTarget:
    owner = target.owners(system)[system.n_subcarriers // 2]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[owner], target.aims)


def is_mirrored(system: System, front: Wavefront) -> Bool[Array, ""]:
    """Tell whether the paper designs for `-psi` and mirrors the result (Remark 1)."""
    return (front.cycles[-1, -1] < front.cycles[0, 0]) & system.array.is_linear


def anchor(system: System, front: Wavefront) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the common delay that the paper's problem adds to `front`: in cycles, and wrapped.

    It puts the smallest ideal delay at 0 or, mirrored, the largest at `t_max`.
    """
    mirrored = is_mirrored(system, front)
    cycles = front.cycles.ravel()
    # One antenna, not `min`: at broadside all tie, and `min` would average their gradients.
    end = jnp.argmin(jnp.where(mirrored, -cycles, cycles))
    network = network_of(system)
    delay = jnp.where(mirrored, network.reach if network.is_parallel else system.t_max, 0)
    turns = wrapped_product(system.carrier, delay) - front.turns.ravel()[end]
    return system.carrier * delay - cycles[end], turns


def ideal_delays(system: System, target: TargetLike) -> Float[Array, "*batch ttd element"]:
    """Return the delay `tau` that each antenna would need, in seconds, less the first antenna's.

    For the paper's array it is `(m N + n) psi / (2 f_c)`. A `PerSubcarrier` target gets an axis
    over the subcarriers after its batch axes, and `SubBands` one over the users.

    Examples:
        >>> import ttdjax as tj
        >>> round(float(tj.ideal_delays(tj.System(), 1.0)[-1, -1]) * 1e12)
        425
    """
    check_system(system)
    beams = beams_of(without_data(as_target(target)))
    beams = beams.aims if isinstance(beams, FrequencyDependent) else beams
    return _ideal_delays(system, beams)


@at_either_precision
@jax.jit
def _ideal_delays(system: System, beams: AnyTarget) -> Float[Array, "*batch ttd element"]:
    def one(system: System, beam: AnyTarget) -> Float[Array, "ttd element"]:
        return wavefront(system, beam).cycles / system.carrier

    return map_batch(eqx.Partial(one, system), (beams, batch_shape(beams)))
