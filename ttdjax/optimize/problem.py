"""A score and its constraints on a common scale, for the ascent and for ranking results."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ttdjax._runtime.batching import map_starts
from ttdjax._runtime.tracing import Traced
from ttdjax.optimize.optimizers import Score
from ttdjax.optimize.space import Space

# One array for each constraint, such as its margins or its multipliers.
ByConstraint = tuple[Float[Array, "..."], ...]

# Multipliers move this fraction of the way at each step, slowly enough not to oscillate.
_MULTIPLIER_RATE = 0.1


class Goal(eqx.Module):
    """The score or a constraint, as a function of the parameters.

    Attributes:
        exact: The function that evaluates a result.
        surrogate: The function that the ascent uses in place of `exact`, or `None`. It also takes
            the progress of the ascent.
    """

    exact: Traced
    surrogate: Traced | None

    def smooth(self, parameters: PyTree, progress: Score) -> Float[Array, "..."]:
        if self.surrogate is None:
            return self.exact(parameters)
        return self.surrogate(parameters, progress)


class Evaluation(NamedTuple):
    """The exact score of some parameters, and the exact margins of each constraint."""

    value: Float[Array, "..."]
    margins: ByConstraint

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(self)]).all()

    @property
    def violation(self) -> Score:
        """How far the worst constraint lies below 0, for one set of parameters."""
        return jnp.array([0.0, *(jnp.max(-x, initial=0) for x in self.margins)]).max()


class Scales(NamedTuple):
    """Factors that make the score and each margin about 1 in size, whatever their units.

    Attributes:
        rooms: For each scaled constraint, the largest margin of any known point, from 0 to 1.
    """

    value: Score
    offset: Score
    margins: ByConstraint
    rooms: tuple[Score, ...]

    @classmethod
    def of(cls, probes: Evaluation) -> "Scales":
        """Compute scales that map the scores of a batch of good and bad parameters to [0, 1]."""
        low, high = -_largest(-probes.value), _largest(probes.value)
        spread = _or_one(high - low)
        margins = tuple(_or_one(_largest(abs(margin))) for margin in probes.margins)
        rooms = jax.tree.map(_room, probes.margins, margins)
        return cls(spread, jnp.where(jnp.isfinite(high), high / spread - 1, 0), margins, rooms)

    def scaled(self, evaluation: Evaluation) -> Evaluation:
        """Scale one evaluation. A surrogate's margins may differ in shape from the scales."""
        fitting = lambda x, scale: x / (scale if scale.shape == x.shape else scale.max())  # noqa: E731
        margins = jax.tree.map(fitting, evaluation.margins, self.margins)
        return Evaluation(evaluation.value / self.value - self.offset, margins)

    def best(self, evaluations: Evaluation, eligible: Bool[Array, " n"] | bool = True) -> Array:
        """Return the index of the highest score among the least violations. The first tie wins."""
        usable = eligible & jax.vmap(lambda x: x.is_finite)(evaluations)
        outside = jax.vmap(lambda x: self.scaled(x).violation)(evaluations)
        outside = jnp.where(usable, outside, jnp.inf)
        values = jnp.where(usable & (outside == outside.min()), evaluations.value, -jnp.inf)
        return jnp.argmax(values)


class Problem(eqx.Module):
    """The problem that `maximize` solves. Its arrays are all the numbers the result depends on.

    Attributes:
        is_steady: Whether the function that the ascent maximises is the same at every step.
        outputs: As in `maximize`.
    """

    score: Goal
    constraints: tuple[Goal, ...]
    space: Space
    is_steady: bool
    outputs: Callable[[PyTree], PyTree] | None

    def evaluate(self, parameters: PyTree) -> Evaluation:
        margins = tuple(constraint.exact(parameters) for constraint in self.constraints)
        return Evaluation(self.score.exact(parameters), margins)

    def evaluate_each(self, parameters: PyTree) -> Evaluation:
        return map_starts(self.evaluate, parameters)

    def smooth(self, parameters: PyTree, progress: Score) -> Evaluation:
        margins = tuple(constraint.smooth(parameters, progress) for constraint in self.constraints)
        return Evaluation(self.score.smooth(parameters, progress), margins)


def augmented_lagrangian(
    scaled: Evaluation, multipliers: ByConstraint, slacks: ByConstraint, penalty: Score | float
) -> tuple[Score, ByConstraint]:
    """Return the merit that the ascent maximises, and the multipliers for the next step.

    The multipliers learn the weights that a user would otherwise tune. The merit is highest where
    each margin is at least its slack. `penalty` is the weight of a violation's square.
    """
    merit, updated = scaled.value, []
    for margin, multiplier, slack in zip(scaled.margins, multipliers, slacks, strict=True):
        slack = slack if slack.shape == margin.shape else slack.max()
        force = jax.nn.relu(multiplier + penalty * (slack - margin))
        merit -= jnp.sum(force**2 - multiplier**2) / (2 * penalty)
        updated.append(multiplier + _MULTIPLIER_RATE * (force - multiplier))
    return merit, tuple(updated)


def _room(margins: Float[Array, "probe ..."], scale: Float[Array, "..."]) -> Score:
    depths = jax.vmap(lambda margin: (margin / scale).min(initial=1))(margins)
    return jax.nn.relu(_largest(depths))


def _largest(values: Float[Array, "probe ..."]) -> Float[Array, "..."]:
    return values.max(0, where=jnp.isfinite(values), initial=-jnp.inf)


def _or_one(size: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(size > 0, size, 1)
