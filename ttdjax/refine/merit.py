"""The merit puts the objective and the constraints on one scale, to climb and to rank designs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax.model.precoder import Residual
from ttdjax.objectives.base import Score, Scores
from ttdjax.refine.tuning import TUNING

# A climb follows this function of the design, and of its own progress from 0 to 1.
Surrogate = Callable[[Residual, Score], Scores]


class Verdict(NamedTuple):
    """This holds the exact objective of some designs, and the exact margins of each constraint."""

    value: Scores
    margins: tuple[Scores, ...]


class Scales(NamedTuple):
    """These make the objective and each margin about 1 in size, whatever their units."""

    value: Score
    offset: Score
    margins: tuple[Scores, ...]

    @classmethod
    def of(cls, probes: Verdict, gains: Float[Array, " probe"] | None = None) -> "Scales":
        """Take them from good and bad designs. With `gains`, the objective takes their range."""
        low, high = _range(probes.value)
        floor, top = (0.0, 1.0) if gains is None else _range(gains)
        spread = _or_one(high - low) / _or_one(jnp.asarray(top - floor))
        margins = tuple(_or_one(_range(abs(margin))[1]) for margin in probes.margins)
        return cls(spread, jnp.where(jnp.isfinite(high), high / spread - top, 0), margins)

    def shortfalls(self, margins: tuple[Scores, ...]) -> tuple[Scores, ...]:
        """Return how far one design is outside each constraint."""
        return jax.tree.map(lambda x, scale: jax.nn.relu(-x / scale), margins, self.margins)

    def best(self, verdicts: Verdict, eligible: Bool[Array, " design"] | bool = True) -> Array:
        """Index the first design that is least outside the constraints and, then, of most value."""
        outside = jnp.zeros_like(verdicts.value)
        if verdicts.margins:
            outside = jax.vmap(lambda margins: worst(self.shortfalls(margins)))(verdicts.margins)
        usable = eligible & jax.vmap(is_usable)(verdicts)
        outside = jnp.where(usable, outside, jnp.inf)
        return jnp.argmax(jnp.where(usable & (outside == outside.min()), verdicts.value, -jnp.inf))


class Merit(NamedTuple):
    """This is an augmented Lagrangian. Its multipliers learn the weights that users would tune."""

    objective: Surrogate
    constraints: tuple[Surrogate, ...]
    scales: Scales
    slacks: tuple[Scores, ...]

    @classmethod
    def of(
        cls, objective: Surrogate, constraints: tuple[Surrogate, ...], scales: Scales
    ) -> "Merit":
        slacks = tuple(0 * x + TUNING.slack for x in scales.margins)
        return cls(objective, constraints, scales, slacks)

    def no_multipliers(self, at: Residual) -> tuple[Scores, ...]:
        shapes = [jax.eval_shape(x, at, jnp.zeros(())) for x in self.constraints]
        return tuple(jnp.zeros(shape.shape) for shape in shapes)

    def __call__(
        self,
        at: Residual,
        progress: Score,
        multipliers: tuple[Scores, ...],
        penalty: float | None = None,
    ) -> tuple[Score, tuple[Scores, ...]]:
        """Return the merit and the next multipliers. By default the penalty grows with progress."""
        merit = self.objective(at, progress) / self.scales.value - self.scales.offset
        weight = TUNING.soft_penalty * (TUNING.stiff_penalty / TUNING.soft_penalty) ** progress
        weight = weight if penalty is None else penalty
        updated = []
        parts = zip(self._margins(at, progress), multipliers, strict=True)
        for (margin, slack), multiplier in parts:
            force = jax.nn.relu(multiplier + weight * (slack - margin))
            merit = merit - jnp.sum(force**2 - multiplier**2) / (2 * weight)
            updated.append(multiplier + TUNING.multiplier_rate * (force - multiplier))
        return merit, tuple(updated)

    def lagrangian(self, at: Residual, multipliers: tuple[Scores, ...]) -> Score:
        """Return the Lagrangian at the end of a climb, in the objective's own units."""
        end, total = jnp.ones(()), jnp.zeros(())
        for (margin, _), multiplier in zip(self._margins(at, end), multipliers, strict=True):
            total += jnp.sum(multiplier * margin)
        return self.objective(at, end) + self.scales.value * total

    def _margins(self, at: Residual, progress: Score) -> Iterator[tuple[Scores, Scores]]:
        """Yield each constraint's scaled margins, and how far inside they are to end."""
        parts = zip(self.constraints, self.scales.margins, self.slacks, strict=True)
        for constraint, scale, slack in parts:
            margin = constraint(at, progress)
            # A surrogate may have other entries than its score.
            alike = scale.shape == margin.shape
            yield (margin / scale, slack) if alike else (margin / scale.max(), slack.max())


def is_usable(verdict: Verdict) -> Bool[Array, ""]:
    """Tell whether one design's value and margins are all finite."""
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(verdict)]).all()


def worst(shortfalls: tuple[Scores, ...]) -> Score:
    """Return the largest entry of all, and 0 if there is none."""
    return jnp.max(jnp.array([0.0, *(jnp.max(x, initial=0) for x in shortfalls)]))


def _range(values: Float[Array, "probe ..."]) -> tuple[Scores, Scores]:
    finite = jnp.isfinite(values)
    low = values.min(0, where=finite, initial=jnp.inf)
    return low, values.max(0, where=finite, initial=-jnp.inf)


def _or_one(size: Scores) -> Scores:
    return jnp.where(size > 0, size, 1)
