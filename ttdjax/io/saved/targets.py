"""Saving targets as a table, so that another program can design for the same ones."""

from pathlib import Path

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.arrays import write_arrays
from ttdjax.io.files import Location, require_suffix, write_csv, writing
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.targets.base import TargetLike, as_object, as_target

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".mat", ".npz")


def save_targets(path: Location, targets: TargetLike, *, overwrite: bool = False) -> None:
    """Write targets in their order as [`.csv`, `.mat` or `.npz`](file-formats.md#targets).

    Args:
        path: The file to write. Its suffix selects the format.
        targets: Values of `psi`, directions, points or channels. Batch axes are flattened.
        overwrite: Whether to replace an existing file.
    """
    suffix = require_suffix(Path(path), SUFFIXES)
    batch = as_object(unwrapped(as_target(targets))[0])
    if not (count := int(np.prod(shape := batch.batch_shape))):
        raise InputError(f"The batch {shape} is empty. Give at least one target.")
    axes = ("target", *batch.table_axes)
    columns = {
        name: np.asarray(x, float).reshape(count, *x.shape[len(shape) :])
        for name, x in batch.columns().items()
    }
    with writing(path, overwrite) as draft:
        if suffix != ".csv":
            return write_arrays(draft, columns | {"format_version": FORMAT_VERSION})
        shape = next(iter(columns.values())).shape
        columns = dict(zip(axes, np.indices(shape), strict=False)) | columns
        columns["format_version"] = np.full(shape, FORMAT_VERSION)
        rows = zip(*(x.ravel().tolist() for x in columns.values()), strict=True)
        write_csv(draft, list(columns), rows)
