"""These bounds say what no design can exceed."""

from ttdjax.bounds.gain import mean_gain

__all__ = ["mean_gain"]
