"""Pilots whose beam direction changes with the subcarrier."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Values, as_count, as_finite, require, require_size
from ttdjax.errors import InputError, warn
from ttdjax.methods.design import design
from ttdjax.methods.jpta import JPTA
from ttdjax.methods.method import MethodLike
from ttdjax.model.antennas.arrays import as_angle, broadside_near
from ttdjax.model.hardware.network import network_of
from ttdjax.model.hardware.settings import delay_tolerance
from ttdjax.model.precoder import Precoder, from_residual
from ttdjax.model.system import System, check_system, has_codes
from ttdjax.model.targets.across_band import PerSubcarrier
from ttdjax.model.targets.base import AnyTarget, TargetLike, batch_shape
from ttdjax.model.targets.places import Direction, Point
from ttdjax.model.targets.wavefront import local_direction, wavefront
from ttdjax.numerics.trees import pick
from ttdjax.numerics.turns import phasor
from ttdjax.refine.method import Refine
from ttdjax.training.coordinates import as_candidates
from ttdjax.units import format_quantity

_SECTOR = (-np.pi / 3, np.pi / 3)
# A sweep with a lower gain than this at its ends misses the users there.
_LEAST_GAIN = 0.5


def rainbow(
    system: System,
    n_pilots: int = 1,
    *,
    sector: Numbers = _SECTOR,
    distances: Numbers | None = None,
) -> Precoder:
    r"""Return rainbow pilots, whose beam sweeps a sector across the band (`psi` linear in `1 / f`).

    $$t_m = \frac{f_2 \bar\tau_m^{(2)} - f_1 \bar\tau_m^{(1)}}{f_2 - f_1}$$

    Here $t_m$ is the delay of TTD $m$, and $f_1$ and $f_2$ are the band edges. $\bar\tau_m^{(1)}$
    and $\bar\tau_m^{(2)}$ are the subarray's mean ideal delays toward the two ends of the sweep. A
    rainbow needs a long delay range, which `rainbow_range` computes, and about one TTD per antenna.
    On other hardware, use `swept_sectors` or `learn`.

    Args:
        system: The hardware and the band.
        n_pilots: The number of pilots. In the far field, each sweeps an equal part of the sector's
            range of `psi`.
        sector: The lowest and the highest azimuth in the scene's horizontal plane, in radians.
        distances: The shortest and the longest distance in metres; `None` is the far field. With
            distances, each pilot sweeps the whole sector along a ring of constant curvature, as Cui
            and Dai do. The rings are evenly spaced in the curvature, `cos(angle from broadside)**2
            / distance`.
    """
    sweeps = _sweeps(system, *checked_sweep(system, n_pilots, sector, distances))
    misses = network_of(system).shift(sweeps.pilots.delays, delay_tolerance(system))[1]
    if not is_traced(misses):
        if misses.any():
            span = format_quantity(float(jnp.ptp(sweeps.pilots.delays, axis=1).max()), "time")
            raise InputError(
                f"These rainbows need delays that span {span}, which devices of t_max = "
                f"{format_quantity(float(system.t_max), 'time')} cannot give. Raise it, narrow the "
                "sector, or take swept_sectors or learn, which serve any hardware."
            )
        if (kept := float(sweeps.gains.min())) < _LEAST_GAIN:
            warn(
                f"With {system.antennas_per_ttd} antennas behind each TTD, these rainbows keep a "
                f"gain of {kept:.2f} at their ends. Take more TTDs or more pilots, or learn them."
            )
    return design(system, np.zeros(sweeps.pilots.batch_shape), sweeps.pilots)


def rainbow_range(
    system: System,
    n_pilots: int = 1,
    *,
    sector: Numbers = _SECTOR,
    distances: Numbers | None = None,
) -> Float[Array, ""]:
    """Return the `t_max`, in seconds, that parallel TTDs need for `rainbow` with these arguments.

    Examples:
        >>> import ttdjax as tj
        >>> print(f"{tj.training.rainbow_range(tj.System(256, 256)) * 1e9:.1f} ns")
        7.4 ns
    """
    sweeps = _sweeps(system, *checked_sweep(system, n_pilots, sector, distances))
    return jnp.ptp(sweeps.pilots.delays, axis=1).max()


def swept_sectors(
    system: System, candidates: TargetLike, n_pilots: int = 1, *, method: MethodLike | None = None
) -> Precoder:
    """Return pilots that each sweep a part of the candidates across the band, on any hardware.

    Args:
        system: The hardware and the band.
        candidates: `psi`, directions or points. They are sorted by `psi` and split into equal
            parts.
        n_pilots: The number of pilots, one for each part.
        method: The method that designs each pilot for its `PerSubcarrier` target. `None` uses
            `JPTA` with a line search, or `Refine` if the system has a `Device`.
    """
    check_system(system)
    n_pilots, candidates = as_count("n_pilots", n_pilots), as_candidates(candidates)
    require_size("n_pilots x n_subcarriers", n_pilots * system.n_subcarriers)
    usual = Refine() if has_codes(system) else JPTA(update="line_search")
    return design(
        system, _in_parts(system, candidates, n_pilots), usual if method is None else method
    )


@at_either_precision
@eqx.filter_jit
def _in_parts(system: System, candidates: AnyTarget, n_pilots: int) -> PerSubcarrier:
    psi = jax.vmap(lambda place: local_direction(system, place)[1])(candidates)
    count = n_pilots * system.n_subcarriers
    places = ((np.arange(count) + 0.5) / count * batch_shape(candidates)[0]).astype(int)
    order = jnp.argsort(psi)[places.reshape(n_pilots, -1)]
    # Without delays a beam squints toward broadside as the frequency rises, so sweep that way.
    order = jnp.where(psi[order].mean(axis=1, keepdims=True) > 0, order[:, ::-1], order)
    return PerSubcarrier(pick(candidates, order))


class _Sweeps(NamedTuple):
    """Ideal pilots, and the gain that a subarray keeps at the ends of each sweep."""

    pilots: Precoder
    gains: Float[Array, "*pilot"]


def checked_sweep(
    system: System, n_pilots: object, sector: Numbers, distances: Numbers | None
) -> tuple[int, Values, Values | None]:
    """Check the arguments of `rainbow`, and return the count, the sector and the distances."""
    check_system(system)
    require_size("n_pilots", count := as_count("n_pilots", n_pilots))
    ends = {"sector": as_angle("sector", sector)}
    ends |= {} if distances is None else {"distances": as_finite("distances", distances)}
    for name, values in ends.items():
        if values.shape != (2,):
            raise InputError(f"{name} has shape {values.shape}. Give the least and the most.")
    if not is_traced(system, ends["sector"], jax.device_put(0)):
        _check_sector(system, np.asarray(ends["sector"]))
    require("distances", ends.get("distances", 1), lambda d: d > 0, "m must be positive")
    return count, ends["sector"], ends.get("distances")


def _check_sector(system: System, sector: Float[np.ndarray, "2"]) -> None:
    broadside = float(broadside_near(system.array, sector.mean()))
    is_within = lambda x: abs(x) <= np.pi / 2 + 1e-6  # noqa: E731
    if is_within(sector - broadside).all():
        return
    in_front = f"must be within pi / 2 of broadside, which is at {broadside:.3g}. It is in radians"
    require("sector", sector, lambda x: is_within(x).all() | is_within(x - broadside), in_front)
    warn(
        f"Broadside is at {np.rad2deg(broadside):.4g} degrees, so the sector reaches past the "
        "array's plane. Users there are taken for their mirror images, and their angles come out "
        "wrong. Narrow the sector, or turn the array."
    )


def from_broadside(system: System, sector: Numbers) -> tuple[Float[Array, ""], Float[Array, "2"]]:
    """Return the azimuth of broadside, and the sector relative to it, clipped to +-pi / 2."""
    sector = jnp.asarray(sector, float)
    broadside = broadside_near(system.array, sector.mean())
    return broadside, jnp.clip(sector - broadside, -np.pi / 2, np.pi / 2)


@at_either_precision
@eqx.filter_jit
def _sweeps(system: System, n_pilots: int, sector: Array, distances: Array | None) -> _Sweeps:
    half = system.bandwidth / system.carrier / 2
    broadside, sector = from_broadside(system, sector)

    def one(azimuths: Float[Array, "2"], bend: Float[Array, "ttd element"]) -> _Sweeps:
        """Sweep in the direction that needs less range. Delays are in carrier cycles."""
        fronts = jax.vmap(lambda end: wavefront(system, Direction(end)))(broadside + azimuths)
        middle, apart = fronts.cycles.mean(axis=0) + bend, (fronts.cycles[1] - fronts.cycles[0]) / 2
        ways = jnp.stack([middle + apart / half, middle - apart / half])
        way = jnp.argmin(jnp.ptp(ways.mean(axis=2), axis=1))
        delays, side = ways[way].mean(axis=1), 1 - 2 * way.astype(float)
        # At the carrier the beam aims at `middle + side * half * apart`, counted from the first
        # end.
        turns, seconds = -bend - (1 + side * half) * apart, (delays - delays.min()) / system.carrier
        left = phasor(half * (ways[way] - delays[:, None]))
        return _Sweeps(
            from_residual(system, pick(fronts, 0), seconds, turns), abs(left.mean(axis=1)).mean()
        )

    if distances is None:
        edges = jnp.arcsin(jnp.linspace(jnp.sin(sector[0]), jnp.sin(sector[1]), n_pilots + 1))
        flat = jnp.zeros((system.n_ttd, system.antennas_per_ttd))
        return jax.vmap(one, (0, None))(jnp.stack([edges[:-1], edges[1:]], axis=1), flat)
    return jax.vmap(one, (None, 0))(sector, _bends(system, n_pilots, broadside, sector, distances))


def _bends(
    system: System, n_pilots: int, broadside: Array, sector: Array, distances: Array
) -> Float[Array, "pilot ttd element"]:
    """Return the delays that each ring adds to a plane wave, at the azimuth nearest broadside."""
    azimuth = broadside + (nearest := jnp.clip(0.0, sector.min(), sector.max()))
    square, plane = jnp.cos(nearest) ** 2, wavefront(system, Direction(azimuth)).cycles
    low, high = (jnp.cos(sector) ** 2).min() / distances.max(), square / distances.min()
    curvatures = low + (high - low) * (jnp.arange(n_pilots, dtype=float) + 0.5) / n_pilots
    points = jnp.outer(square / curvatures, jnp.array([jnp.cos(azimuth), jnp.sin(azimuth), 0.0]))
    return jax.vmap(lambda point: wavefront(system, Point(point)).cycles - plane)(points)
