"""This module saves targets as a table, so that another program can design for the same ones."""

from pathlib import Path
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.arrays import write_arrays
from ttdjax.io.files import Location, require_suffix, write_csv, writing
from ttdjax.model.channels.channel import Channel, MultiUser
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.targets.base import Direction, Point, TargetLike, as_target, batch_shape

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".mat", ".npz")


def save_targets(path: Location, targets: TargetLike, *, overwrite: bool = False) -> None:
    """Write `psi`, directions, points or channels as `.csv`, `.mat` or `.npz`, in their order."""
    suffix = require_suffix(Path(path), SUFFIXES)
    targets, axes = unwrapped(as_target(targets))[0], ("target", "path")
    count = int(np.prod(shape := batch_shape(as_target(targets))))
    if not count:
        raise InputError(f"The batch {shape} is empty. Give at least one target.")
    if isinstance(targets, MultiUser):
        targets, axes = targets.channels, ("target", "user", "path")
    if isinstance(targets, Channel):
        columns = _columns(targets.departure, "aod") | _columns(targets.arrival, "aoa")
        gains = np.asarray(targets.gains)
        columns["delay_s"] = targets.delays
        columns |= {"gain_real": np.real(gains), "gain_imag": np.imag(gains)}
        columns = {
            name: np.asarray(x, float).reshape(count, *gains.shape[1 - len(axes) :])
            for name, x in columns.items()
        }
    else:
        columns = {
            name: np.asarray(x, float).ravel() for name, x in _columns(targets, "aod").items()
        }
    with writing(path, overwrite) as draft:
        if suffix != ".csv":
            return write_arrays(draft, columns | {"format_version": FORMAT_VERSION})
        shape = next(iter(columns.values())).shape
        columns = dict(zip(axes, np.indices(shape), strict=False)) | columns
        columns["format_version"] = np.full(shape, FORMAT_VERSION)
        rows = zip(*(x.ravel().tolist() for x in columns.values()), strict=True)
        write_csv(draft, list(columns), rows)


def _columns(target: Any, end: str) -> dict[str, Any]:
    prefix = "" if end == "aod" else "arrival_"
    if isinstance(target, Direction):
        return {f"{end}_azimuth_rad": target.azimuth, f"{end}_zenith_rad": target.zenith}
    if isinstance(target, Point):
        return {f"{prefix}{axis}_m": target.position[..., i] for i, axis in enumerate("xyz")}
    if not hasattr(target, "dtype"):
        raise InputError(f"A {type(target).__name__} has no table. Save the targets that it holds.")
    return {f"{prefix}psi": target}
