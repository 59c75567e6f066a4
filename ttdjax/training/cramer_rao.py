"""The Cramér-Rao bound: the lowest variance of any unbiased estimate of a user's position."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers, common_shape
from ttdjax.metrics.links import as_snr
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, on_band
from ttdjax.model.targets.base import AnyTarget, Target, TargetLike, batch_shape
from ttdjax.model.targets.places import Point
from ttdjax.numerics.least_squares import dual_basis
from ttdjax.training.coordinates import as_places, coordinates_of
from ttdjax.training.likelihood import PilotWeights, model_of, written_out
from ttdjax.training.samples import checked_pilots


class Variances(NamedTuple):
    """The result of `cramer_rao`: a lower bound on the variance of each coordinate.

    A bound is infinite if the pilots cannot separate that coordinate from the other unknowns.

    Attributes:
        angle: The bound for the azimuth or, if the target is a `psi`, for the AoD, in square
            radians.
        distance: The bound for the distance, in square metres. `None` unless the target is a point.
        zenith: The bound for the zenith angle, in square radians. `None` for a `psi`, and for a
            linear array, for which the zenith is taken as known.
    """

    angle: Float[Array, "*batch"]
    distance: Float[Array, "*batch"] | None
    zenith: Float[Array, "*batch"] | None


def cramer_rao(system: System, pilots: Precoder, target: TargetLike, snr: Numbers) -> Variances:
    r"""Return the Cramér-Rao bound on a user's position, for the complex samples of `measure`.

    $$\operatorname{var} \hat x_i \ge \big[(2\, \text{snr} \operatorname{Re} J^H J)^{-1}\big]_{ii}$$

    The columns of $J$ are the derivatives of the noiseless samples with respect to the unknowns:
    the user's coordinates, and the complex gain and the delay of the path. JAX computes $J$ for any
    hardware. The arguments are as for `measure`, but `target` must be `psi`, directions or points.
    """
    pilots, target, snr = checked_pilots(system, pilots), as_places(target, "target"), as_snr(snr)
    check_target(system, target)
    common_shape(target=batch_shape(target), snr=snr.shape)
    return _bounds(system, pilots, target, jnp.asarray(snr, float))


@at_either_precision
@jax.jit
def _bounds(system: System, pilots: Precoder, target: AnyTarget, snr: Array) -> Variances:
    system = on_band(system)
    unit = map_batch(
        eqx.Partial(_at_unit_snr, system, written_out(system, pilots)),
        (target, batch_shape(target)),
    )
    scaled = lambda own, snr: jax.tree.map(lambda x: x / snr, own)  # noqa: E731
    return map_batch(scaled, (unit, batch_shape(target)), (snr, snr.shape))


def _at_unit_snr(system: System, sent: PilotWeights, place: AnyTarget) -> Variances:
    has_zenith = isinstance(place, Target) and not system.array.is_linear
    count = 1 + isinstance(place, Point) + has_zenith
    model = model_of(system, sent, place, tuple(range(count)), has_phases=True)
    at = jnp.append(0.0, coordinates_of(place)[:count])
    slopes = jax.jacfwd(lambda x: model(x)[0])(at).T
    tolerance = float(jnp.finfo(at.dtype).eps) ** 0.5

    def dual_of(index: int) -> Array:
        """Put the coordinate last, so that it gets zeros if it depends linearly on the others."""
        vectors = [model(at), slopes[:1], jnp.roll(slopes[1:], -1 - index, axis=0)]
        return dual_basis(jnp.concatenate(vectors), tolerance)[-1]

    duals = jnp.stack([dual_of(index) for index in range(count)])
    least = jnp.sum(duals**2, axis=1) / 2
    least = jnp.where(least == 0, jnp.inf, least)
    return Variances(
        least[0] if isinstance(place, Target) else least[0] / (1 - at[1] ** 2),
        least[1] / at[2] ** 4 if isinstance(place, Point) else None,
        least[-1] if has_zenith else None,
    )
