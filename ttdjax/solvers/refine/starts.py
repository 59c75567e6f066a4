"""Where the refiner starts, besides its initialiser.

Symmetric designs are stationary points, and a short delay range leaves many local optima. The
starts break the symmetry in the ways that good designs do:

- A chirp, a quadratic phase over the lags that the delays leave, gives each part of the aperture
  its own part of the band.
- A fold cuts the aperture into groups that each use the whole delay range, like the zones of a
  Fresnel lens. Each group is then coherent across the band.
- A rim of inverted antennas at the longest lags flattens the gain, like the negative outer taps of
  a low-pass filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.model.precoder import Residual
from ttdjax.model.system import System
from ttdjax.model.wavefront import Wavefront
from ttdjax.numerics import safe

_UNFOLDED = 1e6


class _Recipe(NamedTuple):
    """How to make a start. A `chirp` of 1 spreads the lags over the whole band."""

    fewer_folds: Any = _UNFOLDED  # Taken from the number of folds before rounding it up.
    chirp: Any = 0.0
    vee: Any = 0.0  # A chirp of two straight halves.
    tilt: Any = 0.0  # Favours one side of the band.
    defocus: Any = 0.0  # Widens the whole beam, in turns at its edges.
    shift: Any = 0.0  # At 1, all the clipping is at one end, as in Theorem 1.
    rim: Any = 0.0  # How much of the longest lags is inverted.


_FIRST = [
    _Recipe(fewer_folds=0.5, chirp=0.7, tilt=0.5),
    _Recipe(fewer_folds=1.0, chirp=0.1),
    _Recipe(vee=1.5, tilt=0.5),
    _Recipe(chirp=0.02, shift=2.0),
    _Recipe(fewer_folds=0.5, chirp=1.0),
    _Recipe(vee=1.1, tilt=0.5, defocus=0.2),
    _Recipe(defocus=1.0),
]


def _recipe(index: int) -> _Recipe:
    if index < len(_FIRST):
        return _FIRST[index]
    # An additive recurrence spreads any number of further recipes evenly, with no seed.
    a, b, c, d, e = (index * np.sqrt([2, 3, 5, 7, 11]) % 1).tolist()
    if index % 4 == 0:
        return _Recipe(chirp=0.1 * b, shift=3 * c, rim=0.6 * a)
    return _Recipe(_UNFOLDED if index % 4 == 1 else 2 * a - 0.2, 1.6 * b, 2 * c - 1, d, e - 0.5)


def extra_starts(system: System, front: Wavefront, count: int) -> Residual:
    """`count` starts along a new first axis. More of them extend the same sequence."""
    recipes = _Recipe(*jnp.array([_recipe(index) for index in range(count)]).T)

    def start(recipe: _Recipe) -> Residual:
        if front.subarray.ndim == 1:
            return _start(system, front, recipe)
        return jax.vmap(lambda chain: _start(system, chain, recipe))(front)

    return jax.vmap(start)(recipes)


def _start(system: System, front: Wavefront, recipe: _Recipe) -> Residual:
    fewer_folds, chirp, vee, tilt, defocus, shift, rim = recipe
    delays = _folded(front.subarray, system.t_max * system.carrier, fewer_folds, shift)
    lags = front.cycles - delays[:, None]
    lag, place = _normalized(lags), _normalized(front.cycles)
    whole_band = jnp.ptp(lags) * system.bandwidth / system.carrier / 8
    turns = whole_band * (chirp * lag**2 + vee * abs(lag) + 2 * tilt * lag) + defocus * place**2
    return Residual(jnp.where((lag > 1 - rim) & (rim > 0), turns + 0.5, turns), delays)


def _folded(
    ideal: Float[Array, " ttd"],
    reach: Float[Array, ""],
    fewer: Float[Array, ""],
    shift: Float[Array, ""],
) -> Float[Array, " ttd"]:
    count = len(ideal)
    pitch = jnp.ptp(ideal) / max(count - 1, 1)
    span = jnp.ptp(ideal) + pitch
    n_groups = jnp.clip(jnp.ceil(safe.divide(span, reach + pitch) - fewer), 1, count)
    # Slightly off the half, so that rounding never decides the group of the middle subarray.
    group = (safe.divide(ideal - ideal.min() + 0.49 * pitch, span) * n_groups).astype(int)
    totals, sizes = (jax.ops.segment_sum(x, group, count) for x in (ideal, jnp.ones(count)))
    middle = (reach + shift * jnp.maximum(span - reach, 0)) / 2
    return jnp.clip(ideal - totals[group] / sizes[group] + middle, 0, reach)


def _normalized(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Mapped onto [-1, 1]."""
    return safe.divide(2 * values - values.max() - values.min(), jnp.ptp(values))
