"""Compiled programs between runs of the command line. Any failure here costs only time."""

import contextlib
import hashlib
import os
import platform
import re
from pathlib import Path

import jax
import jaxlib.version
import platformdirs

from ttdjax.errors import InputError
from ttdjax.io.files import writing

VARIABLE = "TTDJAX_CACHE"
LARGEST_BYTES = 200_000_000

_ENTRY = re.compile(r"\.?[0-9a-f]{40}(\.[0-9a-f]{8}\.draft)?\.xla")


class ProgramCache:
    """A folder that only its owner can write to, since what it holds is machine code."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._environment = folder, _environment()

    def get(self, key: str) -> bytes | None:
        path = self._path(key)
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:32] == _checksum(path, content[32:]):
                path.touch()
                return content[32:]
        return None

    def put(self, key: str, content: bytes) -> None:
        path = self._path(key)
        with contextlib.suppress(OSError, InputError):
            with writing(path, overwrite=True) as draft:
                draft.write_bytes(_checksum(path, content) + content)
            entries = [(x.stat(), x) for x in self._folder.iterdir() if _ENTRY.fullmatch(x.name)]
            size = 0
            for status, entry in sorted(entries, key=lambda x: -x[0].st_mtime):
                if (size := size + status.st_size) > LARGEST_BYTES:
                    entry.unlink()

    def _path(self, key: str) -> Path:
        return (
            self._folder
            / f"{hashlib.sha256(self._environment + key.encode()).hexdigest()[:40]}.xla"
        )


def user_cache() -> ProgramCache | None:
    """The one that `TTDJAX_CACHE` names or the usual one, unless it is off or not private."""
    setting = os.environ.get(VARIABLE, "")
    if setting.lower() in ("off", "0"):
        return None
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(setting or platformdirs.user_cache_dir("ttdjax")).expanduser() / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            return ProgramCache(folder)
    return None


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _environment() -> bytes:
    """All that decides the machine code besides the traces. One home may serve many machines."""
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else platform.processor() + platform.node()
    processor = re.findall(r"(?im)^(?:model name|flags|features).*", text)[:3] or text
    versions = [jax.__version__, jaxlib.version.__version__, device.client.platform_version]
    flags = [os.environ.get("XLA_FLAGS"), platform.machine(), device.device_kind]
    digest = hashlib.sha256(repr([processor, versions, flags]).encode())
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()
