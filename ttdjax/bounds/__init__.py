"""Upper bounds on the gain of any design."""

from ttdjax.bounds.gain import mean_gain
from ttdjax.exports import shorten_signatures

__all__ = ["mean_gain"]


shorten_signatures(__name__)
