"""Designs saved by any program, as arrays or as a table with a row for each antenna."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.files import require_version
from ttdjax.io.tables.headers import Field, Header, Schema, match_headers
from ttdjax.io.tables.sheets import content_of, read_table
from ttdjax.io.tables.table import ColumnTable
from ttdjax.io.tables.variables import flattened
from ttdjax.units import UNITS

_AXES = ("target", "chain", "ttd", "element")
_SCHEMA: Schema = {name: Field((f"{name} id?",)) for name in _AXES} | {
    "phase": Field(("phase", "phases"), UNITS["angle"]),
    "delay": Field(("delay", "delays"), UNITS["time"]),
    "format_version": Field(("format version",)),
    "psi": Field(("psi",)),
    "azimuth": Field(("departure azimuth?",), UNITS["angle"]),
    "zenith": Field(("departure zenith",), UNITS["angle"]),
}
_OF_THE_TARGET = ("psi", "azimuth", "zenith")


class DesignFile(NamedTuple):
    """The designs in a file, and the targets and system that they were made for.

    Attributes:
        arrays: Phases in radians and delays in seconds, or else one array of complex weights.
        targets: `psi`, `azimuth` and `zenith`, as far as the file states them. Angles are in
            radians.
        system: The description of the system, or `None` if the file has none.
    """

    arrays: tuple[np.ndarray, ...]
    targets: dict[str, np.ndarray]
    system: dict[str, Any] | None


def read_design(path: Path, newest_version: int) -> DesignFile:
    """Read the designs in a file, with any targets and system that the file states."""
    content, system = content_of(path), None
    if isinstance(content, dict):
        variables = flattened(content)
        headers = {x.field: x for x in match_headers(_SCHEMA, list(variables), {})[0]}
        if "format_version" in headers:
            require_version(np.ravel(variables[headers["format_version"].text])[0], newest_version)
        text = "".join(map(str, np.ravel(variables.get("system", ()))[:1]))
        system = json.loads(text) if text.startswith('{"type": "System"') else None
        if "ttd" not in headers:
            targets = {
                x: np.asarray(variables[headers[x].text], float) * unit
                for x, unit in _stated(headers).items()
            }
            if "weights" in variables and "phase" not in headers:
                return DesignFile((variables["weights"],), targets, system)
            return DesignFile(_from_arrays(variables, headers), targets, system)
    table = read_table(path, _SCHEMA, content)
    if missing := [x for x in ("ttd", "element", "phase", "delay") if x not in table.columns]:
        raise InputError(f"It has no column {missing[0]}. Use ttd, element, phase_rad and delay_s.")
    # The device columns may be longer than the antenna columns, which then end in blank rows.
    blank = np.all(np.isnan(list(table.columns.values())), axis=0)
    table = table._replace(
        columns={name: x[: len(x) - np.argmin(blank[::-1])] for name, x in table.columns.items()}
    )
    for name, column in table.columns.items():
        table.require(name, np.isfinite(column), "cannot stand here. Give a finite number")
    if "format_version" in table.columns:
        require_version(table.columns["format_version"][0], newest_version)
    return _from_table(table)._replace(system=system)


def _stated(headers: dict[str, Header]) -> dict[str, float]:
    """Return the unit of each column that states the targets. Skip angles without a unit."""
    units = {x: 1.0 if x == "psi" else headers[x].unit for x in _OF_THE_TARGET if x in headers}
    return {name: unit for name, unit in units.items() if unit}


def _from_arrays(
    variables: dict[str, Any], headers: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    if not {"phase", "delay"} <= headers.keys():
        raise InputError(
            f"It needs the variables phases and delays, or weights, but has {', '.join(variables)}."
        )
    raw = [np.asarray(variables[headers[name].text]) for name in ("phase", "delay")]
    if any(values.dtype.kind not in "iuf" for values in raw):
        raise InputError(
            "phases and delays must be arrays of real numbers. Save angles, not phasors."
        )
    phases = raw[0] * (headers["phase"].unit or 1.0)
    delays = raw[1] * (headers["delay"].unit or 1.0)
    # MATLAB has no vectors, and drops a last axis of 1.
    if phases.ndim == 2 and delays.size == len(phases):
        delays = delays.ravel()
    elif phases.shape == delays.shape:
        phases = phases[..., None]
    if phases.shape[:-1] != delays.shape:
        raise InputError(
            f"phases {raw[0].shape} and delays {raw[1].shape} do not fit. They must be "
            "[ttd, element] and [ttd], with any axes over targets and chains first."
        )
    if headers["phase"].unit is None and 150 < abs(phases).max(initial=0) <= 360:
        warn(
            f"Phases of up to {abs(phases).max():.0f} are read as radians. Name them phases_deg if "
            "they are degrees, and else phases_rad."
        )
    return phases, delays


def _from_table(table: ColumnTable) -> DesignFile:
    for name, example in (("phase", "phase_rad or phase_deg"), ("delay", "delay_s or delay_ps")):
        if table.headers[name].unit is None:
            raise InputError(f"Column {table.headers[name].text!r} has no unit. Name it {example}.")
    axes = [name for name in _AXES if name in table.columns]
    indices = np.array([table.columns[name] - min(table.columns[name].min(), 1) for name in axes])
    shape, order = tuple(len(np.unique(index)) for index in indices), np.lexsort(indices[::-1])
    is_whole = np.prod(shape, dtype=float) == len(order)
    if not is_whole or not np.array_equal(
        indices[:, order], np.indices(shape).reshape(len(axes), -1)
    ):
        raise InputError(f"It needs one row for each {' and '.join(axes)}, counted from 0 or 1.")
    phases, delays = (
        table.columns[name][order].reshape(shape) * (table.headers[name].unit or 1)
        for name in ("phase", "delay")
    )
    agrees = (delays == delays[..., :1]).ravel()[np.argsort(order)]
    table.require("delay", agrees, "differs from the other rows of its TTD")
    targets = {
        name: table.columns[name][order].reshape(shape)[..., 0, 0] * unit
        for name, unit in _stated(table.headers).items()
    }
    return DesignFile((phases, delays[..., 0]), targets, None)
