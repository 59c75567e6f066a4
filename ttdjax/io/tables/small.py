"""Tables of absorption and of antenna positions."""

from pathlib import Path

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.files import Location, reading
from ttdjax.io.tables.headers import Field, Schema
from ttdjax.io.tables.sheets import read_table
from ttdjax.model.propagation import AbsorptionTable
from ttdjax.units import UNITS

_ABSORPTION: Schema = {
    "frequency": Field(("frequency", "freq", "f"), UNITS["frequency"]),
    "attenuation": Field(("attenuation", "absorption", "gamma"), {"dbperkm": 1.0, "dbkm": 1.0}),
}
_POSITIONS: Schema = {axis: Field((axis,), UNITS["length"]) for axis in "xyz"}


def read_absorption(path: Location) -> AbsorptionTable:
    """Read the columns `frequency_ghz` (or another unit) and `attenuation_db_per_km`."""
    with reading(path, "absorption table") as file:
        return AbsorptionTable(*_columns(file, _ABSORPTION, "frequency_ghz, attenuation_db_per_km"))


def read_positions(path: Location) -> np.ndarray:
    """Read `[n_antennas, 3]` positions in metres from columns `x_m`, `y_m`, `z_m` (or `_mm`)."""
    with reading(path, "position table") as file:
        return np.stack(_columns(file, _POSITIONS, "x_m, y_m, z_m"), axis=1)


def _columns(path: Path, schema: Schema, example: str) -> list[np.ndarray]:
    table = read_table(path, schema)
    columns = []
    for name in schema:
        header = table.headers.get(name)
        if header is None or header.unit is None:
            raise InputError(f"It has no column {name} with a unit. Use a header like: {example}.")
        table.require(
            name, np.isfinite(table.columns[name]), "cannot stand here. Give a finite number"
        )
        columns.append(table.columns[name] * header.unit)
    return columns
