"""A table holds what each candidate would hear. It is made once, and serves all samples."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.memory import require_memory
from ttdjax.model.channels.channel import check_target
from ttdjax.model.precoder import Precoder
from ttdjax.model.signal import Factored, dense, steering, weights
from ttdjax.model.system import System, on_band
from ttdjax.model.targets.base import AnyTarget, TargetLike, batch_shape
from ttdjax.numerics import safe
from ttdjax.numerics.trees import pick
from ttdjax.subclassing import replaced
from ttdjax.training.coordinates import as_candidates, coordinates_of
from ttdjax.training.samples import checked_pilots, responses

# A coordinate that varies by less than this share varies only by rounding.
_SAME = 1e-5


class ResponseTable(eqx.Module):
    """This is what `tabulate` returns.

    Attributes:
        pilots: Those that it was made for.
        candidates: Along one axis.
        free: The indices of the coordinates in which they differ.
        limits: The lowest and the highest of each coordinate.
        responses: Each candidate's, at unit length.
        shapes: Their magnitudes, less the mean and at unit length.
        loudest: For each sample, the candidate that it lights most.
    """

    pilots: Precoder
    candidates: AnyTarget
    free: tuple[int, ...] = eqx.field(static=True)
    limits: Float[Array, "2 coordinate"]
    responses: Complex[Array, "candidate pilot subcarrier"]
    shapes: Float[Array, "candidate sample"]
    loudest: Int[Array, " sample"]


def tabulate(system: System, pilots: Precoder, candidates: TargetLike) -> ResponseTable:
    """Return what each candidate would hear, to give to `estimate` in place of the candidates.

    `estimate` makes this anew at each call, for all its samples. So make it yourself for a loop.
    It takes 12 bytes for each candidate, pilot and subcarrier in float32, and twice that to make.
    """
    pilots, candidates = checked_pilots(system, pilots), as_candidates(candidates)
    check_target(system, candidates)
    sizes = (*batch_shape(candidates), *pilots.batch_shape, system.n_subcarriers)
    n_bytes = 6 * jnp.result_type(float).itemsize * sizes[0] * sizes[1] * sizes[2]
    require_memory(
        n_bytes, "A table of {:,} candidates, {:,} pilots and {:,} subcarriers".format(*sizes)
    )
    table = _tabulate(system, pilots, candidates)
    if is_traced(table):
        return table
    low, high = np.asarray(table.limits)
    return replaced(table, free=tuple(np.flatnonzero(high - low > _SAME * abs(high)).tolist()))


def standardized(magnitudes: Float[Array, "*batch sample"]) -> Float[Array, "*batch sample"]:
    """Take off their mean, which the noise lifts, and their size, which the gain sets."""
    centered = magnitudes - magnitudes.mean(axis=-1, keepdims=True)
    return safe.divide(centered, safe.sqrt(jnp.sum(centered**2, axis=-1, keepdims=True)))


@compiled
def _tabulate(system: System, pilots: Precoder, candidates: AnyTarget) -> ResponseTable:
    heard = _heard(on_band(system), pilots, candidates)
    magnitudes = jax.lax.collapse(safe.sqrt(safe.power(heard)), 1)
    lengths = safe.sqrt(jnp.sum(magnitudes**2, axis=1))[:, None, None]
    coordinates = jax.vmap(coordinates_of)(candidates)
    limits = jnp.stack([coordinates.min(axis=0), coordinates.max(axis=0)])
    unit, loudest = safe.scale(heard, safe.divide(1, lengths)), jnp.argmax(magnitudes, axis=0)
    return ResponseTable(
        pilots,
        candidates,
        tuple(range(limits.shape[1])),
        limits,
        unit,
        standardized(magnitudes),
        loudest,
    )


def _heard(
    system: System, pilots: Precoder, candidates: AnyTarget
) -> Complex[Array, "candidate pilot subcarrier"]:
    """A factored steering is small for all candidates, and each subcarrier is then one product."""
    if not isinstance(jax.eval_shape(steering, system, pick(candidates, 0)), Factored):
        return map_batch(
            eqx.Partial(responses, system, pilots), (candidates, batch_shape(candidates))
        )
    toward = jax.vmap(partial(steering, system))(candidates)
    sent = jax.vmap(partial(weights, system))(pilots)

    def on_subcarrier(index: Int[Array, ""]) -> Complex[Array, "candidate pilot"]:
        written_out = jax.vmap(lambda signal: dense(system, signal, index[None]).ravel())
        return safe.complex_matmul(written_out(toward), written_out(sent).T) / system.n_antennas

    count = (system.n_subcarriers,)
    return jnp.moveaxis(map_batch(on_subcarrier, (jnp.arange(*count), count)), 0, -1)
