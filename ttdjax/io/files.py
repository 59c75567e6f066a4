"""Atomic writes, file locks, and error messages for failed reads and writes."""

import contextlib
import csv
import errno
import itertools
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from ttdjax.errors import InputError, warn

Location = str | os.PathLike

_DRAFT = re.compile(r"\.+([^.]+)(?:\.[0-9a-f]{8}\.draft)+(\.\w+)")


def check_writable(path: Path, overwrite: bool) -> None:
    """Fail before a long computation if `path` could not be written. Leave no file behind."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or overwrite it (--overwrite, overwrite=True)."
        )
    with _draft_of(path) as draft:
        draft.touch()


@contextlib.contextmanager
def writing(path: Location, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary file (a draft), which replaces `path` only once it is complete."""
    path = Path(path)
    check_writable(path, overwrite)
    with _draft_of(path) as draft:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _place_new(draft, path)


def _place_new(draft: Path, path: Path) -> None:
    """Name the draft by a hard link, which fails if another program has just created `path`."""
    try:
        path.hardlink_to(draft)
    except OSError:  # Also where the file system has no links.
        check_writable(path, overwrite=False)
        draft.replace(path)


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Lock `path` against other runs. The operating system unlocks it if this process dies."""
    check_writable(path, overwrite=True)
    with _in_folder(path.parent), _locked(path):
        yield


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    marker = path.with_name(f".{path.name[:100]}.ttdjax.lock")
    lock = filelock.FileLock(marker, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
        if not marker.exists():  # A run that has just ended removed the lock file.
            lock.release()
            lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {path}. Wait for it to end, or choose another place."
        ) from None
    except OSError as error:
        warn(f"Cannot lock {path}: {error.strerror}. Start no second run on it.")
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # A leftover lock file blocks no later run.
            marker.unlink()
        lock.release()


@contextlib.contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.stem[:40]}.{uuid.uuid4().hex[:8]}.draft{path.suffix.lower()}")
    try:
        with _in_folder(path.parent):
            try:
                yield draft
            finally:
                with contextlib.suppress(OSError):  # The draft is gone if it was renamed.
                    draft.unlink()
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        mend = "Free some space and try again" if full else "Choose another place"
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {mend}.") from None


def drafted_name(path: Path) -> str | None:
    """Return the intended name of `path` if it is a draft left by a killed process, else `None`."""
    match = _DRAFT.fullmatch(path.name)
    return match and match[1] + match[2]


@contextlib.contextmanager
def _in_folder(folder: Path) -> Iterator[None]:
    """Create the folder. On exit, remove the newly created folders that are still empty."""
    new = list(itertools.takewhile(lambda x: not os.path.lexists(x), (folder, *folder.parents)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        with contextlib.suppress(OSError):  # rmdir fails on a folder that is not empty.
            for part in new:
                part.rmdir()


@contextlib.contextmanager
def reading(path: Location, what: str, mend: str = "Check or save it again") -> Iterator[Path]:
    """Turn any error while reading `path` into an `InputError` that names the file.

    `what` names the expected content, and `mend` is the advice that ends the message.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name of the {what}.")
    with explaining(str(path), what, mend):
        yield path


@contextlib.contextmanager
def explaining(name: str, what: str, mend: str) -> Iterator[None]:
    """Turn any error into an `InputError` that starts with `name`, also for an object in memory."""
    try:
        yield
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith(name) else f"{name}: {error}"
        ) from None
    # Parsers of binary formats raise nearly any type for a damaged file.
    except Exception as error:
        cause = str(error) or type(error).__name__
        cause = f"it lacks {error}" if isinstance(error, KeyError) else cause
        raise InputError(f"{name} cannot be read as {what}: {cause}. {mend}.") from None


def require_suffix(path: Path, suffixes: Sequence[str]) -> str:
    """Return the file's suffix in lower case, which must be one of `suffixes`."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path.name} has no known ending. Use {', '.join(suffixes)}.")
    return path.suffix.lower()


def require_version(found: Any, known: int) -> None:
    """Refuse a format that this release does not know."""
    if isinstance(found, bool) or found not in range(1, known + 1):
        raise InputError(
            f"format_version = {found} is unknown; the newest known is {known}. Upgrade ttdjax."
        )


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table in which no text can become a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
        return f"'{cell}" if is_formula else cell

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(inert, header))
        writer.writerows(map(inert, row) for row in rows)
