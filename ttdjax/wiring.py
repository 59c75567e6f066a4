"""The ways to connect the TTDs, for `System(wiring=...)`."""

from ttdjax.exports import shorten_signatures
from ttdjax.model.hardware.wiring import Hybrid, Parallel, Serial, SerialBothWays, TwoLayer, Wiring

__all__ = ["Hybrid", "Parallel", "Serial", "SerialBothWays", "TwoLayer", "Wiring"]


shorten_signatures(__name__)
