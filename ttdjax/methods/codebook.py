"""Any method at the speed of a formula, from a table over `psi`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.tracing import is_overridden
from ttdjax.checks import count_field, require_size
from ttdjax.errors import InputError
from ttdjax.methods.design import design_batch
from ttdjax.methods.method import Designs, Method, MethodLike, as_method, replaced
from ttdjax.model.precoder import Precoder, matched, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets import (
    AnyTarget,
    PerSubcarrier,
    Point,
    TargetLike,
    as_target,
    batch_shape,
    beams_of,
    without_data,
)
from ttdjax.model.wavefront import local_direction, wavefront


class Codebook(Method):
    """Design once on a grid of `psi`, and give each target the nearest entry, matched to itself.

    The target takes that entry's delays and the phases that it leaves at the carrier. This holds
    for a `LinearArray` in the far field. `method` sees only `psi`, and none of a target's data.

    Attributes:
        method: What fills the table, such as `Refine()`.
        size: Its entries.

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
        if is_overridden(self, "psi"):
            raise InputError(f"{type(self).__name__} cannot have its own psi. Raise size instead.")

    @property
    def psi(self) -> Float[np.ndarray, " size"]:
        """The grid: even steps from -1 to 1."""
        return np.linspace(-1, 1, self.size)

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.over_batch(system, as_target(target)).precoder

    def sized_for(self, *systems: System) -> "Codebook":
        return replaced(self, method=as_method(self.method).sized_for(*systems))

    def traced_for(self, system: System, target: AnyTarget | None) -> "Codebook":
        method = as_method(self.method).traced_for(_before_rounding(system), as_target(self.psi))
        return replaced(self, method=method)

    def over_batch(self, system: System, target: AnyTarget) -> Designs:
        _require_far_line(system, target)
        table = self._table(system)

        def one(beam: AnyTarget) -> Designs:
            place = (local_direction(system, beam)[1] + 1) / 2 * (self.size - 1)
            turns, delays, faults = jax.tree.map(lambda x: x[jnp.round(place).astype(int)], table)
            return Designs(matched(system, wavefront(system, beam), delays, turns), faults)

        beams = beams_of(target)
        return map_batch(one, (beams, batch_shape(beams)))

    def _table(self, system: System) -> PyTree:
        # A direct call, also as a start, comes here untraced.
        psi, method = jnp.asarray(self.psi, float), self.traced_for(system, None).method
        precoders, faults = design_batch(
            _before_rounding(system), psi, as_method(method), "compensated"
        )
        turns = jax.vmap(lambda x, own: to_residual(system, wavefront(system, x), own).turns)
        return turns(psi, precoders), precoders.delays, faults


def _before_rounding(system: System) -> System:
    """A target's own phases are rounded in the end. Rounding the table's too would cost twice."""
    return system.replace(phase_bits=None)


def _require_far_line(system: System, target: AnyTarget) -> None:
    geometry = without_data(beams_of(target)) if system.array.is_linear else system.array
    if not system.array.is_linear or isinstance(geometry, Point | PerSubcarrier):
        raise InputError(
            f"A Codebook is a table over psi, which does not describe a {type(geometry).__name__}. "
            "Use its method directly."
        )
