"""Figures in one colour-blind-safe style, which need no display and change no global setting.

A notebook shows the figures directly. To open a window, pass axes from pyplot as `ax=`.
"""

from ttdjax.exports import shorten_signatures
from ttdjax.plot.beams import beam_pattern, focal_plane
from ttdjax.plot.lines import curves
from ttdjax.plot.names import Math
from ttdjax.plot.results import figures
from ttdjax.plot.style import panels, save
from ttdjax.plot.tables import latex_table

__all__ = [
    "Math",
    "beam_pattern",
    "curves",
    "figures",
    "focal_plane",
    "latex_table",
    "panels",
    "save",
]


shorten_signatures(__name__)
