"""The ideal delays toward any kind of target, and the common delay that the paper adds."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.errors import InputError
from ttdjax.model.hardware.network import network_of
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_object,
    as_target,
    batch_shape,
    beams_of,
    beams_shape,
    is_link,
)
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics.turns import wrapped_product


def wavefront(system: System, given: TargetLike) -> Wavefront:
    """Return the ideal delays toward one target, at the middle subcarrier if the target varies."""
    if beams_shape(target := as_target(given)):
        raise InputError("A method takes one target. Call ttdjax.design for a batch or a channel.")
    return as_object(target).wavefront(system)


def wavefronts(system: System, target: AnyTarget) -> Wavefront:
    """Return the `wavefront` or, for a link, one for each RF chain along a leading axis."""
    if is_link(target):
        return jax.vmap(lambda beam: wavefront(system, beam))(beams_of(system, target))
    return wavefront(system, target)


def local_direction(system: System, target: AnyTarget) -> Float[Array, "3"]:
    """Return the unit vector toward one target in the array's frame. For `psi`, its z is 0."""
    return as_object(target).direction(system)


def is_mirrored(system: System, front: Wavefront) -> Bool[Array, ""]:
    """Tell whether the paper designs for `-psi` and mirrors the result (Remark 1)."""
    return (front.cycles[-1, -1] < front.cycles[0, 0]) & system.array.is_linear


def anchor(system: System, front: Wavefront) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the common delay that the paper's problem adds to `front`, in cycles and in turns.

    The second value is the phase at the carrier, computed from wrapped terms. The common delay
    moves the smallest ideal delay to 0 or, for a mirrored design, the largest to `t_max`.
    """
    mirrored = is_mirrored(system, front)
    cycles = front.cycles.ravel()
    # Select one antenna: at broadside all delays tie, and `min` would average their gradients.
    end = jnp.argmin(jnp.where(mirrored, -cycles, cycles))
    network = network_of(system)
    delay = jnp.where(mirrored, network.reach if network.is_parallel else system.t_max, 0)
    turns = wrapped_product(system.carrier, delay) - front.turns.ravel()[end]
    return system.carrier * delay - cycles[end], turns


def ideal_delays(system: System, target: TargetLike) -> Float[Array, "*batch ttd element"]:
    """Return the delay `tau` that each antenna needs, in seconds, relative to the first antenna.

    The result has the shape `[..., n_ttd, antennas_per_ttd]`. For the paper's array, antenna `n` of
    TTD `m` needs `(m N + n) psi / (2 f_c)`. After the batch axes, a `PerSubcarrier` target adds an
    axis over the subcarriers, and `SubBands` adds an axis over the users.

    Examples:
        >>> import ttdjax as tj
        >>> round(float(tj.ideal_delays(tj.System(), 1.0)[-1, -1]) * 1e12)
        425
    """
    check_system(system)
    return _ideal_delays(system, as_object(beams_of(system, as_target(target))).aims)


@at_either_precision
@jax.jit
def _ideal_delays(system: System, beams: AnyTarget) -> Float[Array, "*batch ttd element"]:
    def one(system: System, beam: AnyTarget) -> Float[Array, "ttd element"]:
        return wavefront(system, beam).cycles / system.carrier

    return map_batch(eqx.Partial(one, system), (beams, batch_shape(beams)))
