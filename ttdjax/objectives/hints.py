"""Hints: the search settings that an objective suggests, and its claims about its score."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, ArrayLike

from ttdjax.checks import count_field, require_adam_settings

if TYPE_CHECKING:
    from ttdjax.objectives.base import Objective


class Hints(eqx.Module):
    """The search effort that an objective needs from `Refine`, and claims about its score.

    Hints change how long a search takes and which optimum it finds, but never how a design is
    scored. The defaults are a moderate effort. A plain function has no hints, and gets a larger
    effort: `starts=18, screening_steps=14, momentum=0.75`.

    Attributes:
        steps: The maximum number of gradient steps from one start.
        starts: The number of starting points. Each has its own gradient ascent.
        screening_steps: The number of steps that every start takes. After them only the best start
            continues, or the best sixth if there are more than six. `None` runs every start to the
            end.
        early_stop: Whether an ascent ends early once it has stopped improving.
        learning_rate: The size of Adam's first steps, in radians.
        momentum: Adam's momentum.
        lag_rounds: The number of iterations in each stage of the lag search (see `LagSearch`),
            which provides the starts of high gain.
        per_beam: Whether each RF chain of a link can be refined separately, for its own beam.
        has_surrogate: Whether to maximise `smooth` in place of `score`. `None` uses `smooth` if the
            objective defines it.
        of_gain: A function `f` such that the score is the mean of `f(gain)` over the subcarriers,
            or `None`. With it, the ascent evaluates the mean on a few frequencies, which is several
            times as fast.
        snr: The linear SNR if the score is a rate, or `None`. The starts then aim at the paths that
            are best at this SNR.
        margins: An objective to keep at or above 0 when this objective is used as a constraint. It
            may return a vector. `None` keeps the score itself at or above 0.
        scan: Whether to score a beam in every direction, and use the best beams as starts. Set it
            to `False` if the best beam is known to point at the target. `None` scans unless
            `of_gain` is set.

    Examples:
        >>> import ttdjax as tj
        >>> tj.objectives.mean_gain.hints.replace(starts=6).steps
        14
    """

    _: dataclasses.KW_ONLY
    steps: int = count_field("steps", 200)
    starts: int = count_field("starts", 12)
    screening_steps: int | None = count_field("screening_steps", 8, optional=True)
    early_stop: bool = eqx.field(static=True, default=True)
    learning_rate: float = eqx.field(static=True, default=0.3, converter=float)
    momentum: float = eqx.field(static=True, default=0.6, converter=float)
    lag_rounds: int = count_field("lag_rounds", 2)
    per_beam: bool = eqx.field(static=True, default=False)
    has_surrogate: bool | None = eqx.field(static=True, default=None)
    of_gain: Callable[[Array], ArrayLike] | None = None
    snr: ArrayLike | None = None
    margins: "Objective | None" = None
    scan: bool | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        require_adam_settings(self.learning_rate, self.momentum)

    def replace(self, **changes: object) -> "Hints":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)


# A worst-case objective has many local optima, and early steps predict the final value less well.
WORST_CASE = Hints(
    screening_steps=16, learning_rate=0.35, momentum=0.88, lag_rounds=4, has_surrogate=True
)
# An objective without hints may have its optimum anywhere, and may have kinks.
UNKNOWN = Hints(starts=18, screening_steps=14, momentum=0.75)
