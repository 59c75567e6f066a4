"""Printed output: tables and JSON on standard output, and everything else on standard error."""

import contextlib
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, Any

from cyclopts import Parameter, Token
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from ttdjax.units import parse_count


def _whole_number(_: Any, tokens: Sequence[Token]) -> int:
    return parse_count(tokens[0].keyword or "a count", tokens[0].value)


# Cyclopts would round 2.5 to 2.
Whole = Annotated[int, Parameter(converter=_whole_number)]
Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object, and nothing else.")]
Overwrite = Annotated[bool, Parameter(help="Replace what --out already holds.")]

_JSON_VERSION = 1
_QUIET_SECONDS = 30


def tell(message: str) -> None:
    """Print a message on standard error, so that it stays out of piped output."""
    print(message, file=sys.stderr)


@contextlib.contextmanager
def stdout_kept_clean() -> Iterator[None]:
    """Send to standard error what users' code and native libraries print."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def print_table(
    heading: Sequence[str], columns: Sequence[str], rows: Iterable[Sequence[str]]
) -> None:
    """Print some lines and a table. A narrow terminal wraps it, but never cuts a number."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        table.add_column(column, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, width=1000)
    with console.capture() as captured:
        console.print(table)
    print(*heading, *(line.rstrip() for line in captured.get().splitlines()), sep="\n")


def print_json(document: dict[str, Any]) -> None:
    """Print strict JSON. A value that is not finite, such as one sample's interval, is null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(document | {"format_version": _JSON_VERSION}), indent=2))


def with_interval(mean: Any, half_width: Any, digits: int = 4, sign: str = "") -> str:
    """Format a mean like `0.9052 +-0.0031`, without the interval where there is none."""
    mean, width = float(mean), float(half_width)
    form = f".{digits}f" if mean == 0 or 1e-3 < abs(mean) < 1e6 or sign else f".{digits - 1}e"
    text, interval = f"{mean:{sign}z{form}}", f"{width:{form}}"
    if not width > 0:
        return text
    return f"{text} +-{interval if float(interval) else f'{width:.0e}'}"


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar on a terminal, or an occasional line of progress in a log."""
    console = Console(stderr=True)
    calls: list[float] = []
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Designing", total=None)

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if not calls:
                calls.append(time.monotonic())
                if done:
                    tell(f"Resuming at {done:,} of {total:,} samples.")
            elif not console.is_terminal and time.monotonic() - calls[0] > _QUIET_SECONDS:
                calls[0] = time.monotonic()
                tell(f"{done:,} of {total:,} samples")

        yield update
