"""The results of a design method: hardware settings (`Precoder`) or arbitrary `Weights`.

A `Residual` is a precoder expressed relative to the wavefront of one target.
"""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers, Values, as_finite, common_shape, require_seconds
from ttdjax.errors import InputError, warn
from ttdjax.model.by_antenna import as_by_antenna, require_system_size
from ttdjax.model.hardware.code_lookup import turns_to_make_up
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_target,
    batch_shape,
    beams_of,
    broadcast,
)
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics.turns import wrap, wrapped_product
from ttdjax.printing import shown

# This delay error is a phase error of 0.03 rad at 300 GHz.
_TOLERATED_SECONDS = 1.6e-14


class Precoder(eqx.Module):
    """The settings of the phase shifters and the TTDs.

    At the frequency `f`, antenna `n` of TTD `m` has the weight
    `exp(j (phases[m, n] - 2 pi f delays[m]))`. Indexing a precoder selects along its batch axes.

    Args:
        phases: The phase shifts in radians, of shape `[..., n_ttd, antennas_per_ttd]`.
        delays: The delay of each subarray in seconds, of shape `[..., n_ttd]`.
    """

    phases: Float[Array, "*batch ttd element"]
    delays: Float[Array, "*batch ttd"]

    def __init__(self, phases: Numbers, delays: Numbers) -> None:
        phases, delays = as_finite("phases", phases), as_finite("delays", delays)
        if phases.ndim < 2 or delays.shape[-1:] != phases.shape[-2:-1]:
            raise InputError(
                f"phases {phases.shape} and delays {delays.shape} do not fit. They must be "
                "[..., n_ttd, antennas_per_ttd] and [..., n_ttd]."
            )
        check_delays(delays)
        batch = common_shape(phases=phases.shape[:-2], delays=delays.shape[:-1])
        self.phases = jnp.broadcast_to(jnp.asarray(phases, float), batch + phases.shape[-2:])
        self.delays = jnp.broadcast_to(jnp.asarray(delays, float), batch + delays.shape[-1:])

    def __repr__(self) -> str:
        return f"Precoder(phases={shown(self.phases)}, delays={shown(self.delays, 'time')})"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch axes."""
        return self.delays.shape[:-1]

    def __getitem__(self, index: Any) -> "Precoder":
        return _indexed(self, index, ".phases or .delays")


class Weights(eqx.Module):
    r"""Arbitrary complex weights $w_{nk}$ for each antenna and subcarrier.

    You can evaluate `Weights` in place of a `Precoder`. The values are used unchanged: the system's
    delay range, quantisation, losses and devices do not apply. A gain is relative to weights of
    magnitude 1. A rate accounts for the transmit power $\|F W\|_F^2$, so it does not depend on the
    scale of the values. Indexing selects along the batch axes.

    Args:
        values: The weights, of shape `[..., antenna, subcarrier]`, as `weights` returns them. For a
            link, the shape is `[..., chain, antenna, subcarrier]`. A last axis of length 1 gives
            the same weights on all subcarriers.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(n_subcarriers=3)
        >>> delay_for_each_antenna = tj.Weights(tj.steering(system, 0.9).conj())
        >>> print(*(f"{x:.2f}" for x in tj.array_gain(system, delay_for_each_antenna, 0.9)))
        1.00 1.00 1.00
    """

    values: Complex[Array, "*batch antenna subcarrier"]

    def __init__(self, values: Numbers) -> None:
        self.values = jnp.asarray(as_by_antenna("Weights", values), complex)

    def __repr__(self) -> str:
        return f"Weights(values={shown(self.values)})"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch axes."""
        return self.values.shape[:-2]

    def __getitem__(self, index: Any) -> "Weights":
        return _indexed(self, index, ".values")


AnyPrecoder = Precoder | Weights
Scored = TypeVar("Scored", bound=AnyPrecoder)


def _indexed(batch: Scored, index: Any, fields: str) -> Scored:
    if not (shape := batch.batch_shape):
        raise IndexError(f"This precoder has no batch axes. Index {fields} instead.")
    if isinstance(index, int):  # JAX would clamp it, and a loop over the batch would never end.
        index = range(shape[0])[index]
    index = index if isinstance(index, tuple) else (index,)
    return jax.tree.map(lambda x: x[(*index, *[slice(None)] * (x.ndim - len(shape)))], batch)


class Perturbed(Precoder):
    """Settings with random errors. The error-free settings, `meant`, still select the codes."""

    meant: Precoder

    def __init__(self, actual: Precoder, meant: Precoder) -> None:
        self.phases, self.delays, self.meant = actual.phases, actual.delays, meant


def as_designed(precoder: Precoder) -> Precoder:
    """Return the settings without random errors, which select the codes of the devices."""
    return precoder.meant if isinstance(precoder, Perturbed) else precoder


def with_chains(precoder: Scored) -> Scored:
    """Add an axis over RF chains to a precoder that has no batch axes."""
    return precoder if precoder.batch_shape else jax.tree.map(lambda x: x[None], precoder)


def check_delays(delays: Values) -> None:
    """Refuse delays that are not in seconds, and warn if float32 rounds them too coarsely."""
    require_seconds(delays)
    if not isinstance(delays, np.ndarray):
        return
    error = np.max(abs(delays - delays.astype(jnp.result_type(float))), initial=0)
    if error > _TOLERATED_SECONDS:
        warn(
            f"In float32, delays of up to {abs(delays).max():.3g} s are off by {error:.2g} s, "
            "which turns the phase at a sub-THz carrier. Subtract the delay that all TTDs share, "
            "or use float64 (jax_enable_x64)."
        )


def check_scored(system: System, precoder: object, what: str = "precoder") -> None:
    """Refuse anything but a precoder or weights of the system's size."""
    if isinstance(precoder, Weights):
        return require_system_size("Weights", system, precoder.values.shape)
    if eqx.is_array(precoder):
        raise InputError(
            f"{what} is an array; it must be a ttdjax.Precoder. For complex weights "
            "[..., antenna, subcarrier], give ttdjax.Weights(values)."
        )
    check_precoder(system, precoder, what)


def check_precoder(system: System, precoder: object, what: str = "precoder") -> None:
    """Refuse anything but a precoder of the system's size."""
    if isinstance(precoder, Weights):
        raise InputError(
            f"{what} is a Weights, which has no phases and delays to round, perturb, start from or "
            "load into devices. Give a ttdjax.Precoder, or model that step in the weights' values."
        )
    if not isinstance(precoder, Precoder):
        raise InputError(f"{what} is a {type(precoder).__name__}; it must be a ttdjax.Precoder.")
    expected = (system.n_ttd, system.antennas_per_ttd)
    if precoder.phases.shape[-2:] != expected:
        raise InputError(
            f"{what} has phases of shape {precoder.phases.shape}, but this system needs "
            f"[..., {expected[0]}, {expected[1]}]. Design it for the same n_antennas and n_ttd."
        )


class Residual(NamedTuple):
    """A precoder relative to a wavefront. Its numbers are small, which suits an optimiser.

    Attributes:
        turns: The residual phase at the carrier in turns, `phases / 2 pi + f_c (tau - delays)`.
        delays: The delay of each subarray, in carrier cycles.
    """

    turns: Float[Array, "*chain ttd element"]
    delays: Float[Array, "*chain ttd"]


def to_residual(system: System, front: Wavefront, precoder: Precoder) -> Residual:
    """Express `precoder` relative to the wavefront `front`."""
    delay_turns = wrapped_product(system.carrier, precoder.delays)
    turns = precoder.phases / (2 * jnp.pi) + front.turns - delay_turns[..., None]
    return Residual(turns, precoder.delays * system.carrier)


def from_residual(
    system: System,
    front: Wavefront,
    delays: Float[Array, "*chain ttd"],
    turns: Float[Array, "..."],
) -> Precoder:
    """Return the precoder with these delays (in seconds) and the residual phases `turns`."""
    delay_turns = wrapped_product(system.carrier, delays)
    return Precoder(2 * jnp.pi * wrap(turns + delay_turns[..., None] - front.turns), delays)


def matched(
    system: System, target: TargetLike, delays: Numbers, offsets: Numbers = 0.0
) -> Precoder:
    r"""Return the precoder with given delays whose phases are matched to `target` at the carrier.

    $$\phi_{mn} = 2\pi f_c (t_m - \tau_{mn}) + \text{offsets}_{mn}$$

    Here $t_m$ is the delay of subarray $m$, and $\tau_{mn}$ is the ideal delay of its antenna $n$.
    The function avoids the rounding error that this formula would have in float32. The batch shapes
    of all arguments broadcast against each other.

    Args:
        system: The hardware and the band.
        target: What the beam aims at, as for `design`.
        delays: The delays in seconds, of shape `[..., n_ttd]`, or one number for all subarrays.
            They are not clipped or rounded to fit the hardware.
        offsets: Phases in radians that are added to the matched phases. Their shape must broadcast
            to `[..., n_ttd, antennas_per_ttd]`.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(n_subcarriers=3)
        >>> gain = tj.array_gain(system, tj.matched(system, 0.1, delays=0.0), 0.1)
        >>> print(*(f"{x:.2f}" for x in gain))
        0.73 1.00 0.73
    """
    check_system(system)
    beams, sizes = beams_of(system, as_target(target)), (system.n_ttd, system.antennas_per_ttd)
    delays, offsets = as_finite("delays", delays), as_finite("offsets", offsets)
    check_delays(delays)
    shapes = {"delays": (*delays.shape, 1), "offsets": offsets.shape}
    shape = common_shape(target=(*batch_shape(beams), *sizes), **shapes)
    if shape[-2:] != sizes:
        raise InputError(f"delays and offsets give phases of shape {shape}, not [..., {sizes}].")
    return _matched(system, beams, broadcast(delays, shape[:-1]), broadcast(offsets, shape))


@at_either_precision
@jax.jit
def _matched(system: System, beams: AnyTarget, delays: Array, offsets: Array) -> Precoder:
    def one(system: System, beam: AnyTarget, delays: Array, offsets: Array) -> Precoder:
        turns = offsets / (2 * jnp.pi) - turns_to_make_up(system, delays)
        return from_residual(system, wavefront(system, beam), delays, turns)

    batch = delays.shape[:-1]
    operands = (beams, batch_shape(beams)), (delays, batch), (offsets, batch)
    return map_batch(eqx.Partial(one, system), *operands)
