"""The one error for bad input, the wording that its messages share, and a cluster's error."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A value, file or setting that cannot be used. The message says why, and how to mend it."""


class LostProcessError(RuntimeError):
    """Another process of a run stopped answering."""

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
