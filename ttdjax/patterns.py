"""Antenna patterns for `System(pattern=...)`, which also accepts a function of your own."""

from ttdjax.exports import shorten_signatures
from ttdjax.model.antennas.pattern_table import Table
from ttdjax.model.antennas.patterns import TR38901, Cosine

__all__ = ["TR38901", "Cosine", "Table"]


shorten_signatures(__name__)
