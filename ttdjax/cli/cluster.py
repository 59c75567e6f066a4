"""The set-up of a run on several processes, and a clean exit when one of them is lost."""

import contextlib
import ctypes
import os
import signal
import sys
from collections.abc import Iterator
from typing import NoReturn

from ttdjax.cli.output import stdout_kept_clean
from ttdjax.errors import InputError, LostProcessError

_LOOPBACK = ("127.", "localhost:", "[::1]:")


@contextlib.contextmanager
def joined_cluster(
    detect: bool,
    coordinator: str | None,
    n_processes: int | None,
    process_id: int | None,
    timeout: int,
) -> Iterator[None]:
    """Run the body as one of several processes, or alone if no flag asks for more."""
    peers = (coordinator, n_processes, process_id)
    if not detect and peers == (None, None, None):
        yield
        return
    _check(detect, coordinator, n_processes, process_id, timeout)
    import jax

    from ttdjax.studies.engine import processes

    # JAX's runtime ends a process whose peer is lost by abort(), which Python cannot catch.
    ctypes.CDLL("ucrtbase" if os.name == "nt" else None).signal(signal.SIGABRT, _ON_ABORT)
    # Otherwise JAX swallows the SIGTERM with which a scheduler stops a job.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            *peers,
            cluster_detection_method=None if detect else "deactivate",
            initialization_timeout=3 * timeout,
            heartbeat_timeout_seconds=timeout,
            coordinator_bind_address=coordinator
            if coordinator and coordinator.startswith(_LOOPBACK)
            else None,
        )
    except ValueError as error:
        raise InputError(
            f"--distributed found no job ({error}) Start it with srun, or use --coordinator."
        ) from None
    # Open the connections now, so that a failed process is noticed before the timeout.
    with stdout_kept_clean():
        processes.gathered(0)
    yield
    jax.distributed.shutdown()


def _check(
    detect: bool,
    coordinator: str | None,
    n_processes: int | None,
    process_id: int | None,
    timeout: int,
) -> None:
    if timeout < 1:
        raise InputError(f"--timeout {timeout} must be at least 1 second.")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator {coordinator} must be HOST:PORT.")
    if not detect and (coordinator is None or n_processes is None or process_id is None):
        raise InputError(
            "--coordinator, --n-processes and --process-id go together. Give all three."
        )
    if n_processes is not None and process_id is not None and not 0 <= process_id < n_processes:
        raise InputError(f"--process-id {process_id} must be from 0 to {n_processes - 1}.")


def _leave(*_: int) -> NoReturn:
    """Exit at once: an orderly shutdown would wait for the lost process."""
    print(f"Error: {LostProcessError()}", file=sys.stderr, flush=True)
    os._exit(1)


_ON_ABORT = ctypes.CFUNCTYPE(None, ctypes.c_int)(_leave)
