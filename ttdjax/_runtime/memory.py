"""The memory limit, and the refusal of work that cannot fit in it."""

import contextlib
import contextvars
import functools
import gc
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import psutil

from ttdjax.errors import InputError, warn

LIMIT_VARIABLE = "TTDJAX_MEMORY_GB"
_ROOT = Path("/")
_CROWDED = 0.75
# The pool that is assumed where an accelerator gives no statistics.
_SMALL_CARD = 4e9
_AGREED: contextvars.ContextVar[float | None] = contextvars.ContextVar("limit", default=None)


def memory_limit() -> float:
    """Return the bytes that one computation may take: the user's setting, or half of the memory."""
    if (agreed := _AGREED.get()) is not None:
        return agreed
    return bytes_set_by(LIMIT_VARIABLE) or _available_bytes() / 2


def bytes_set_by(variable: str) -> float | None:
    """Read a number of GB from the environment, if it is there."""
    if (setting := os.environ.get(variable)) is None:
        return None
    with contextlib.suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * 1e9
    raise InputError(f"{variable} = {setting!r} must be a positive number of GB, such as 8.")


@contextlib.contextmanager
def planning_alike(gathered: Callable[[float], list[float]]) -> Iterator[None]:
    """Plan for the smallest limit among processes, which must all run the same program."""
    token = _AGREED.set(min(gathered(memory_limit())))
    try:
        yield
    finally:
        _AGREED.reset(token)


def require_memory(n_bytes: float, what: str) -> None:
    """Raise an `InputError` if `n_bytes` exceeds the memory limit."""
    if n_bytes > memory_limit():
        raise InputError(
            f"{what} would take about {n_bytes / 1e9:.3g} GB, and the limit is "
            f"{memory_limit() / 1e9:.3g} GB. Use fewer targets at once, antennas, paths or "
            f"subcarriers, or raise the limit with {LIMIT_VARIABLE}."
        )


def share_of_mappings() -> float:
    """Return the fraction of its allowed memory mappings that this process uses; 0 off Linux."""
    most = _read(_ROOT / "proc/sys/vm/max_map_count")
    return _read(_ROOT / "proc/self/maps").count("\n") / int(most) if most else 0.0


def make_room_for_a_program() -> bool:
    """Drop JAX's compiled programs if more could abort the process, and tell whether any were.

    On a CPU each kernel has its own memory mapping, so about 70 searches reach Linux's usual limit.
    """
    if is_crowded := share_of_mappings() > _CROWDED:
        jax.clear_caches()
        gc.collect()
    return is_crowded


@functools.cache
def _available_bytes() -> float:
    statistics = (device := jax.local_devices()[0]).memory_stats() or {}
    if "bytes_limit" in statistics:
        return float(statistics["bytes_limit"])
    if device.platform != "cpu":
        warn(
            f"The {device.device_kind} does not report its memory, so work is planned for "
            f"{_SMALL_CARD / 2e9:g} GB. Set {LIMIT_VARIABLE} to about a third of the card's memory."
        )
        return _SMALL_CARD
    physical = psutil.virtual_memory().total
    return float(min([physical, *_cgroup_limits(), *_address_space_left()]))


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's cgroups and their parents, in either version."""
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory/{}/memory.limit_in_bytes" if controllers else "./{}/memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if (text := _read(_ROOT / "sys/fs/cgroup" / file.format(folder))).isdigit():
                yield int(text)


def _address_space_left() -> Iterator[int]:
    """Yield what `ulimit -v` leaves: JAX reserves gigabytes before it computes anything."""
    if sys.platform == "win32":
        return
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        pages = int((_read(_ROOT / "proc/self/statm") or "0").split()[0])
        yield max(limit - pages * resource.getpagesize(), 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
