"""Beams that aim at a different place on different subcarriers."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ttdjax.checks import Numbers, as_finite, require
from ttdjax.errors import InputError, require_choice
from ttdjax.model.antennas.arrays import as_angle
from ttdjax.model.system import System
from ttdjax.model.targets.base import (
    AnyTarget,
    Target,
    TargetLike,
    Toward,
    as_object,
    as_plain_target,
    batch_shape,
    is_place,
    turned,
)
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import band


class FrequencyDependent(Target):
    """A target that differs across the band. Its wavefront is that of its middle subcarrier."""

    varies_over_band: ClassVar[bool] = True

    @abc.abstractmethod
    def owners(self, system: System) -> Int[Array, " subcarrier"]:
        """Return, for one target, the index in `aims` of the place that each subcarrier serves."""

    @abc.abstractmethod
    def aimed_at(self, aims: AnyTarget) -> "FrequencyDependent":
        """Return a target that divides the band in the same way among other places."""

    def wavefront(self, system: System) -> Wavefront:
        return self._aim_of(system, system.n_subcarriers // 2).wavefront(system)

    def direction(self, system: System) -> Float[Array, "3"]:
        return self._aim_of(system, system.n_subcarriers // 2).direction(system)

    def steering(self, system: System, toward: Toward) -> Complex[Array, "ttd element subcarrier"]:
        own = lambda aim, index: toward(aim, index[None])[..., 0]  # noqa: E731
        aims, indices = self._aim_of(system, slice(None)), jnp.arange(system.n_subcarriers)
        return jax.vmap(own, out_axes=-1)(aims, indices)

    def turned(self, angle: Float[Array, ""]) -> "FrequencyDependent":
        return self.aimed_at(jax.vmap(turned, (0, None))(self.aims, angle))

    def _aim_of(self, system: System, subcarriers: int | slice) -> Target:
        owners, aims = self.owners(system)[subcarriers], self.aimed(system).aims
        return as_object(jax.tree.map(lambda leaf: jnp.asarray(leaf)[owners], aims))


class PerSubcarrier(FrequencyDependent):
    """A different target for each subcarrier.

    `JPTA` and `Refine` design for the targets of all subcarriers. The closed forms aim only at the
    target of the middle subcarrier.

    Args:
        targets: `psi`, directions or points whose last batch axis runs over the subcarriers.
    """

    targets: AnyTarget

    def __init__(self, targets: TargetLike) -> None:
        self.targets = as_plain_target(targets, "targets")
        if not is_place(self.targets) or not batch_shape(self.targets):
            raise InputError("targets must be psi, directions or points, one for each subcarrier.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self.targets)[:-1]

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

    def check_drawn(self, whose: str) -> None:
        as_object(self.targets).check_drawn(whose)


def swept_beam(
    system: System, center: Numbers, width: Numbers, *, law: str = "angle"
) -> PerSubcarrier:
    """Return a beam whose AoD runs from `center - width / 2` to `center + width / 2` over the band.

    Args:
        system: The system whose band is used.
        center: The AoD at the centre of the sweep, in radians.
        width: The width of the sweep, in radians. A negative width reverses the sweep.
        law: With `"angle"`, the AoD is linear in the frequency. With `"rainbow"`, `psi` is linear
            in `1 / f`. Delays that rise in equal steps follow that law exactly, for any width.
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
    """Return a beam that sends each part of the band to a different AoD.

    Args:
        system: The system whose subcarriers are divided.
        angles: The AoDs in radians, of shape `[..., part]`, with the lowest frequencies first.
        shares: The relative width of each part: positive numbers in any unit. `None` means equal
            widths.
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
