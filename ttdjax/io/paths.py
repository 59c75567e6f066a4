"""The reader of ray-traced paths, which recognises the format and checks the values."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ttdjax.checks import as_count, as_finite, require
from ttdjax.errors import InputError, require_choice
from ttdjax.io.files import Location, explaining, reading
from ttdjax.io.tables.headers import HOW_TO_MAP
from ttdjax.io.tables.variables import channel_matrix_in, flattened
from ttdjax.io.tracers import (
    cdl,
    deepmimo,
    deepmimo_v3,
    insite,
    matlab_rays,
    nist_qd,
    nyusim,
    path_table,
    sionna,
)
from ttdjax.io.tracers.source import Rays, Source, Tracer, as_carrier, option
from ttdjax.model.channels.traced_arrays import with_receivers
from ttdjax.model.channels.traced_paths import Paths, check_carrier, collect_paths

EXAMPLE_PATHS = Path(__file__).parent.parent / "data" / "paths.csv"
"""The file of an example path table: a street canyon traced at 140 GHz with Sionna RT."""

# The first reader whose `claims` returns True reads the source, so the order matters.
_TRACERS: tuple[Tracer, ...] = (
    *(deepmimo, deepmimo_v3, sionna, nist_qd, insite),
    *(nyusim, matlab_rays, cdl, path_table),
)
_PHASES = ("with_carrier", "without_carrier", "conjugate", "random")
_LIMITS = {"amplitude": (0, 1e30), "delay": (0, 0.1), "zenith": (-1e-4, np.pi + 1e-4)}


def read_paths(
    source: Location | object,
    *,
    carrier: float | None = None,
    transmitter: int | None = None,
    angle_unit: str | None = None,
    delay_unit: str | None = None,
    power_unit: str | None = None,
    vertical: str | None = None,
    columns: Mapping[str, str] | None = None,
    time_step: int | None = None,
    ports: Sequence[int] | None = None,
    phases: str | None = None,
    transmit_power: float | None = None,
    delay_spread: float | None = None,
    cluster_spreads: Sequence[float] | None = None,
    seed: int = 0,
    azimuth: str | None = None,
    one_user: bool = False,
    receive_orientation: ArrayLike | Sequence[float] | None = None,
) -> Paths:
    """Read propagation paths from a table or from the output of a ray tracer.

    The format is recognised from the content. If the source does not state something that is
    needed, such as a unit, the reader does not guess: an error or an entry in `Paths.notes` names
    the argument to give. [File formats](file-formats.md#paths) lists the supported sources.

    Args:
        source: A file, a folder, Sionna's `Paths`, DeepMIMO's `Dataset`, or a dict of arrays.
        carrier: The carrier frequency in Hz, for a source that states none. If a table has several
            carriers, it selects one. `None` uses the source's own carrier.
        transmitter: The transmitter to read: its number in the source, or its index from 0 if the
            source does not number them. `None` is an error if there are several.
        angle_unit: `"deg"` or `"rad"`, for angle columns whose header states no unit.
        delay_unit: A unit such as `"ns"` or `"s"`, for a delay column whose header states none.
        power_unit: `"dB"`, `"dBW"` or `"dBm"`, for power columns whose header states no unit.
        vertical: `"zenith"` or `"elevation"`: the meaning of an ambiguous column such as `aod_el`.
        columns: The meaning of a table's columns, such as `{"Winkel": "aod_azimuth_deg"}`. A key is
            a header or a column number from 1. A value is a column name of ttdjax with its unit, or
            `"ignore"`. `None` recognises every column by its header.
        time_step: The time step to read, if the source has several. `None` takes the first.
        ports: The pair `(receive port, transmit port)` to read, if the source has several: Sionna's
            ports, NIST Q-D's arrays or DeepMIMO v3's polarisations. With `None`, the reader
            chooses.
        phases: The phase convention of the source. `"with_carrier"` means that the phases include
            the term `-2 pi f_c delay`, `"without_carrier"` that they lack it, and `"conjugate"`
            that they include it with the opposite sign. `"random"` draws new phases. `None` uses
            the format's convention if it is known, and otherwise leaves the phases out with a note.
        transmit_power: The transmit power in W, for a source that gives only received powers.
            `None` assumes 1 W, or 0 dBm for Wireless InSite.
        delay_spread: The delay spread in seconds, which scales the normalised delays of a 3GPP
            clustered delay line (CDL) table. With `None`, such a table gives paths without delays.
        cluster_spreads: The four angular spreads within a CDL cluster, in radians: AOD, AOA, ZOD
            and ZOA. `None` takes the spreads from the file, or else those of CDL-A.
        seed: The seed of the random rays that are drawn for a CDL table.
        azimuth: `"compass"` if a table's azimuths are bearings, which run clockwise from north
            (+y). With `None`, they run counterclockwise from +x.
        one_user: Whether all rows of a table without a user column are the paths of one user.
            Otherwise each row is a user.
        receive_orientation: The yaw, pitch and roll of the receive array in radians: three angles
            for all users, or a row of three for each user of the source. `None` takes the
            orientation that the source shows, or else leaves the array unrotated.

    Examples:
        >>> import ttdjax as tj
        >>> tj.io.read_paths(tj.io.EXAMPLE_PATHS).strongest().batch_shape
        (23,)
    """
    given = Source(
        given=source,
        carrier=_positive("carrier", carrier),
        transmitter=None if transmitter is None else as_count("transmitter", transmitter, least=0),
        time_step=None if time_step is None else as_count("time_step", time_step, least=0),
        ports=None if ports is None else _as_ports(ports),
        phases=phases,
        transmit_power=_positive("transmit_power", transmit_power),
        delay_spread=_positive("delay_spread", delay_spread),
        columns=None if columns is None else as_columns(columns),
        angle_unit=angle_unit,
        delay_unit=delay_unit,
        power_unit=power_unit,
        vertical=vertical,
        azimuth=azimuth,
        one_user=bool(one_user),
        cluster_spreads=None if cluster_spreads is None else _as_spreads(cluster_spreads),
        seed=as_count("seed", seed, least=0),
    )
    require_choice("phases", phases or _PHASES[0], _PHASES)
    require_choice("vertical", vertical or "zenith", ("zenith", "elevation"))
    require_choice("azimuth", azimuth or "compass", ("compass",))
    name = f"This {type(source).__name__}"
    named = (
        reading(given.path, "paths") if given.path else explaining(name, "paths", "Load it whole")
    )
    # A damaged number may overflow. Values that are not finite get their own error later.
    with named, np.errstate(all="ignore"):
        rays = _tracer_of(given).read(given)
        if receive_orientation is not None:
            rays = rays._replace(
                arrays=with_receivers(rays.arrays, receive_orientation, len(rays.labels))
            )
        paths = _finished(given, rays)
    if carrier is not None:
        check_carrier(paths, carrier)
    return paths


def _tracer_of(source: Source) -> Tracer:
    tracer = next((tracer for tracer in _TRACERS if tracer.claims(source)), None)
    if tracer is None and isinstance(source.content, str) and not source.text.strip():
        raise InputError("No header and no path: it is empty. Save it again.")
    if tracer is None:
        raise InputError(
            channel_matrix_in(flattened(source.arrays))
            or "No header or content in it is of a known kind. These are read: "
            f"{'; '.join(tracer.NAME for tracer in reversed(_TRACERS))}. For a table with other "
            f"names, or none, give {HOW_TO_MAP.format('name or number', 'aod_azimuth_deg')}; for "
            "MATLAB's table type, save its table2struct."
        )
    heeded = ("given", "carrier", "phases", "seed", *tracer.OPTIONS)
    for field in dataclasses.fields(source):
        if field.name not in heeded and _is_given(getattr(source, field.name)):
            raise InputError(f"{field.name} does not apply to {tracer.NAME}. Leave it out.")
    return tracer


def _is_given(option: object) -> bool:
    return isinstance(option, np.ndarray) or bool(option)


def _finished(source: Source, rays: Rays) -> Paths:
    """Check the values, and bring the phases to our convention."""
    for name, values in rays.fields.items():
        low, high = _LIMITS.get(name.rpartition("_")[2], (-1e30, 1e30))
        if len(wrong := np.flatnonzero(~((values >= low) & (values <= high)))):
            raise InputError(
                f"A path of user {rays.labels[rays.user[wrong[0]]]} has the {name} "
                f"{values[wrong[0]]:.6g} (in SI), which cannot be. Check the source's conventions."
            )
    fields, notes = dict(rays.fields), rays.notes
    carrier = rays.carrier or (source.carrier and as_carrier(source.carrier))
    phases, doubt = source.phases or rays.phases, None
    if rays.phases == "drawn":
        pass
    elif phases == "random":
        fields["phase"] = np.random.default_rng(0).uniform(-np.pi, np.pi, len(rays.user))
    elif "phase" not in fields:
        pass
    elif phases is None:
        doubt = f"{rays.doubt}. Give {option('phases')}: one of {', '.join(_PHASES)}"
    elif phases == "conjugate":
        fields["phase"] = -fields["phase"]
    elif phases == "without_carrier" and carrier and "delay" in fields:
        # In float64: one float32 step of a delay of 1 us is 0.2 rad at 300 GHz.
        fields["phase"] = fields["phase"] - 2 * np.pi * (carrier * fields["delay"] % 1)
    elif phases == "without_carrier":
        doubt = f"they lack the carrier's term, and there is no frequency. Give {option('carrier')}"
    if doubt:
        del fields["phase"]
        notes += (f"Phases are not used: {doubt}.",)
    return collect_paths(rays.labels, rays.user, fields, carrier, notes, rays.arrays)


def _positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    require(name, as_finite(name, value), lambda x: x > 0, "must be positive, and in SI")
    return float(value)


def _as_spreads(value: Sequence[float]) -> np.ndarray:
    spreads = np.asarray(as_finite("cluster_spreads", value), float)
    if spreads.shape != (4,):
        raise InputError(f"cluster_spreads = {value!r} must be four angles: AOD, AOA, ZOD and ZOA.")
    require(
        "cluster_spreads", spreads, lambda x: (x >= 0) & (x < 1.5), "must be from 0 to 1.5 radians"
    )
    return spreads


def _as_ports(ports: Any) -> tuple[int, int]:
    if np.shape(ports) != (2,):
        raise InputError(
            f"ports = {ports!r} must be two numbers: the receiver's, the transmitter's."
        )
    return as_count("ports", ports[0], least=0), as_count("ports", ports[1], least=0)


def as_columns(columns: Any) -> dict[str, str]:
    """Return a reader's argument `columns` as strings. An empty meaning becomes `"ignore"`."""
    if not isinstance(columns, Mapping):
        raise InputError(f"columns = {columns!r} must be a dict like {{'their name': 'aod_deg'}}.")
    return {str(theirs): str(ours or "ignore") for theirs, ours in columns.items()}
