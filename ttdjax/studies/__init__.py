"""Monte Carlo studies and parameter sweeps, which run on every device that JAX sees."""

import lazy_loader

# The names are listed in __init__.pyi. They load lazily, so a command imports only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
