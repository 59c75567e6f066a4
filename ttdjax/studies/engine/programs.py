"""What one device does with its share of a chunk."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax.errors import InputError
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, Link, beams_of
from ttdjax.model.wavefront import floats_per_beam, local_direction
from ttdjax.numerics.batching import map_batch
from ttdjax.solvers.design import design_batch
from ttdjax.solvers.method import Designs, Method
from ttdjax.studies.engine.study import Metric
from ttdjax.studies.engine.tally import GAIN_LEVELS


def design_chunk(system: System, method: Method, rounding: str, targets: AnyTarget) -> Designs:
    """`design`, with the arguments that all devices share first."""
    return design_batch(system, targets, method, rounding)


def score_chunk(
    system: System,
    metrics: dict[str, Metric] | None,
    precoders: Precoder,
    succeeded: Bool[Array, "sample ..."],
    targets: AnyTarget,
    real: Bool[Array, " sample"],
) -> dict[str, Any]:
    """Each sample's `values` and whether it is `kept`; for the gain also what its figures need."""
    count = len(real)
    kept = real & succeeded.reshape(count, -1).all(axis=1)
    if metrics is None:
        return _gains(system, precoders, targets, kept)

    def one(precoder: Precoder, target: AnyTarget) -> dict[str, Array]:
        return {
            name: _as_values(name, metric(system, precoder, target))
            for name, metric in metrics.items()
        }

    n_chains = precoders.batch_shape[-1] if isinstance(targets, Link) else 1
    work = n_chains**2 * floats_per_beam(system, beams_of(targets), system.n_subcarriers)
    values = map_batch(one, [(precoders, (count,)), (targets, (count,))], work, output=len(metrics))
    for value in values.values():
        kept = kept & jnp.isfinite(value).reshape(count, -1).all(axis=1)
    return {"values": values, "kept": kept}


def _gains(
    system: System, precoders: Precoder, targets: AnyTarget, kept: Bool[Array, " sample"]
) -> dict[str, Any]:
    gains = array_gain(system, precoders, targets).reshape(len(kept), -1)
    mean = gains.mean(axis=1)
    kept = kept & jnp.isfinite(mean)
    levels = jnp.where(kept[:, None], jnp.ceil(gains * GAIN_LEVELS).astype(int), GAIN_LEVELS + 1)
    scores = {
        "values": {"mean_gain": mean, "min_gain": gains.min(axis=1)},
        "kept": kept,
        "histogram": jnp.zeros(GAIN_LEVELS + 1, int).at[levels.ravel()].add(1, mode="drop")[None],
    }
    if not isinstance(targets, Link):
        psi = jax.vmap(lambda target: local_direction(system, target)[1])(targets)
        scores["angles"] = jnp.arcsin(jnp.clip(psi, -1, 1))
    return scores


def _as_values(name: str, value: Any) -> Float[Array, "..."]:
    if not isinstance(value, Array | float | int) or jnp.ndim(value) > 1 or jnp.iscomplexobj(value):
        raise InputError(f"The metric {name!r} must return a real scalar or vector for one target.")
    return jnp.asarray(value).astype(float)
