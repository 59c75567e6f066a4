"""A system's pattern and coupling, applied toward one target."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.errors import InputError
from ttdjax.model.antennas.pattern_table import Table
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, Place, as_object, batch_shape
from ttdjax.numerics import safe
from ttdjax.numerics.interpolation import across_band


def fields(
    system: System, target: Place, frequencies: Float[Array, " _"]
) -> Inexact[Array, "#ttd #element #frequency"]:
    """Return each antenna's field. An axis along which the field is constant has length 1."""
    pattern, shape = system.pattern, (system.n_ttd, system.antennas_per_ttd, -1)
    assert pattern is not None
    directions = target.directions(system)
    axis = 0 if directions.ndim > 1 else None
    if isinstance(pattern, Table) and pattern.n_antennas:
        each = jax.vmap(pattern.at_own_frequencies, (axis, 0), out_axes=1)
        own = each(directions, jnp.arange(system.n_antennas))
        if pattern.frequencies is not None:
            own = across_band(own, pattern.frequencies, frequencies)
        return own.T.reshape(shape)
    if axis is None:
        return pattern.toward(directions, frequencies).reshape(1, 1, -1)
    return jax.vmap(pattern.toward, (0, None))(directions, frequencies).reshape(shape)


def coupled(
    system: System, alone: Complex[Array, "ttd element subcarrier"]
) -> Complex[Array, "ttd element subcarrier"]:
    """Return the steering of each port, given the steering of each element without coupling."""
    assert system.coupling is not None
    matrices, rows = (
        system.coupling.excitation(system.frequencies),
        alone.reshape(system.n_antennas, -1).T,
    )
    if len(matrices) == 1:
        return safe.complex_matmul(rows, matrices[0]).T.reshape(alone.shape)
    return jax.vmap(safe.complex_matmul)(rows[:, None], matrices)[:, 0].T.reshape(alone.shape)


def require_covered(system: System, targets: AnyTarget) -> None:
    """Refuse concrete targets that lie outside the angles of a pattern's table."""
    if not isinstance(table := system.pattern, Table) or not as_object(targets).has_direction:
        return
    if is_traced(system, targets := as_object(targets).aims, jax.device_put(0)):
        return
    if len(outside := np.argwhere(np.atleast_1d(_is_outside(system, targets)))):
        ends = {"azimuth": table.azimuth, "zenith": table.zenith}
        known = [
            f"{k} {np.rad2deg(x[0]):.4g} to {np.rad2deg(x[-1]):.4g}"
            for k, x in ends.items()
            if x is not None
        ]
        raise InputError(
            f"Target {outside[0].tolist()} lies outside the pattern's table, which covers "
            f"{' and '.join(known)} degrees. Extend the table, or check its boresight."
        )


@at_either_precision
@jax.jit
def _is_outside(system: System, targets: AnyTarget) -> Bool[Array, "..."]:
    def one(system: System, target: AnyTarget) -> Bool[Array, ""]:
        place = as_object(target)
        assert isinstance(system.pattern, Table) and isinstance(place, Place)
        directions = place.directions(system).reshape(-1, 3)
        return jnp.isnan(jax.vmap(system.pattern.at_own_frequencies)(directions)).any()

    return map_batch(eqx.Partial(one, system), (targets, batch_shape(targets)))
