"""Functions loaded from a user's Python file, and the line of that file where an error arose."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from ttdjax.cli.output import stdout_kept_clean
from ttdjax.errors import InputError, require_choice

_RUN_NAME = "<own code>"
_PRECISIONS = ("float32", "float64")


def names_code(name: str) -> bool:
    """Tell whether the name has the form `FILE.py:FUNCTION`, even if the function is missing."""
    return name.lower().endswith(".py") or name.rpartition(":")[0].lower().endswith(".py")


class OwnCode:
    """A loader that runs each of the user's files once. Paths are relative to `folder`."""

    def __init__(self, folder: Path = Path()) -> None:
        self._folder = folder
        self._names: dict[Path, dict[str, Any]] = {}

    def load(self, name: str, what: str = "function") -> tuple[str, Any]:
        """Return the function's name, and the function."""
        file, function = (name, "") if name.lower().endswith(".py") else name.rsplit(":", 1)
        path = self._folder / Path(file).expanduser()
        if not path.is_file():
            raise InputError(f"{path} does not exist. Check the path in {name!r}.")
        if path not in self._names:
            self._names[path] = _run(path)
        names = self._names[path]
        if not function:
            raise InputError(f"{name} names no {what}. Write {name}:{what.upper()}.")
        usable = [k for k, x in names.items() if callable(x) or hasattr(x, "passes")]
        require_choice(f"{what} in {file}:", function, usable)
        return function, _at_the_commands_precision(names[function])


def place_of(error: BaseException | None) -> str | None:
    """Return the innermost line of a user's file on the way to the error."""
    while error is not None:
        frames = traceback.walk_tb(error.__traceback__)
        own = [
            (x.f_code.co_filename, n) for x, n in frames if x.f_globals.get("__name__") == _RUN_NAME
        ]
        if own:
            return f"{own[-1][0]}, line {own[-1][1]}"
        error = error.__cause__
    return None


def _run(path: Path) -> dict[str, Any]:
    # As `python FILE.py` does, so that the file can import its neighbours.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        with stdout_kept_clean():
            return _at_its_own_precision(path)
    except SyntaxError as error:
        raise InputError(
            f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}."
        ) from None
    except SystemExit as error:
        raise InputError('It exits. Put its script under `if __name__ == "__main__":`.') from error


def _at_its_own_precision(path: Path) -> dict[str, Any]:
    """Run a file at the command's precision or, if that fails, at the other.

    Saved weights load only into a network of the precision that they were saved at.
    """
    import jax

    try:
        return runpy.run_path(str(path), run_name=_RUN_NAME)
    except (RuntimeError, TypeError, ValueError) as error:
        if not all(name in "".join(traceback.format_exception(error)) for name in _PRECISIONS):
            raise
    with jax.enable_x64(not jax.config.jax_enable_x64):  # pyright: ignore[reportAttributeAccessIssue]
        return runpy.run_path(str(path), run_name=_RUN_NAME)


def _at_the_commands_precision(found: object) -> object:
    """Convert a module's weights to the command's precision, which some layers require."""
    import jax

    def is_other(leaf: object) -> bool:
        is_saved = isinstance(leaf, jax.Array) and leaf.dtype.name in _PRECISIONS
        return is_saved and leaf.dtype != jax.numpy.result_type(float)  # pyright: ignore[reportAttributeAccessIssue]

    if not any(map(is_other, jax.tree.leaves(found))):
        return found
    return jax.tree.map(lambda x: x.astype(float) if is_other(x) else x, found)
