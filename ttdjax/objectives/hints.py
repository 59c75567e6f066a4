"""The hints through which an objective tells the search about itself."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, ArrayLike

from ttdjax.checks import count_field, require_adam_settings

if TYPE_CHECKING:
    from ttdjax.objectives.base import Objective


class Hints(eqx.Module):
    """What an objective tells `Refine` about itself: the effort that it needs, and some claims.

    Hints change how long a search takes and which optimum it finds, but never how a design is
    scored. The defaults are a moderate effort. A plain function, which gives no hints, gets more:
    `starts=18, screening_steps=14, momentum=0.75`.

    Attributes:
        steps: The most steps that a climb takes.
        starts: The number of climbs.
        screening_steps: The steps that every start takes before only the leader goes on, or with
            more than six starts the best sixth. `None` takes every start to the end.
        early_stop: Whether a climb ends sooner once it has settled.
        learning_rate: The size of Adam's first steps, in radians.
        momentum: Adam's momentum.
        lag_rounds: The rounds in each stage of the lag search, which gives the starts of high gain.
        per_beam: Whether each RF chain of a link can be refined on its own, for its own beam.
        has_surrogate: Whether to climb `smooth` in place of `score`. `None` does if it is defined.
        of_gain: A function of one gain, if the score is its mean over the subcarriers. That mean is
            then climbed on a few frequencies, which is several times as fast.
        snr: If the score is a rate, its SNR. Starts then aim at the paths that are best there.
        margins: What to hold at or above 0 in its place when it is a constraint, such as a vector.
        scan: Whether to score a beam in every direction, and start from the best. Set it to `False`
            if the best beam is known to point at the target. `None` scans, except with
            `of_gain`.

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


# A worst case has many local optima, and its first steps say less of its end.
WORST_CASE = Hints(
    screening_steps=16, learning_rate=0.35, momentum=0.88, lag_rounds=4, has_surrogate=True
)
# An objective that says nothing may have its optimum anywhere, and kinks on the way there.
UNKNOWN = Hints(starts=18, screening_steps=14, momentum=0.75)
