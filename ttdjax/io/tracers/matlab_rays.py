"""The reader of MATLAB's `comm.Ray` objects, written as a table or saved as structs."""

import numpy as np

from ttdjax.io.tables.variables import flattened, sheet_of_variables
from ttdjax.io.tracers import path_table
from ttdjax.io.tracers.source import Rays, Source

NAME = "a table of MATLAB's comm.Ray"
OPTIONS = path_table.OPTIONS

_NAMES = {
    "propagationdelay": "delay_s",
    "pathloss": "path_loss_db",
    "pathlosssource": "ignore",
    "phaseshift": "phase_rad",
    "angleofdeparture1": "aod_azimuth_deg",
    "angleofdeparture2": "aod_elevation_deg",
    "angleofarrival1": "aoa_azimuth_deg",
    "angleofarrival2": "aoa_elevation_deg",
    "frequency": "carrier_hz",
    "receiverlocation": "user",
    "transmitterlocation": "transmitter",
}
_VECTORS = {
    "AngleOfDeparture": 2,
    "AngleOfArrival": 2,
    "ReceiverLocation": 3,
    "TransmitterLocation": 3,
}


def claims(source: Source) -> bool:
    return source.has_columns("angleofdeparture1") or "AngleOfDeparture" in flattened(source.arrays)


def read(source: Source) -> Rays:
    variables = flattened(source.arrays)
    for name in variables.keys() & _VECTORS.keys():  # Split as `writetable` would.
        columns = np.reshape(variables.pop(name), (-1, _VECTORS[name])).T
        variables |= {f"{name}_{number}": x for number, x in enumerate(columns, 1)}
    sheet = sheet_of_variables(variables) if variables else None
    rays = path_table.rays_of(source, path_table.load(source, _NAMES, sheet, is_one_link=True))
    return rays._replace(phases=None, doubt="the sign of MATLAB's PhaseShift is not confirmed")
