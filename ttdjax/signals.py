"""Schedulers send SIGTERM, which this module makes as tidy an ending as Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, NoReturn


class Terminated(SystemExit):
    """The process was asked to stop."""


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Raise `Terminated` in the body, unless the program handles the signal itself."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate(number: int, _: Any) -> NoReturn:
    raise Terminated(128 + number)
