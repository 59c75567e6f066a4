"""Upper bounds on the gain of any design."""

from ttdjax.bounds.gain import mean_gain

__all__ = ["mean_gain"]
