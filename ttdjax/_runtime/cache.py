"""The persistent cache in which the command line keeps its compiled programs between runs."""

import contextlib
import hashlib
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from ttdjax._runtime.compiling import is_gpu_cluster
from ttdjax.errors import warn

VARIABLE = "TTDJAX_CACHE"
LARGEST_BYTES = 200_000_000


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Cache programs in the folder that `TTDJAX_CACHE` names, or the default, unless it is off."""
    # JAX writes only from the first process, and XLA's autotuning on several GPUs then waits for
    # any process that found the program there.
    if is_gpu_cluster() or (folder := _private_folder()) is None:
        yield
        return
    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": LARGEST_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    theirs = {name: getattr(jax.config, name) for name in ours}
    try:
        _configure(ours)
        yield
    finally:
        _configure(theirs)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _private_folder() -> Path | None:
    """Return a folder that only its owner can write to, since what it holds is machine code."""
    setting = os.environ.get(VARIABLE, "")
    if setting.lower() in ("off", "0"):
        return None
    try:
        folder = Path(setting or platformdirs.user_cache_dir("ttdjax")).expanduser() / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name != "nt" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError(f"others can write to {folder}")
    except (OSError, RuntimeError) as error:
        message = f"Compiled programs are not kept: {error}. Set {VARIABLE} to a folder, or to off."
        warn(message)
        return None
    return folder / _processor()


def _processor() -> str:
    """Name the kind of processor, since one home folder may serve many machines."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else platform.processor() + platform.node()
    lines = re.findall(r"(?im)^(?:model name|flags|features).*", text)[:3] or text
    return hashlib.sha256(repr(lines).encode()).hexdigest()[:16]
