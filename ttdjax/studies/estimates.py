"""Estimates, which the methods of a study see in place of the true target."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.tracing import explaining
from ttdjax.checks import Scalar, as_finite, require, require_key
from ttdjax.errors import InputError
from ttdjax.model.system import System
from ttdjax.model.targets.base import (
    AnyTarget,
    Target,
    TargetLike,
    as_target,
    batch_shape,
    turned,
)
from ttdjax.studies.sampling import ESTIMATES, sample_key

# The targets are of whatever kind the user studies.
Estimate = Callable[[PRNGKeyArray, System, Any], TargetLike]


class AngleError(eqx.Module):
    """An `estimate` for a study that adds a Gaussian error to the azimuth or the AoD.

    Each user, and each end of each path, gets an independent error. The gains and delays of the
    paths stay exact.

    Args:
        angle_std: The standard deviation of the error, in radians: one number from 0 to pi / 2.

    Examples:
        >>> import numpy as np, ttdjax as tj
        >>> error, methods = tj.studies.AngleError(np.deg2rad(0.5)), {"theorem": tj.ClosedForm()}
        >>> results = tj.studies.monte_carlo(tj.System(), methods, 4000, estimate=error)
        >>> print(f"{results.mean_gain.item():.1f}")
        0.6
    """

    angle_std: Scalar

    def __init__(self, angle_std: ArrayLike) -> None:
        self.angle_std = as_finite("angle_std", angle_std)
        if self.angle_std.shape:
            raise InputError(
                "angle_std must be one number. For several, sweep over {'angle_std': [...]}."
            )
        radians = "must be from 0 to pi / 2. It is in radians: use np.deg2rad"
        require("angle_std", self.angle_std, lambda x: (x >= 0) & (x <= np.pi / 2), radians)

    def __call__(self, key: PRNGKeyArray, system: System, target: TargetLike) -> AnyTarget:
        require_key(key)
        target = as_target(target)
        if not isinstance(target, Target) or not (parts := target.parts):
            return _turned_at_random(key, self.angle_std, target)
        keys = jax.random.split(key, len(parts)) if len(parts) > 1 else [key]
        wrong = (self(own, system, part) for own, part in zip(keys, parts, strict=True))
        return target.with_parts(system, *wrong)


@at_either_precision
@jax.jit
def _turned_at_random(key: PRNGKeyArray, angle_std: Array, target: AnyTarget) -> AnyTarget:
    # Drawn in float32, so that a seed means the same errors at either precision.
    shape = batch_shape(target)
    errors = angle_std * jax.random.normal(key, shape, jnp.float32).astype(float)
    return map_batch(turned, (target, shape), (errors, shape))


def estimated(
    estimate: Estimate,
    system: System,
    seed: UInt32[Array, ""],
    index: UInt32[Array, ""],
    target: AnyTarget,
) -> AnyTarget:
    """Return one sample's estimate, whose key depends on nothing but the seed and its index."""
    with explaining("The estimate", "key, system, target"):
        found = as_target(estimate(sample_key(seed, index, ESTIMATES), system, target))
    if batch_shape(found):
        raise InputError(f"The estimate must be one target, not a batch of {batch_shape(found)}.")
    return found
