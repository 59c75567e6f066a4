"""ttdjax designs wideband beams with phase shifters and true-time delays, in JAX."""

from ttdjax.exports import attach

__version__ = "0.4.0"

# The names are listed in __init__.pyi and load on first use, so `ttdjax --help` needs no JAX.
__getattr__, __dir__, __all__ = attach(__name__, __file__)
