"""A progress line that works in a terminal and in a notebook."""

import sys
import time
from collections.abc import Callable

_SECONDS_BETWEEN = 0.2


def progress_line(items: str = "samples") -> Callable[[int, int], None]:
    """Return a `progress` function that keeps rewriting one line of standard error."""
    began, shown = time.monotonic(), [-_SECONDS_BETWEEN]

    def show(done: int, total: int) -> None:
        seconds = time.monotonic() - began
        if done == total or seconds - shown[0] >= _SECONDS_BETWEEN:
            shown[0] = seconds
            line = f"\r{done:,} of {total:,} {items} ({done / total:.0%}) in {seconds:.0f} s"
            print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)

    return show
