"""Monte Carlo runs and sweeps use every device that JAX sees."""

import lazy_loader

# The names are listed in __init__.pyi. Most commands need few of the readers' libraries.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
