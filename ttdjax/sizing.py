"""Rules for how much hardware a linear array needs (section IV of Nguyen and Kim).

`psi_max` is the largest `|sin(AoD)|` to serve. The gains are those of `ClosedForm` with continuous
phases and delays. An antenna spacing other than half a wavelength scales `psi` in proportion.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Values, as_finite, require
from ttdjax.errors import InputError
from ttdjax.exports import shorten_signatures
from ttdjax.model.antennas.arrays import LinearArray
from ttdjax.model.hardware.compatibility import require_ideal
from ttdjax.model.system import System, band_offsets, check_system, divisors
from ttdjax.model.targets.base import as_psi
from ttdjax.numerics import band

__all__ = [
    "gain_loss_bound",
    "max_antennas",
    "max_backoff",
    "min_t_max",
    "min_ttds",
    "min_ttds_large_k",
    "unclipped_gain",
]


def max_antennas(system: System, psi_max: Numbers = 1.0, *, backoff: ArrayLike = 1.0) -> Values:
    r"""Return the largest `n_antennas` whose delays fit in `t_max`: equation (27), not rounded.

    $$N_t \le \frac{M}{2M - 1}\Big(1 + \frac{4 f_c t_\max}{\varrho\,\psi_\max}\Big)$$

    `psi_max` is the largest `|sin(AoD)|` to serve. `backoff` is the factor $\varrho$ of Remark 5,
    above 0 and at most 1. A value below 1 gives up the widest angles.

    Examples:
        >>> import ttdjax as tj
        >>> print(f"{tj.sizing.max_antennas(tj.System(t_max=300e-12)):.1f}")
        186.3
    """
    psi = _scan(system, psi_max, backoff)
    return system.n_ttd / (2 * system.n_ttd - 1) * (1 + 4 * system.carrier * system.t_max / psi)


def min_t_max(system: System, psi_max: Numbers = 1.0, *, backoff: ArrayLike = 1.0) -> Values:
    r"""Return the smallest `t_max`, in seconds, that clips no delay: equation (29).

    $$t_\max \ge \varrho\,\psi_\max \frac{(2M - 1) N - 1}{4 f_c}$$

    `psi_max` and `backoff` ($\varrho$) are as for `max_antennas`.
    """
    longest = (2 * system.n_ttd - 1) * system.antennas_per_ttd - 1
    return _scan(system, psi_max, backoff) * longest / (4 * system.carrier)


def max_backoff(system: System, psi_max: Numbers = 1.0) -> Float[Array, "..."]:
    """Return the largest factor on `psi_max`, up to 1, at which no delay is clipped (Remark 5)."""
    needed = min_t_max(system, psi_max)
    return jnp.where(needed <= system.t_max, 1.0, system.t_max / jnp.maximum(needed, 1e-18))


def unclipped_gain(system: System, psi: Numbers) -> Float[Array, "*batch subcarrier"]:
    r"""Return each subcarrier's gain if no delay is clipped: equation (30).

    The only loss is then the beam squint within each subarray of $N$ antennas.

    $$g_k = \left|\frac{\sin N \Delta_k}{N \sin \Delta_k}\right|, \qquad
    \Delta_k = \frac{\pi}{2}\frac{f_k - f_c}{f_c}\psi$$
    """
    psi = jnp.asarray(_scaled(system, psi, "psi"), float)
    turns = jnp.tensordot(psi, band_offsets(system), axes=0) / 2
    return _dirichlet(jnp, system.antennas_per_ttd, turns)


def gain_loss_bound(system: System, psi: Numbers) -> Float[Array, "*batch subcarrier"]:
    r"""Bound how far clipped delays can lower each subcarrier's `unclipped_gain`: equation (31).

    $$\frac{M - M'}{M}\,(g_k + 1), \qquad M' \text{ delays unclipped}$$
    """
    gain = unclipped_gain(system, psi)
    centers = ((2 * np.arange(system.n_ttd) + 1) * system.antennas_per_ttd - 1) / 4
    cycles = jnp.tensordot(jnp.asarray(abs(_scaled(system, psi, "psi")), float), centers, axes=0)
    clipped = jnp.maximum(jnp.sign(cycles - system.carrier * system.t_max), 0)  # A NaN stays.
    return clipped.mean(axis=-1, keepdims=True) * (gain + 1)


def min_ttds(
    system: System, psi_max: Numbers = 1.0, min_gain: ArrayLike = 0.9, exact: bool = False
) -> int:
    r"""Return the fewest TTDs that give every subcarrier at least `min_gain`, with enough range.

    With $g_0$ for `min_gain`, Theorem 2 gives the smallest divisor of `n_antennas` at or above

    $$\frac{N_t}{\sqrt{1 + 6 (1 - g_0) / \Delta_\max^2}}$$

    Here $\Delta_\max$ is the $\Delta_k$ of `unclipped_gain` at the band edge and `psi_max`. The
    theorem rests on a Taylor bound. `exact=True` instead tests each divisor with `unclipped_gain`,
    at every angle up to `psi_max`, and can return fewer TTDs. The system's own `n_ttd` and `t_max`
    are ignored.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(n_antennas=720)
        >>> tj.sizing.min_ttds(system, 1.0, 0.9), tj.sizing.min_ttds(system, 1.0, 0.9, exact=True)
        (80, 72)
    """
    psi, floor = _scan(system, psi_max), _floor(min_gain)
    if is_traced(system, psi, floor) or np.ndim(psi) or np.ndim(floor):
        raise InputError("min_ttds returns a count, so it takes single, untraced values.")
    relative_bandwidth = float(system.bandwidth) / float(system.carrier)
    edge = band.subcarriers(system.n_subcarriers)[-1] * relative_bandwidth
    turns = float(edge * psi) / 2

    def suffices(per_ttd: int) -> bool:
        if not exact:
            return (per_ttd**2 - 1) * (math.pi * turns) ** 2 <= 6 * (1 - float(floor))
        # Past the first null, a smaller angle would put that null on a subcarrier.
        in_main_lobe = per_ttd == 1 or per_ttd * turns < 1
        return in_main_lobe and bool(_dirichlet(np, per_ttd, turns) >= float(floor))

    return next(m for m in divisors(system.n_antennas) if suffices(system.n_antennas // m))


def min_ttds_large_k(system: System, psi_max: Numbers = 1.0, min_gain: ArrayLike = 0.9) -> Values:
    r"""Return the number of TTDs of Theorem 2 for many subcarriers (Remark 7), not rounded.

    The result is linear in the bandwidth $B$. The arguments are as for `min_ttds`.

    $$M \approx \frac{\pi N_t \psi_\max}{4 f_c \sqrt{6 (1 - g_0)}}\, B$$
    """
    slope = np.pi * system.n_antennas * _scan(system, psi_max) / (4 * system.carrier)
    return slope * system.bandwidth / (6 * (1 - _floor(min_gain))) ** 0.5


def _dirichlet(xp: Any, count: int, turns: Any) -> Any:
    turns = turns - xp.round(turns)
    return abs(xp.sinc(count * turns) / xp.sinc(turns))


def _scaled(system: System, psi: Any, name: str) -> Any:
    check_system(system)
    require_ideal(system, "The sizing rules")
    if not isinstance(system.array, LinearArray):
        raise InputError("The sizing rules hold for a LinearArray only. Use studies.sweep instead.")
    return 2 * system.array.spacing * as_psi(name, psi)


def _scan(system: System, psi_max: Any, backoff: Any = 1.0) -> Values:
    psi, backoff = _scaled(system, psi_max, "psi_max"), as_finite("backoff", backoff)
    require("psi_max", psi_max, lambda x: x > 0, "must be above 0: it is the largest |sin(AoD)|")
    require("backoff", backoff, lambda x: (x > 0) & (x <= 1), "must be above 0 and at most 1")
    return psi * backoff


def _floor(min_gain: Any) -> Values:
    floor = as_finite("min_gain", min_gain)
    require("min_gain", floor, lambda g: (g > 0) & (g < 1), "must be an amplitude between 0 and 1")
    return floor


shorten_signatures(__name__)
