"""The work of one device on its part of a chunk. By default only totals leave the device."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.tracing import Traced
from ttdjax.methods.design import FAULTS
from ttdjax.model.precoder import AnyPrecoder, Precoder, as_designed
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, batch_shape
from ttdjax.studies.engine.moments import Moments
from ttdjax.studies.engine.sample import Ends, Flags, Settings, Targets
from ttdjax.studies.engine.tally import ANGLE_BINS, GAIN_LEVELS, LEVEL_RATIO, LEVELS_ABOVE

AXIS = "sample"
# Sums use fixed point: a GPU scatters in no fixed order, and integer sums ignore the order.
_FIXED_POINT = 2.0**36

Count = UInt32[Array, ""]


def draw(
    program: Traced, system: System, seed: Count, start: Count, count: Count, size: int
) -> AnyTarget:
    """Draw this device's `size` targets. Those beyond the chunk's `count` repeat its last one."""
    indices = start + jnp.minimum(_places(size), count - 1)
    return map_batch(partial(program, system, seed), (indices, (size,)))


def design(program: Traced, ends: Ends, targets: Targets, given: PyTree) -> tuple[Settings, Flags]:
    """Make one method's designs."""
    batch = batch_shape(targets.true)
    return map_batch(partial(program, ends), (targets, batch), (given, batch))


def randomize(
    program: Traced, hardware: System | Ends, seed: Count, start: Count, items: PyTree
) -> PyTree:
    """Give each sample its estimate or its errors, which depend on its index alone."""
    size = len(jax.tree.leaves(items)[0])
    indices = start + _places(size)
    return map_batch(partial(program, hardware, seed), (indices, (size,)), (items, (size,)))


def score(
    gains: Traced | None,
    metrics: dict[str, Traced],
    lists_targets: bool,
    highest_gain: float,
    ends: Ends,
    settings: Settings,
    targets: Targets,
) -> dict[str, Any]:
    """Return each sample's metric `values` for one method, and the data for the gain figures."""
    batch = batch_shape(targets.true)

    def one(*sample: Any) -> tuple[dict[str, Array], dict[str, Array]]:
        values = {name: metric(ends, *sample).astype(float) for name, metric in metrics.items()}
        return values, {} if gains is None else gains(ends, *sample)

    values, found = map_batch(one, (settings, batch), (targets, batch))
    if gains is None:
        return {"values": values}
    gain = found.pop("gains")
    values |= {"mean_gain": gain.mean(axis=1), "min_gain": gain.min(axis=1)}
    found |= {"values": values, "levels": _levels(gain, highest_gain)}
    if lists_targets:
        found["samples"] = values | {"gain": gain} | _settings(ends.system, settings.precoder)
    return found


def _settings(system: System, precoder: AnyPrecoder) -> dict[str, Array]:
    """Return the phases and delays as they were designed. `Weights` have none, and get NaN."""
    if isinstance(precoder, Precoder):
        return {"phases": (meant := as_designed(precoder)).phases, "delays": meant.delays}
    phases = jnp.full((*precoder.batch_shape, system.n_ttd, system.antennas_per_ttd), jnp.nan)
    return {"phases": phases, "delays": phases[..., 0]}


def _levels(gain: Float[Array, "sample _"], highest: float) -> Int[Array, "sample _"]:
    """Return the first level of the histogram that each gain does not exceed."""
    even = jnp.minimum(jnp.ceil(gain * (GAIN_LEVELS / highest)), GAIN_LEVELS)
    # Rounding can lift a perfect gain just above the highest.
    steps = jnp.log(gain / highest) / math.log(LEVEL_RATIO)
    above = jnp.where(steps > 0.01, jnp.minimum(jnp.ceil(steps), LEVELS_ABOVE), 0)
    return (even + above).astype(jnp.int16)


def has_failed(scores: dict[str, Any], faults: Flags) -> Bool[Array, " sample"]:
    """Flag the samples for which one method's design, or any of its metrics, is not finite."""
    failed = faults["failed"]
    for values in scores["values"].values():
        failed |= ~jnp.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    return failed


def total(count: Count, scores: list[dict[str, Any]], faults: list[Flags]) -> dict[str, Any]:
    """Return sums and moments over all devices, by method. Trace it with 64 bits enabled.

    A sample that fails for any method is left out for all.
    """
    found = jax.tree.map(lambda *leaves: jnp.stack(leaves), *scores)
    real = _places(len(faults[0]["failed"])) < count
    flags = {name: jnp.stack([own[name] for own in faults]) for name in FAULTS}
    flags["failed"] = jnp.stack(list(map(has_failed, scores, faults)))
    kept = real & ~flags["failed"].any(axis=0)

    sums = {f"n_{name}": jnp.sum(flags[name] & real[None], axis=1) for name in FAULTS}
    if "levels" in found:
        n_levels = GAIN_LEVELS + 1 + LEVELS_ABOVE
        each = (jnp.where(kept[:, None], own["levels"], n_levels).ravel() for own in scores)
        counts = jnp.stack([_totals(levels, 1, n_levels) for levels in each])
        sums["histogram"], sums["histogram_above"] = jnp.split(counts, [GAIN_LEVELS + 1], axis=1)
    sums = jax.lax.psum(sums, AXIS)
    if "angle" in found:
        places = (found["angle"][0].astype(float) / jnp.pi + 0.5) * ANGLE_BINS
        bins = jnp.where(kept, jnp.clip(places, 0, ANGLE_BINS - 1).astype(int), ANGLE_BINS)

        def summed(amounts: Float[Array, " sample"]) -> Float[Array, " bin"]:
            whole = jnp.round(amounts.astype(float) * _FIXED_POINT).astype(int)
            return jax.lax.psum(_totals(bins, whole, ANGLE_BINS), AXIS).astype(float) / _FIXED_POINT

        sums["angle_counts"] = jax.lax.psum(_totals(bins, 1, ANGLE_BINS), AXIS)
        sums["angle_gains"] = jax.vmap(summed)(found["values"]["mean_gain"])
        sums["angle_offsets"] = summed(places - bins.astype(float) - 0.5)

    moments = {}
    for name, values in found["values"].items():
        values = jnp.moveaxis(values, 1, -1).astype(float)
        moments[f"values/{name}"] = _moments(values, kept)
        moments[f"differences/{name}"] = _moments(values[:, None] - values[None], kept)
    return {"sums": sums, "moments": moments}


def _places(size: int) -> UInt32[Array, " size"]:
    """Return where this device's samples lie in the chunk."""
    return jax.lax.axis_index(AXIS).astype(jnp.uint32) * size + jnp.arange(size, dtype=jnp.uint32)


def _totals(bins: Int[Array, " sample"], amounts: Any, n_bins: int) -> Int[Array, " bin"]:
    return jnp.zeros(n_bins, int).at[bins].add(amounts, mode="drop")


@jax.jit
def _moments(samples: Float[Array, "... sample"], kept: Bool[Array, " sample"]) -> Moments:
    mask = jnp.broadcast_to(kept, samples.shape)
    count, summed = jax.lax.psum((kept.sum(), samples.sum(axis=-1, where=mask)), AXIS)
    mean = summed / jnp.maximum(count, 1).astype(float)
    return Moments(
        count,
        mean,
        jax.lax.psum(jnp.square(samples - mean[..., None]).sum(axis=-1, where=mask), AXIS),
        jax.lax.pmin(samples.min(axis=-1, where=mask, initial=jnp.inf), AXIS),
        jax.lax.pmax(samples.max(axis=-1, where=mask, initial=-jnp.inf), AXIS),
    )
