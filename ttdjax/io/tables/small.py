"""Readers of absorption tables and of antenna positions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ttdjax.errors import InputError, require_choice, warn
from ttdjax.io.files import Location, reading
from ttdjax.io.tables.headers import Field, Schema, match_headers, recognize, squeezed
from ttdjax.io.tables.sheets import content_of, read_table, sheet_of
from ttdjax.io.tables.table import ColumnTable
from ttdjax.model.antennas.pattern_table import BORESIGHTS
from ttdjax.model.channels.propagation import AbsorptionTable
from ttdjax.units import UNITS, unit_factor

_ABSORPTION: Schema = {
    "frequency": Field(("frequency", "freq", "f"), UNITS["frequency"]),
    "attenuation": Field(("attenuation", "absorption", "gamma"), {"dbperkm": 1.0, "dbkm": 1.0}),
}
# For each frame: the headers of x, y and z, and whether a missing unit means metres.
_FRAMES = (
    ([(f"{axis} position? pos?",) for axis in "xyz"], False),
    ([("e", "east", "easting"), ("n", "north", "northing"), ("u", "up", "height")], True),
    ([(f"etrs {axis}", f"itrf {axis}", f"ecef {axis}") for axis in "xyz"], True),
)


def read_absorption(path: Location) -> AbsorptionTable:
    """Read a table of attenuation against frequency.

    Args:
        path: A table with the columns `frequency_ghz` and `attenuation_db_per_km`. The frequency
            column may state another unit.
    """
    with reading(path, "absorption table") as file:
        table = read_table(file, _ABSORPTION)
        return AbsorptionTable(
            *_columns(table, _ABSORPTION, "frequency_ghz, attenuation_db_per_km")
        )


def read_positions(
    path: Location, *, unit: str | None = None, boresight: str | None = None
) -> np.ndarray:
    """Read antenna positions from a table, as a float64 array `[n_antennas, 3]` in metres.

    The table has the columns `x_m`, `y_m` and `z_m`. East, north and up coordinates, Earth-centred
    coordinates and HFSS's list of elements are also accepted.

    Args:
        path: A table in a text, Excel, `.mat` or `.npz` file.
        unit: A unit such as `"mm"`, for columns whose header states none. With `None`, `x`, `y` and
            `z` need a unit in the header, and the other forms default to metres.
        boresight: The `boresight` of a solver's pattern, if the positions are in the frame of that
            pattern. The positions are then rotated into the array's frame, as the pattern is.
            `None` leaves them unrotated.
    """
    if boresight is not None:
        require_choice("boresight", boresight, BORESIGHTS)
    if unit is not None and unit_factor(UNITS["length"], unit) is None:
        require_choice("unit", unit, UNITS["length"])
    with reading(path, "position table") as file:
        content, frames = content_of(file), [_schema(names) for names, _ in _FRAMES]
        sheet = sheet_of(content, lambda name: any(recognize(x, name) for x in frames))
        names = sheet.names if sheet else []
        counts = [len({x.field for name in names if (x := recognize(own, name))}) for own in frames]
        chosen = counts.index(max(counts))
        is_metres = _FRAMES[chosen][1] or "sourcename" in map(squeezed, names)
        assumed = unit_factor(UNITS["length"], unit or "m") if unit or is_metres else None
        example = "x_m, y_m, z_m; or give --position-unit (unit= in Python)"
        known = match_headers(frames[chosen], names, {})[0]
        table = (
            ColumnTable.of(sheet, frames[chosen], known)
            if sheet
            else read_table(file, frames[0], content)
        )
        positions = np.stack(_columns(table, frames[chosen], example, assumed), axis=1)
    extents = np.ptp(positions, axis=0)
    if boresight is None and extents[0] > 1e-3 * extents.max() and is_element_list(path):
        warn(
            "The positions stay in HFSS's frame, where they spread along x, the array's boresight. "
            "Turn them with the export's patterns: boresight=pattern.boresight, or --pattern."
        )
    return positions if boresight in (None, "x") else positions @ BORESIGHTS[boresight]


def is_element_list(path: Location) -> bool:
    """Tell whether a file is the list of elements that HFSS exports with their patterns."""
    try:
        with Path(path).open("rb") as file:
            return "sourcename" in squeezed(file.read(400).decode("ascii", "ignore"))
    except OSError:
        return False


def _schema(names: Sequence[tuple[str, ...]]) -> Schema:
    return {axis: Field(own, UNITS["length"]) for axis, own in zip("xyz", names, strict=True)}


def _columns(
    table: ColumnTable, schema: Schema, example: str, assumed: float | None = None
) -> list[np.ndarray]:
    columns = []
    for name in schema:
        header = table.headers.get(name)
        if header is None or (unit := header.unit or assumed) is None:
            raise InputError(f"It has no column {name} with a unit. Use a header like: {example}.")
        table.require(
            name, np.isfinite(table.columns[name]), "cannot stand here. Give a finite number"
        )
        columns.append(table.columns[name] * unit)
    return columns
