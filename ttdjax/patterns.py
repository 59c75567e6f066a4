"""These are the antenna patterns for `System(pattern=...)`. A function serves too."""

from ttdjax.model.antennas.pattern_table import Table
from ttdjax.model.antennas.patterns import TR38901, Cosine

__all__ = ["TR38901", "Cosine", "Table"]
