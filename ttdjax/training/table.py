"""The table of each candidate's noiseless samples, computed once and used for all users."""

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
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.precoder import Precoder
from ttdjax.model.signal import Factored, dense, steering, weights
from ttdjax.model.system import System, on_band
from ttdjax.model.targets.base import AnyTarget, TargetLike, batch_shape
from ttdjax.numerics import safe
from ttdjax.numerics.trees import pick
from ttdjax.subclassing import replaced
from ttdjax.training.coordinates import as_candidates, coordinates_of
from ttdjax.training.samples import checked_pilots, responses

# A coordinate with a smaller relative spread is constant, except for rounding errors.
_SAME = 1e-5


class ResponseTable(eqx.Module):
    """The result of `tabulate`.

    Attributes:
        pilots: The pilots that the table was made for.
        candidates: The candidate places, along one axis.
        free: The indices of the coordinates in which the candidates differ.
        limits: The lowest and the highest value of each coordinate.
        responses: Each candidate's noiseless samples, scaled to unit norm.
        shapes: The magnitudes of the responses, with their mean removed and scaled to unit norm.
        loudest: For each pilot and subcarrier, the index of the candidate with the highest gain.
    """

    pilots: Precoder
    candidates: AnyTarget
    free: tuple[int, ...] = eqx.field(static=True)
    limits: Float[Array, "2 coordinate"]
    responses: Complex[Array, "candidate pilot subcarrier"]
    shapes: Float[Array, "candidate sample"]
    loudest: Int[Array, " sample"]


def tabulate(system: System, pilots: Precoder, candidates: TargetLike) -> ResponseTable:
    """Compute each candidate's noiseless samples, to pass to `estimate` in place of the candidates.

    `estimate` otherwise computes this table once in every call, so make it yourself if you call
    `estimate` in a loop. In float32 the table takes 12 bytes for each candidate, pilot and
    subcarrier, and twice that while it is computed.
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
    """Remove the mean, which noise raises, and the scale, which the unknown path gain sets."""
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
    """Return the responses. With a factored steering, each subcarrier is one matrix product."""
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
