"""The derivative of the objective itself at a design that was rounded or clipped.

In reverse mode, `maximize` gives the gradient of its own score even if it reached no optimum.
Rounding, and the clipping of chained TTDs, change that gradient so much that `maximize` no longer
recognises it. This module recognises the gradient at the returned design instead, and replaces it
with the gradient at the unrounded design.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ttdjax.methods.rounding import realize
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, without_grids
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics import safe
from ttdjax.numerics.trees import held
from ttdjax.objectives.base import Frozen, Score
from ttdjax.optimize.derivative import are_parallel
from ttdjax.refine.variables import Variables, units_of


@eqx.filter_custom_jvp
def rerouted(
    found: Variables, goal: Frozen, system: System, target: AnyTarget, returned: Precoder
) -> Variables:
    """Return `found` unchanged. Only `found` may have a derivative."""
    return found


@rerouted.def_jvp
def _changes(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
    found, goal, system, target, returned = primals
    front, units = wavefronts(system, target), Variables(*units_of(system))

    def score(variables: Variables, is_rounded: bool) -> Score:
        precoder = realize(without_grids(system), variables.precoder(system, front))
        if is_rounded:
            precoder = jax.tree.map(safe.straight_through, precoder, returned)
        return goal.score(system, precoder, target)

    def flat(slope: Variables) -> Array:
        """Flatten a gradient. On chained TTDs only phases count: `design` clips delays again."""
        weights = units._replace(delays=units.delays * float(network_of(system).is_parallel))
        return jnp.hstack([(x * unit).ravel() for x, unit in zip(slope, weights, strict=True)])

    def backward(_: object, slope: Variables) -> Variables:
        original, rounded = (jax.grad(score)(held(found), x) for x in (False, True))
        given, own = flat(slope), flat(rounded)
        factor = safe.divide(given, own)[jnp.argmax(abs(own))]
        is_own = are_parallel(given, own)
        return jax.tree.map(lambda x, y: jnp.where(is_own, factor * x, y), original, slope)

    change = jax.tree.map(lambda x, y: jnp.zeros_like(x) if y is None else y, found, tangents[0])
    return found, jax.lax.custom_linear_solve(lambda x: x, change, lambda _, x: x, backward)
