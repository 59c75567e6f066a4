"""Checkpoints, which hold the state of an unfinished run."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path

from ttdjax.errors import InputError, warn
from ttdjax.io.arrays import read_arrays, write_arrays
from ttdjax.io.files import Location, claimed, reading, require_suffix, require_version, writing
from ttdjax.signals import unwinding_on_sigterm
from ttdjax.studies.engine.record import Configuration, resumed
from ttdjax.studies.engine.tally import Tally

FORMAT_VERSION = 3

_DAMAGED = "If it is yours, move it. Else it is damaged. Delete it to start the run again"


class Checkpoint:
    """A file in which `monte_carlo` and `sweep` save their progress, and from which they resume.

    Progress is also saved on Ctrl-C and on SIGTERM. Only one run at a time may use the file.

    Args:
        path: The `.npz` file. If it exists, the run resumes from it.
        interval: The shortest time between two periodic saves, in seconds.
    """

    def __init__(self, path: Location, interval: float = 5.0) -> None:
        self._path = Path(path)
        require_suffix(self._path, (".npz",))
        self._interval = interval
        self._saved_at = -float("inf")
        self._has_warned = False

    @contextlib.contextmanager
    def _claimed(self) -> Iterator[None]:
        with claimed(self._path), unwinding_on_sigterm():
            yield

    def _load(self, configuration: Configuration) -> tuple[Configuration, list[Tally]]:
        if not self._path.exists():
            return configuration, []
        with reading(self._path, "a checkpoint", _DAMAGED) as path:
            try:
                arrays = read_arrays(path)
            except InputError:
                raise ValueError("it is no .npz archive") from None
            require_version(arrays.pop("format_version").item(), FORMAT_VERSION)
            saved = json.loads(arrays.pop("configuration").item())
            tallies: list[Tally] = [{} for _ in range(arrays.pop("n_points").item())]
            if (n_arrays := arrays.pop("n_arrays", None)) not in (None, len(arrays)):
                raise ValueError(f"it has {len(arrays)} of its {n_arrays} arrays")
            for key, values in arrays.items():
                point, _, name = key.partition("/")
                tallies[int(point)][name] = values
        try:
            return resumed(saved, configuration), tallies
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None

    def _save(self, configuration: Configuration, tallies: list[Tally], now: bool) -> None:
        if not now and time.monotonic() - self._saved_at < self._interval:
            return
        arrays = {
            f"{point}/{name}": x for point, tally in enumerate(tallies) for name, x in tally.items()
        }
        record = {
            "format_version": FORMAT_VERSION,
            "configuration": json.dumps(configuration),
            "n_points": len(tallies),
            "n_arrays": len(arrays),
        }
        try:
            with writing(self._path, overwrite=True) as draft:
                write_arrays(draft, arrays | record)
        except InputError as error:
            # Keep running, because stopping would lose the work that could not be saved.
            if not self._has_warned:
                self._has_warned = True
                message = f"{error} The run goes on, but could resume only from its last save."
                warn(message)
        self._saved_at = time.monotonic()
