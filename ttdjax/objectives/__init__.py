"""The objectives that `Refine` maximises, and tools for writing your own.

An objective is any function `(system, precoder, target) -> scalar`. You can add and subtract the
objectives in this module, add plain functions or numbers to them, and scale them by numbers:
`mean_gain + 0.5 * min_gain + 3 * Null(0.4)`.
"""

from ttdjax.exports import shorten_signatures
from ttdjax.objectives.base import Objective
from ttdjax.objectives.beams import RobustGain, frobenius, mean_gain, min_gain, soft_min
from ttdjax.objectives.ceilings import Null, Sidelobes
from ttdjax.objectives.hints import Hints
from ttdjax.objectives.rates import Rate, SumRate
from ttdjax.objectives.users import fair_gain, min_user_gain

__all__ = [
    "Hints",
    "Null",
    "Objective",
    "Rate",
    "RobustGain",
    "Sidelobes",
    "SumRate",
    "fair_gain",
    "frobenius",
    "mean_gain",
    "min_gain",
    "min_user_gain",
    "soft_min",
]


shorten_signatures(__name__)
