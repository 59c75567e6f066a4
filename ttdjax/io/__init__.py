"""File readers and writers. Writes are atomic, and replace a file only when you ask for it."""

import lazy_loader

# __init__.pyi lists the names. They load lazily: most commands need few of the readers' libraries.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
