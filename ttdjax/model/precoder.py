"""The settings of the hardware, and the same settings seen from a target."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.checks import as_finite, common_shape, require
from ttdjax.errors import InputError
from ttdjax.model.printing import shown
from ttdjax.model.system import System
from ttdjax.model.wavefront import Wavefront
from ttdjax.numerics.turns import wrap, wrapped_product

# 0.03 rad at 300 GHz.
_TOLERATED_SECONDS = 1.6e-14


class Precoder(eqx.Module):
    """A batch of settings. Antenna `n` of TTD `m` sends `exp(j (phases[m, n] - 2 pi f delays[m]))`.

    Indexing selects along the batch axes.

    Args:
        phases: `[..., n_ttd, antennas_per_ttd]` in radians.
        delays: `[..., n_ttd]` in seconds.
    """

    phases: Float[Array, "*batch ttd element"]
    delays: Float[Array, "*batch ttd"]

    def __init__(self, phases: Any, delays: Any) -> None:
        phases, delays = as_finite("phases", phases), as_finite("delays", delays)
        if phases.ndim < 2 or delays.shape[-1:] != phases.shape[-2:-1]:
            raise InputError(
                f"phases {phases.shape} and delays {delays.shape} do not fit. They must be "
                "[..., n_ttd, antennas_per_ttd] and [..., n_ttd]."
            )
        too_long = "s is too long. Delays are in seconds: 320 ps is 320e-12"
        require("delays", delays, lambda t: abs(t) < 1e-3, too_long)
        _check_resolution(delays)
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
        if not self.batch_shape:
            raise IndexError("This precoder has no batch axes. Index .phases or .delays instead.")
        if isinstance(index, int):  # JAX would clamp it, and a loop over the batch would never end.
            index = range(self.batch_shape[0])[index]
        index = index if isinstance(index, tuple) else (index,)
        whole = slice(None)
        return Precoder(self.phases[(*index, whole, whole)], self.delays[(*index, whole)])


def _check_resolution(delays: Any) -> None:
    if not isinstance(delays, np.ndarray):
        return
    error = np.max(abs(delays - delays.astype(jnp.result_type(float))), initial=0)
    if error > _TOLERATED_SECONDS:
        warnings.warn(
            f"In float32, delays of up to {abs(delays).max():.3g} s are off by {error:.2g} s, "
            "which turns the phase at a sub-THz carrier. Subtract the delay that all TTDs share, "
            "or use float64 (jax_enable_x64).",
            RuntimeWarning,
            stacklevel=2,
        )


def check_precoder(system: System, precoder: object, what: str = "precoder") -> None:
    """Refuse anything but a precoder of the system's size."""
    if not isinstance(precoder, Precoder):
        raise InputError(f"{what} is a {type(precoder).__name__}; it must be a ttdjax.Precoder.")
    expected = (system.n_ttd, system.antennas_per_ttd)
    if precoder.phases.shape[-2:] != expected:
        raise InputError(
            f"{what} has phases of shape {precoder.phases.shape}, but this system needs "
            f"[..., {expected[0]}, {expected[1]}]. Design it for the same n_antennas and n_ttd."
        )


class Residual(NamedTuple):
    """A precoder relative to a wavefront: small numbers, and well conditioned for an optimiser.

    Attributes:
        turns: The phase that is left at the carrier, `phases / 2 pi + f_c (tau - delays)`.
        delays: In carrier cycles.
    """

    turns: Float[Array, "*chain ttd element"]
    delays: Float[Array, "*chain ttd"]


def to_residual(system: System, front: Wavefront, precoder: Precoder) -> Residual:
    """See `precoder` from `front`."""
    delay_turns = wrapped_product(system.carrier, precoder.delays)
    turns = precoder.phases / (2 * jnp.pi) + front.turns - delay_turns[..., None]
    return Residual(turns, precoder.delays * system.carrier)


def matched(
    system: System,
    front: Wavefront,
    delays: Float[Array, "*chain ttd"],
    turns: Float[Array, "..."] | float = 0.0,
) -> Precoder:
    """The precoder with these delays (seconds) whose residual phase at the carrier is `turns`."""
    delay_turns = wrapped_product(system.carrier, delays)
    return Precoder(2 * jnp.pi * wrap(turns + delay_turns[..., None] - front.turns), delays)
