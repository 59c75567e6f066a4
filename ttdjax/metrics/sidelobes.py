"""Sidelobe levels outside a guard around the main lobe, with peaks interpolated between samples."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Scalar
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, layout_of
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import local_direction
from ttdjax.numerics import loops, safe

# A lobe's width is 1 / aperture. Next to a guard, a tapered design's lobe may be a third as wide.
_POINTS_PER_LOBE = 16
_POINTS_PER_ANTENNA = 4


def sidelobes(
    system: System, precoder: Precoder, beam: AnyTarget, guard: Scalar
) -> Float[Array, "point subcarrier"]:
    """Return sidelobe gains from a quick scan of fixed size that includes both guard edges."""
    count = _POINTS_PER_ANTENNA * system.n_antennas + 6
    return _Scan(system, beam, guard, count).peaks(precoder, jnp.arange(-1, count + 1))


@at_either_precision
@jax.jit
def highest_sidelobe(
    system: System, precoder: Precoder, beam: AnyTarget, guard: Scalar
) -> Float[Array, ""]:
    """Return the highest sidelobe. The scan's resolution follows the aperture at run time."""
    positions = layout_of(system).positions[..., :2]
    aperture = jnp.linalg.norm(jnp.ptp(jax.lax.stop_gradient(positions), axis=(0, 1)))
    widest = aperture * (1 + system.bandwidth / system.carrier / 2)
    tile = _POINTS_PER_ANTENNA * system.n_antennas + 6
    n_tiles = jnp.maximum(jnp.ceil(2 * _POINTS_PER_LOBE * widest / tile), 1).astype(int)
    fixed = jax.lax.stop_gradient((system, beam, guard, precoder))

    def higher(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        points = index * tile + jnp.arange(-1, tile + 1)
        peaks = _Scan(*fixed[:3], n_tiles * tile).peaks(fixed[3], points).max(axis=1)
        found = (peaks.max(), points[1 + jnp.argmax(peaks)])
        return jax.tree.map(lambda *both: jnp.where(found[0] > best[0], *both), found, best)

    _, point = loops.fori_loop(0, n_tiles, higher, (-jnp.ones(()), jnp.zeros((), int)))
    scan = _Scan(system, beam, guard, n_tiles * tile)
    return scan.peaks(precoder, point + jnp.arange(-1, 2)).max()


class _Scan:
    """A grid of `count` values of `psi` in two uniform parts: -1 to the guard, and guard to 1."""

    def __init__(self, system: System, beam: AnyTarget, guard: Scalar, count: int | Array) -> None:
        self.system, self.last = system, count - 1
        middle = local_direction(system, beam)[1]
        self.below, self.above = middle - guard + 1, 1 - middle - guard
        lengths = jax.lax.stop_gradient(jnp.maximum(jnp.stack([self.below, self.above]), 0))
        share = safe.divide(lengths[0], lengths.sum())
        self.split = 3 + jnp.round(share * jnp.asarray(count - 6, float)).astype(int)

    def peaks(self, precoder: Precoder, points: Array) -> Float[Array, "inner subcarrier"]:
        """Return the interpolated peak gain around each of `points`, except the first and last."""
        points = jnp.clip(points, 0, self.last)
        lower = points < self.split
        outward = jnp.where(lower, points, self.last - points).astype(float)
        spaces = jnp.where(lower, self.split - 1, self.last - self.split).astype(float)
        length = jnp.where(lower, self.below, self.above)
        psi = jnp.where(lower, -1.0, 1.0) * (1 - jnp.maximum(length, 0) * outward / spaces)
        gain = jnp.where((length >= 0)[:, None], array_gain(self.system, precoder, psi), 0)

        before, here, after = gain[:-2], gain[1:-1], gain[2:]
        slope, bend = (after - before) / 2, 2 * here - before - after
        inside = ((outward > 0) & (outward < spaces))[1:-1, None]
        # A parabola through three points; next to an end it also covers the end's own half step.
        reach = jnp.where((outward == 1) | (outward == spaces - 1), 1.0, 0.5)[1:-1, None]
        step = safe.clip(safe.divide(slope, jnp.where(bend > 1e-9, bend, 0)), -reach, reach)
        return here + jnp.where(inside, step * (slope - bend * step / 2), 0)
