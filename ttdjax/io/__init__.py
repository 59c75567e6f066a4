"""File readers and writers. Writes are atomic, and replace a file only when you ask for it."""

from ttdjax.exports import attach

# __init__.pyi lists the names. They load lazily: most commands need few of the readers' libraries.
__getattr__, __dir__, __all__ = attach(__name__, __file__)
