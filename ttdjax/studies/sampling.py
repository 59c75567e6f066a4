"""Random draws of targets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ttdjax._runtime.tracing import explaining
from ttdjax.errors import InputError
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, as_object, as_target, batch_shape

Sampler = Callable[[PRNGKeyArray, System], Any]
MOST_SAMPLES = 2**32 - 2**24
# Streams of random numbers. No sample has these indices, so their keys differ from the sampler's.
ERRORS, ESTIMATES, RECEIVE_ERRORS = 2**32 - 1, 2**32 - 2, 2**32 - 3


def uniform_aod(key: PRNGKeyArray, system: System) -> Float[Array, ""]:
    """Draw `psi = sin(AoD)` for an AoD that is uniform from -90 to 90 degrees.

    Studies use this sampler by default.

    Args:
        key: A JAX random key.
        system: Not used. Every sampler takes this argument.
    """
    # Drawn in float32, so that a seed means the same angles at either precision.
    return jnp.sin(jnp.pi * (jax.random.uniform(key, dtype=jnp.float32).astype(float) - 0.5))


def sample_key(
    seed: UInt32[Array, ""], index: UInt32[Array, ""], stream: int | None = None
) -> PRNGKeyArray:
    """Return a sample's random key: for the sampler, or for another `stream` of random numbers."""
    root = jax.random.key(seed, impl="threefry2x32")
    root = root if stream is None else jax.random.fold_in(root, jnp.uint32(stream))
    return jax.random.fold_in(root, index)


def draw(
    sampler: Callable[..., object],
    system: System | None,
    seed: UInt32[Array, ""],
    index: UInt32[Array, ""],
) -> AnyTarget:
    """Draw one target, which depends on nothing but the seed and its own index."""
    with explaining("The sampler", "key, system"):
        target = as_target(sampler(sample_key(seed, index), system))
    if batch_shape(target):
        raise InputError(
            f"The sampler must return one target, not a batch of {batch_shape(target)}. "
            "Attach data to it with ttdjax.WithData(target, data)."
        )
    return target


def check_drawn(targets: AnyTarget, whose: str = "The sampler's") -> None:
    """Refuse concrete draws that are out of range, since a traced sampler cannot be checked.

    A draw that is not finite counts as a failed sample instead.
    """
    as_object(targets).check_drawn(whose)
