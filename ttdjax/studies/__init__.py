"""Monte Carlo studies and parameter sweeps, which run on every device that JAX sees."""

from ttdjax.exports import attach

# The names are listed in __init__.pyi. They load lazily, so a command imports only what it needs.
__getattr__, __dir__, __all__ = attach(__name__, __file__)
