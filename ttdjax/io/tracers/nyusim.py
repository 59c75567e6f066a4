"""The reader of NYUSIM's `DirPDPInfo`, as text or a matrix.

NYUSIM's phases are random, so their convention does not matter.
"""

import dataclasses

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import squeezed
from ttdjax.io.tables.variables import sheet_of_variables
from ttdjax.io.tracers import path_table
from ttdjax.io.tracers.keys import Key
from ttdjax.io.tracers.source import Rays, Source, sent_dbm

NAME = "NYUSIM's DirPDPInfo"
OPTIONS = path_table.OPTIONS

_NAMES = {"simulationrun": "user", "trseparation": "user", "pathloss": "ignore", "rms": "ignore"}
_MATRIX = (
    *("Simulation Run Number", "T-R Separation Distance", "delay_ns", "power_dbm", "phase_rad"),
    *("aod_deg", "aod_elevation_deg", "aoa_deg", "aoa_elevation_deg", "Path Loss", "RMS"),
)
_USUAL_DBM = 30


def claims(source: Source) -> bool:
    return bool({"DirPDPInfo", "OmniPDPInfo"} & source.arrays.keys()) or source.has_columns(
        "trseparation", "receivedpower"
    )


def read(source: Source) -> Rays:
    sheet = None
    if "DirPDPInfo" in source.arrays:
        matrix = np.asarray(source.arrays["DirPDPInfo"], float)
        if matrix.shape[1:] != (len(_MATRIX),):
            raise InputError(f"DirPDPInfo has shape {matrix.shape}; it must have 11 columns.")
        sheet = sheet_of_variables(dict(zip(_MATRIX, matrix.T, strict=True)))
    elif not source.has_columns("azimuth") and not source.columns:
        raise InputError("NYUSIM's OmniPDPInfo has no angles. Give its DirPDPInfo.")
    # NYUSIM's frequency is in GHz, unless the header says otherwise.
    is_bare = source.sheet is not None and "frequency" in map(squeezed, source.sheet.names)
    names = _NAMES | ({"frequency": "carrier_ghz"} if is_bare else {})
    table, rows, user, notes = path_table.load(source, names, sheet)
    if user is not None:
        # Run numbers repeat in concatenated files, so a user is a block of consecutive rows.
        stretch = np.cumsum(np.diff(user.index, prepend=-1) != 0) - 1
        user = Key(np.arange(stretch[-1] + 1), stretch)
    # A NaN power marks a path below the threshold, whatever else its row holds.
    if "power" in table.columns:
        power = np.nan_to_num(table.columns["power"], nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        table = table._replace(columns=table.columns | {"power": power})
    sent = 10 ** (sent_dbm(source, _USUAL_DBM, notes) / 10 - 3)
    source = dataclasses.replace(source, transmit_power=sent)
    return path_table.rays_of(source, path_table.PathTable(table, rows, user, notes))
