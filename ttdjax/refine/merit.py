"""The objective and the constraints on one common scale: to climb, and to rank designs."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax.model.precoder import Residual
from ttdjax.objectives.base import Relaxed, Score, Scores

# The weight of the squared violations, at the first and the last step.
_SOFT, _STIFF = 0.05, 3.0
_MULTIPLIER_RATE = 0.1
# A climb aims this far inside the constraints, so that it ends within them.
_SLACK = 1e-3


class Verdict(NamedTuple):
    """The exact objective of some designs, and the exact margins of each constraint."""

    value: Scores
    margins: tuple[Scores, ...]


class Scales(NamedTuple):
    """What makes the objective and each margin about 1 in size, whatever their units."""

    value: Score
    offset: Score
    margins: tuple[Scores, ...]

    @classmethod
    def of(cls, probes: Verdict, gains: Float[Array, " probe"] | None = None) -> "Scales":
        """From designs good and bad. With their `gains`, the objective takes the same range."""
        low, high = _range(probes.value)
        floor, top = (0.0, 1.0) if gains is None else _range(gains)
        spread = _or_one(high - low) / _or_one(jnp.asarray(top - floor))
        margins = tuple(_or_one(_range(abs(margin))[1]) for margin in probes.margins)
        return cls(spread, jnp.where(jnp.isfinite(high), high / spread - top, 0), margins)

    def shortfalls(self, margins: tuple[Scores, ...]) -> tuple[Scores, ...]:
        """How far one design is outside each constraint."""
        return tuple(
            jax.nn.relu(-x / scale) for x, scale in zip(margins, self.margins, strict=True)
        )

    def best(self, verdicts: Verdict, eligible: Bool[Array, " design"] | bool = True) -> Array:
        """The first of those that are least outside the constraints and, then, of most value."""
        outside = jnp.zeros_like(verdicts.value)
        if verdicts.margins:
            outside = jax.vmap(lambda margins: worst(self.shortfalls(margins)))(verdicts.margins)
        usable = eligible & jax.vmap(is_usable)(verdicts)
        outside = jnp.where(usable, outside, jnp.inf)
        return jnp.argmax(jnp.where(usable & (outside == outside.min()), verdicts.value, -jnp.inf))


class Merit(NamedTuple):
    """The augmented Lagrangian. Its multipliers learn the weights that users would have to tune."""

    objective: Relaxed
    constraints: tuple[Relaxed, ...]
    scales: Scales
    slacks: tuple[Scores, ...]

    @classmethod
    def of(cls, objective: Relaxed, constraints: tuple[Relaxed, ...], scales: Scales) -> "Merit":
        return cls(objective, constraints, scales, tuple(0 * x + _SLACK for x in scales.margins))

    def no_multipliers(self, at: Residual) -> tuple[Scores, ...]:
        shapes = [jax.eval_shape(x, at, jnp.zeros(())) for x in self.constraints]
        return tuple(jnp.zeros(shape.shape) for shape in shapes)

    def __call__(
        self, at: Residual, progress: Score, multipliers: tuple[Scores, ...]
    ) -> tuple[Score, tuple[Scores, ...]]:
        """The merit, and the multipliers for the next step."""
        merit = self.objective(at, progress) / self.scales.value - self.scales.offset
        weight, updated = _SOFT * (_STIFF / _SOFT) ** progress, []
        parts = zip(self._margins(at, progress), multipliers, strict=True)
        for (margin, slack), multiplier in parts:
            force = jax.nn.relu(multiplier + weight * (slack - margin))
            merit = merit - jnp.sum(force**2 - multiplier**2) / (2 * weight)
            updated.append(multiplier + _MULTIPLIER_RATE * (force - multiplier))
        return merit, tuple(updated)

    def lagrangian(self, at: Residual, multipliers: tuple[Scores, ...]) -> Score:
        """At the end of a climb, in the objective's own units."""
        end, total = jnp.ones(()), jnp.zeros(())
        for (margin, _), multiplier in zip(self._margins(at, end), multipliers, strict=True):
            total += jnp.sum(multiplier * margin)
        return self.objective(at, end) + self.scales.value * total

    def _margins(self, at: Residual, progress: Score) -> Iterator[tuple[Scores, Scores]]:
        """For each constraint, its scaled margins and how far inside they are to end."""
        parts = zip(self.constraints, self.scales.margins, self.slacks, strict=True)
        for constraint, scale, slack in parts:
            margin = constraint(at, progress)
            # A stand-in may have other entries than its score.
            alike = scale.shape == margin.shape
            yield (margin / scale, slack) if alike else (margin / scale.max(), slack.max())


def is_usable(verdict: Verdict) -> Bool[Array, ""]:
    """Whether one design's value and margins are all finite."""
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(verdict)]).all()


def worst(shortfalls: tuple[Scores, ...]) -> Score:
    """The largest entry of all, and 0 if there is none."""
    return jnp.max(jnp.array([0.0, *(jnp.max(x, initial=0) for x in shortfalls)]))


def _range(values: Float[Array, "probe ..."]) -> tuple[Scores, Scores]:
    finite = jnp.isfinite(values)
    return values.min(0, where=finite, initial=jnp.inf), values.max(
        0, where=finite, initial=-jnp.inf
    )


def _or_one(size: Scores) -> Scores:
    return jnp.where(size > 0, size, 1)
