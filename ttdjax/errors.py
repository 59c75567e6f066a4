"""The exceptions of the package, and its warning for doubtful input."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from pathlib import Path

# These libraries wrap our methods and functions, so their frames can lie before the user's.
_WRAPPERS = ("equinox", "jax", "jaxtyping")


class InputError(ValueError):
    """An unusable value, file or setting. The message says what is wrong and how to fix it."""


class LostProcessError(RuntimeError):
    """The loss of another process of a run, which stopped answering."""

    def __init__(self) -> None:
        super().__init__(
            "a process of this run was lost, ended with an error of its own, or never joined. "
            "Start all of them again with the same command: a checkpoint resumes the run."
        )


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a name that is not among `choices`, and suggest the nearest one."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return
    close = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")


def warn(message: str) -> None:
    """Give a `RuntimeWarning` that points at the line where the user's code entered ours."""
    ours, frames = f"{Path(__file__).parent}{os.sep}", inspect.stack(0)
    depth = max(index for index, frame in enumerate(frames) if frame.filename.startswith(ours))
    while depth + 2 < len(frames) and _package_of(frames[depth + 1]) in _WRAPPERS:
        depth += 1
    warnings.warn(message, RuntimeWarning, stacklevel=depth + 2)


def _package_of(frame: inspect.FrameInfo) -> str:
    return str(frame.frame.f_globals.get("__name__")).partition(".")[0]
