"""One reader for ray-traced paths in any format."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from ttdjax.errors import InputError
from ttdjax.io.files import read_arrays, reading
from ttdjax.io.tracers.path_table import read_path_table
from ttdjax.io.tracers.sionna import from_deepmimo, from_sionna
from ttdjax.model.paths import Paths, check_carrier

EXAMPLE_PATHS = Path(__file__).parent.parent / "data" / "paths.csv"
"""A street canyon traced at 140 GHz with Sionna RT, as a path table."""


def read_paths(
    source: Any,
    *,
    carrier: float | None = None,
    transmitter: int | None = None,
    angle_unit: str | None = None,
    delay_unit: str | None = None,
    power_unit: str | None = None,
    vertical: str | None = None,
) -> Paths:
    """Read a path table (text or `.mat`), Sionna RT paths (live or `.npz`) or a DeepMIMO folder.

    Units are never guessed: a table gives them in its header, or they are given here.

    Args:
        source: A file, a folder, a Sionna `Paths` object, or a dict of its arrays.
        carrier: In Hz, for a source that has none. It must not conflict with one that has.
        transmitter: Its index, where the source has several.
        angle_unit: `"deg"` or `"rad"`.
        delay_unit: Such as `"ns"` or `"s"`.
        power_unit: `"dB"`, `"dBW"` or `"dBm"`.
        vertical: `"zenith"` or `"elevation"`, for a column such as `aod_el` that could be either.

    Examples:
        >>> import ttdjax as tj
        >>> tj.io.read_paths(tj.io.EXAMPLE_PATHS).strongest().batch_shape
        (23,)
    """
    units = {"angle_unit": angle_unit, "delay_unit": delay_unit, "power_unit": power_unit}
    is_file = isinstance(source, str | os.PathLike)
    is_table = is_file and not Path(source).is_dir() and Path(source).suffix.lower() != ".npz"
    if not is_table and (vertical or any(units.values())):
        raise InputError("Sionna RT and DeepMIMO fix their own units. Leave out the unit options.")
    if is_table and transmitter:
        raise InputError("A path table holds one transmitter. Leave out the transmitter option.")

    if not is_file:
        paths = from_sionna(source, transmitter, carrier)
    else:
        with reading(source, "paths") as path:
            if is_table:
                paths = read_path_table(path, units, vertical)
            elif path.is_dir():
                paths = from_deepmimo(path, transmitter)
            else:
                paths = from_sionna(read_arrays(path), transmitter, carrier)
    if carrier is None:
        return paths
    check_carrier(paths, carrier)
    return dataclasses.replace(paths, carrier=paths.carrier or float(carrier))
