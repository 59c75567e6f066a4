"""Synchronisation of the processes of a run. With one process, it does nothing."""

import contextlib
import zlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from ttdjax.errors import InputError, LostProcessError


@contextlib.contextmanager
def communicating() -> Iterator[None]:
    """Raise `LostProcessError` if the body, which must only exchange numbers, fails."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if jax.process_count() == 1 or "RESOURCE_EXHAUSTED" in str(error):
            raise
        raise LostProcessError from error


def gathered(value: float) -> list[float]:
    """Return every process's value, in float32."""
    if jax.process_count() == 1:
        return [value]
    with communicating():
        return np.asarray(multihost_utils.process_allgather(np.float32(value))).tolist()


def agree(value: object) -> bool:
    """Tell whether all processes hold the same plain data."""
    return len(set(gathered(zlib.crc32(repr(value).encode()) % 2**24))) == 1


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Raise in every process if the body fails in one, so that none is left waiting."""
    try:
        yield
    except Exception:
        with contextlib.suppress(LostProcessError):  # This process's own error says more.
            gathered(1)
        raise
    if any(failed := gathered(0)):
        raise InputError(
            f"Process {failed.index(1)} could not go on with the run. See its message."
        )


def whole(array: jax.Array) -> np.ndarray:
    """Return all of an array that is sharded over the processes."""
    if array.is_fully_addressable:
        return np.asarray(array)
    with communicating():
        return multihost_utils.process_allgather(array, tiled=True)
