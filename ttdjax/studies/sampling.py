"""Random targets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ttdjax.errors import InputError
from ttdjax.model.devices import perturb
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, as_target, batch_shape

Sampler = Callable[[PRNGKeyArray, System], Any]
MOST_SAMPLES = 2**32 - 2**24


def uniform_aod(key: PRNGKeyArray, system: System) -> Float[Array, ""]:
    """The `psi` of an AoD uniform on -90 to 90 degrees: the default sampler."""
    # Drawn in float32, so that a seed means the same angles at either precision.
    return jnp.sin(jnp.pi * (jax.random.uniform(key, dtype=jnp.float32).astype(float) - 0.5))


def draw(
    sampler: Sampler, system: System, seed: UInt32[Array, ""], index: UInt32[Array, ""]
) -> AnyTarget:
    """One target, which depends on nothing but the seed and its own index."""
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
    target = as_target(sampler(key, system))
    if batch_shape(target):
        raise InputError(
            f"The sampler must return one target, not a batch of {batch_shape(target)}. "
            "Attach data to it with ttdjax.WithData(target, data)."
        )
    return target


def with_errors(
    errors: tuple[float, float],
    system: System,
    seed: UInt32[Array, ""],
    index: UInt32[Array, ""],
    precoder: Precoder,
) -> Precoder:
    """One sample's precoder on its own imperfect hardware."""
    # No sample has this index, so these keys are none of the sampler's.
    root = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), jnp.uint32(2**32 - 1))
    return perturb(jax.random.fold_in(root, index), system, precoder, *errors)
