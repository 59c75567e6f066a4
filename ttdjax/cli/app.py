"""The list of commands, and the message and exit status for each way that a command can end."""

import contextlib
import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

import ttdjax
from ttdjax.cli.compare import compare
from ttdjax.cli.design import design
from ttdjax.cli.own_code import place_of
from ttdjax.cli.plot import plot
from ttdjax.cli.rate import rate
from ttdjax.cli.size import size
from ttdjax.cli.sweep import sweep
from ttdjax.cli.train import train
from ttdjax.errors import InputError, LostProcessError
from ttdjax.signals import Terminated, unwinding_on_sigterm

app = App(
    name="ttdjax",
    help="Design and compare wideband precoders with phase shifters and true-time delays (TTDs).",
    version=ttdjax.__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    result_action="return_none",
    suppress_keyboard_interrupt=False,
)
for order, command in enumerate((compare, design, rate, train, size, sweep, plot)):
    app.command(command, sort_key=order)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for wrong input, 1 for a failure and 130 for Ctrl-C."""
    if arguments is None:
        # Imports and traces create many long-lived objects. Garbage collection would spend a sixth
        # of a run scanning them.
        gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A method's name may have letters that the console's code page lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    status = _run(arguments)
    if arguments is None:
        gc.freeze()
    if status and arguments is None:
        # An orderly exit would wait for a running computation, and for the other processes.
        with contextlib.suppress(OSError):  # The reader of a pipe may have left.
            sys.stdout.flush()
        os._exit(status)
    return status


def _run(arguments: Sequence[str] | None) -> int:
    try:
        with warnings.catch_warnings(), unwinding_on_sigterm():
            warnings.showwarning = _show_warning
            app(arguments, exit_on_error=False, print_error=False)
            sys.stdout.flush()
    except CycloptsError as error:
        return _fail(f"Error: {error} See --help.", 2)
    except InputError as error:
        place = place_of(error)
        return _fail(f"Error: {place}: {error}" if place else f"Error: {error}", 2)
    except (KeyboardInterrupt, Terminated) as stop:
        status = 143 if isinstance(stop, Terminated) else 130
        return _fail("Interrupted. If the run had --out, the same command resumes it.", status)
    except BrokenPipeError:
        # The pipe's reader, such as `head`, has left. Python would complain again on its last
        # flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("TTDJAX_DEBUG"):
            if arguments is not None:
                raise
            return _fail(traceback.format_exc(), 1)
        if isinstance(error, LostProcessError):
            return _fail(f"Error: {error}", 1)
        cause = str(error).strip().partition("\n")[0]
        if place := place_of(error):
            return _fail(f"Error: {place}: {type(error).__name__}: {cause}", 2)
        return _fail(f"Failed: {type(error).__name__}: {cause} (TTDJAX_DEBUG=1 shows where.)", 1)
    return 0


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr, flush=True)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
