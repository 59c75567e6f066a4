"""The state of an unfinished run."""

import json
import time
from pathlib import Path
from typing import Any

from ttdjax.errors import InputError
from ttdjax.io.files import (
    Location,
    check_writable,
    read_arrays,
    reading,
    require_suffix,
    require_version,
    write_arrays,
    writing,
)
from ttdjax.studies.engine.tally import Tally

FORMAT_VERSION = 1


class Checkpoint:
    """A file that `monte_carlo` and `sweep` save to as they go, and resume from.

    Args:
        path: An `.npz` file.
        interval: The least seconds between two saves.
    """

    def __init__(self, path: Location, interval: float = 5.0) -> None:
        self._path = Path(path)
        require_suffix(self._path, (".npz",))
        self._interval = interval
        self._saved_at = -float("inf")

    def _load(self, configuration: dict[str, Any]) -> list[Tally]:
        check_writable(self._path, overwrite=True)
        if not self._path.exists():
            return []
        with reading(self._path, "checkpoint") as path:
            arrays = read_arrays(path)
            require_version(arrays.pop("format_version").item(), FORMAT_VERSION)
            saved = json.loads(arrays.pop("configuration").item())
            if differing := [key for key in saved if saved[key] != configuration.get(key)]:
                raise InputError(
                    f"This checkpoint is of another run: it differs in {', '.join(differing)}. "
                    "Repeat that run's settings, choose another place, or delete it."
                )
            tallies: list[Tally] = [{} for _ in range(arrays.pop("n_points").item())]
            for key, values in arrays.items():
                point, _, name = key.partition("/")
                tallies[int(point)][name] = values
            return tallies

    def _save(self, configuration: dict[str, Any], tallies: list[Tally], now: bool) -> None:
        if not now and time.monotonic() - self._saved_at < self._interval:
            return
        arrays = {
            f"{point}/{name}": x for point, tally in enumerate(tallies) for name, x in tally.items()
        }
        record = {
            "format_version": FORMAT_VERSION,
            "configuration": json.dumps(configuration),
            "n_points": len(tallies),
        }
        with writing(self._path, overwrite=True) as draft:
            write_arrays(draft, arrays | record)
        self._saved_at = time.monotonic()
