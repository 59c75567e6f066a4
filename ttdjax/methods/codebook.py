"""A lookup table over `psi`, which makes any method as fast as a closed form."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import count_field, require_size
from ttdjax.errors import InputError
from ttdjax.methods.method import Designs, Method, MethodLike, as_method, has_own_call, prepared
from ttdjax.methods.rounding import fitted
from ttdjax.model.precoder import Precoder, check_precoder, matched, to_residual
from ttdjax.model.system import System, without_grids
from ttdjax.model.targets.across_band import PerSubcarrier
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_target,
    batch_shape,
    beams_of,
    without_data,
)
from ttdjax.model.targets.places import Point
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.model.targets.wavefront import local_direction, wavefront
from ttdjax.numerics.trees import pick
from ttdjax.numerics.turns import wrap


class Codebook(Method):
    """A table of designs on a grid of `psi`, from which each target takes the nearest entry.

    The target takes the entry's delays and its residual phases (the phase errors at the carrier).
    The phases are then matched to the target's exact direction. A codebook works only for a
    `LinearArray` in the far field. `method` receives only `psi`, and none of a target's data.

    Attributes:
        method: The method that designs the entries, such as `Refine()`.
        size: The number of entries.

    Examples:
        >>> import ttdjax as tj
        >>> system, book = tj.System(n_antennas=64), tj.Codebook(tj.Centered(), size=32)
        >>> tj.design(system, book.psi, book.method).batch_shape  # The table that hardware stores.
        (32,)
    """

    method: MethodLike
    size: int = count_field("size", 256, least=2)

    def __check_init__(self) -> None:
        as_method(self.method)
        require_size("size", self.size)
        if type(self).psi is not Codebook.psi:
            raise InputError(f"{type(self).__name__} cannot have its own psi. Raise size instead.")

    @property
    def psi(self) -> Float[np.ndarray, " size"]:
        """The grid of `psi`: `size` evenly spaced values from -1 to 1."""
        return np.linspace(-1, 1, self.size)

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.design_batch(system, as_target(target)).precoder

    def prepare(self, system: System) -> Method:
        """Fill the table. Pass the result to any number of `design` calls on this system."""
        return self if has_own_call(self) else self._table(system)

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        return self._table(system).design_batch(system, target)

    def _table(self, system: System) -> "_Table":
        if not system.array.is_linear:
            _refuse(system.array)
        # Each target's phases are rounded later. Rounding the table's too would add a second error.
        unrounded, psi = without_grids(system, system.delay_step), jnp.asarray(self.psi, float)
        designs = prepared(self.method, unrounded).design_batch(unrounded, psi)
        check_precoder(system, designs.precoder, "The method's result")
        return _Table(system, psi, fitted(unrounded, designs, "compensated"))


class _Table(Method):
    system: System
    psi: Float[Array, " size"]
    entries: Designs

    def prepare(self, system: System) -> Method:
        if not is_traced(system, self.system) and not eqx.tree_equal(system, self.system):
            raise InputError(
                "This table was filled for another system. Prepare the Codebook again."
            )
        return self

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.design_batch(system, as_target(target)).precoder

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        geometry = without_data(beams := beams_of(system, target))
        geometry = geometry.aims if isinstance(geometry, SubBands) else geometry
        if isinstance(geometry, Point | PerSubcarrier):
            _refuse(geometry)
        return _looked_up(system, beams, self.psi, self.entries)


@compiled
def _looked_up(
    system: System, beams: AnyTarget, psi: Float[Array, " size"], entries: Designs
) -> Designs:
    def offsets_of(own: Float[Array, ""], precoder: Precoder) -> Float[Array, "ttd element"]:
        return 2 * jnp.pi * wrap(to_residual(system, wavefront(system, own), precoder).turns)

    offsets = jax.vmap(offsets_of)(psi, entries.precoder)
    flags = [jnp.broadcast_to(flag, psi.shape) for flag in entries[1:]]

    def one(system: System, table: tuple[Array, ...], beam: AnyTarget) -> Designs:
        index = jnp.round((local_direction(system, beam)[1] + 1) / 2 * (len(psi) - 1)).astype(int)
        delays, offsets, *flags = pick(table, index)
        return Designs(matched(system, beam, delays, offsets), *flags)

    table = (entries.precoder.delays, offsets, *flags)
    return map_batch(eqx.Partial(one, system, table), (beams, batch_shape(beams)))


def _refuse(geometry: object) -> NoReturn:
    raise InputError(
        f"A Codebook is a table over psi, which does not describe a {type(geometry).__name__}. "
        "Use its method directly."
    )
