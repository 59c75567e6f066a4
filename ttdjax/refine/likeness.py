"""This module tells whether an objective rises just where the mean gain does.

The lag search has then done the global work already, and a short climb from its designs is enough.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax._runtime.batching import map_starts
from ttdjax.model.precoder import Precoder, Residual, from_residual, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics import band, safe
from ttdjax.objectives.base import Frozen, Scores, require_scalar
from ttdjax.objectives.beams import mean_gain
from ttdjax.refine.tuning import TUNING


def follows_gain(
    objective: Frozen, system: System, target: AnyTarget, start: Precoder
) -> Bool[Array, ""]:
    """Compare the two gradients near `start`, and far from it."""
    front = wavefront(system, target)
    at = to_residual(system, front, start)

    def slope(score: Callable[..., Scores], turns: Float[Array, "ttd element"]) -> Residual:
        def value(own: Residual) -> Scores:
            precoder = from_residual(system, front, own.delays / system.carrier, own.turns)
            return require_scalar(score(system, precoder, target))

        found = jax.grad(value)(at._replace(turns=turns))
        return jax.tree.map(lambda x: safe.divide(x, abs(found.turns).max()), found)

    def agree(turns: Float[Array, "ttd element"]) -> Bool[Array, ""]:
        pairs = zip(slope(objective.score, turns), slope(mean_gain.score, turns), strict=True)
        return jnp.array(
            [abs(a - b).max() <= TUNING.parallel * abs(b).max() for a, b in pairs]
        ).all()

    noise = np.random.default_rng(0).uniform(-1, 1, at.turns.shape)
    offsets = band.as_constant(np.multiply.outer(TUNING.probing_turns, noise))
    return map_starts(agree, at.turns[None] + offsets).all()
