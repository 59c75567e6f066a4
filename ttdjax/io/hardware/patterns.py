"""Antenna patterns from files of any known format."""

import os
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ttdjax.checks import as_finite, require
from ttdjax.errors import InputError, require_choice, warn
from ttdjax.io.files import Location, reading
from ttdjax.io.hardware import solvers
from ttdjax.io.hardware.far_field import FarField
from ttdjax.io.hardware.pattern_axes import choose_boresight, component, strongest_polarization
from ttdjax.io.hardware.pattern_tables import read_pattern_table
from ttdjax.io.tables.sheets import Content, content_of
from ttdjax.model.antennas.pattern_table import BORESIGHTS, Table
from ttdjax.subclassing import replaced

# No antenna radiates more than it is given, but a sum over a coarse grid can exceed 1.
_LEAST_EFFICIENCY, _MOST_EFFICIENCY = 0.03, 1.5


def read_pattern(
    path: Location | Sequence[Location],
    *,
    polarization: str | None = None,
    boresight: str | None = None,
    origin: str | None = None,
    columns: Mapping[str, str] | None = None,
    power: float | None = None,
) -> Table:
    """Read an antenna pattern from a solver's export, a data sheet or a measured table.

    [Patterns in files](real-hardware.md#patterns-in-files) lists the supported formats. A warning
    reports each assumption that the reader has to make.

    Args:
        path: One file for a pattern that all antennas share. For embedded patterns, which give each
            antenna its own pattern within the array, a list of files in antenna order.
        polarization: The component to take from a file with two polarisations: `"theta"`, `"phi"`,
            `"x"` or `"y"` (Ludwig's third definition, about +z), the circular `"rhcp"` or `"lhcp"`,
            or the magnitude `"total"`. `None` takes the strongest component.
        boresight: The axis of the file that becomes the array's +x: `"x"`, `"y"`, `"z"` or
            `"z_row_y"`, as for `patterns.Table`. `None` takes the axis that the antenna faces.
        origin: The phase reference of embedded patterns: each `"element"`, the `"first"` antenna or
            the array's `"center"`, as for `patterns.Table`. It is required for a list of files.
        columns: The meaning of a table's columns, such as `{"pan": "azimuth_deg"}`. A key is a
            header or a column number from 1, such as `"2"`. The value `"ignore"` leaves a column
            out. `None` recognises every column by its header.
        power: The incident power in watts, for a file that gives its fields in volts, as an HFSS
            `.ffd` does. `None` takes 1 W. An HFSS terminal design is driven with 1 V, or 0.01 W.
    """
    if boresight is not None:
        require_choice("boresight", boresight, BORESIGHTS)
    if power is not None:
        watts = as_finite("power", power)
        require("power", watts, lambda x: (x > 0) & (x.ndim == 0), "must be one number above 0 W")
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns = {columns!r} must be like {{'pan': 'azimuth_deg'}}.")
    columns = {str(theirs): str(ours) for theirs, ours in (columns or {}).items()}
    is_one = isinstance(path, str | os.PathLike)
    if not (paths := [path] if is_one else list(path)):
        raise InputError("The list of a pattern's files is empty. Give at least one.")
    if origin is None and not is_one:
        raise InputError(
            "Say what embedded patterns' phases refer to: origin= element, first or center."
        )
    fields, first = [], None
    for own in paths:
        with reading(own, "pattern") as file:
            found = _at_power(_far_field(file.suffix.lower(), content_of(file), columns), power)
            if first is None:
                first, boresight = found, choose_boresight(found, file, boresight)
                _question_scale(found, power)
            if not _has_same_grid(found, first):
                raise InputError(
                    "Its angles or frequencies differ from the first file's. Use one grid."
                )
            assert boresight is not None
            polarization = polarization or strongest_polarization(found, boresight)
            fields.append(component(found, polarization, boresight))
    assert first is not None and boresight is not None
    field = np.array(fields[0] if is_one else fields)
    if "total" in first.parts and not np.iscomplexobj(field):
        warn(
            "The pattern has no phase, so 0 is taken."
            + " Embedded patterns need theirs." * (not is_one)
        )
    theta, band, rated = first.theta, first.frequencies, first.rated_band
    if band is not None and len(band) == 1:
        warn(f"The pattern is known at {band[0] / 1e9:g} GHz alone, and is used across the band.")
        band, rated = None, (float(band[0]), float(band[0]))
    field = field[..., 0, :] if theta is None else field
    angles = np.deg2rad(first.phi), None if theta is None else np.deg2rad(theta)
    table = Table(
        field[..., 0] if band is None else field, *angles, band, origin or "element", boresight
    )
    return replaced(table, _rated_band=rated)


def _has_same_grid(one: FarField, other: FarField) -> bool:
    pairs = zip(one[1:4], other[1:4], strict=True)
    return all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in pairs)


def _far_field(suffix: str, content: Content, columns: Mapping[str, str]) -> FarField:
    if not isinstance(content, str) or (reader := _solver_of(suffix, content)) is None:
        return read_pattern_table(content, columns)
    if columns:
        raise InputError("Its format fixes what its columns mean. Leave out columns.")
    return reader(content)


def _solver_of(suffix: str, text: str) -> Callable[[str], FarField] | None:
    if suffix == ".ffd":
        return solvers.read_ffd
    if suffix == ".ffs" or "CST Farfield Source" in text[:300]:
        return solvers.read_ffs
    if suffix == ".ffe" or "##File Type" in text[:300]:
        return solvers.read_ffe
    if "RADIATION PATTERNS" in text:
        return solvers.read_nec
    has_cuts = all(re.search(rf"(?im)^\W*{cut}\b", text) for cut in ("HORIZONTAL", "VERTICAL"))
    return solvers.read_planet if has_cuts else None


def _at_power(field: FarField, power: float | None) -> FarField:
    if power is None:
        return field
    if not field.is_volts:
        raise InputError("It gives gains, or states its own power. Leave out power.")
    return field._replace(parts={name: x / float(power) ** 0.5 for name, x in field.parts.items()})


def _question_scale(field: FarField, power: float | None) -> None:
    """Warn if the mean gain over the sphere, which is the efficiency, is implausible."""
    mend = (
        "Give the incident power (power=, --pattern-power): an HFSS terminal design's is 0.01 W."
        if field.is_volts
        else "Check that its values are gains in dBi, and not relative levels."
    )
    efficiency, share = _efficiency(field)
    is_known = share > 0.45  # The hemisphere above a ground plane is enough.
    if efficiency > _MOST_EFFICIENCY or (is_known and efficiency < _LEAST_EFFICIENCY):
        warn(f"The pattern radiates {efficiency:.3g} times the power that it is given. {mend}")
    elif field.is_volts and power is None and not is_known:
        warn(f"The pattern's volts are taken to be at 1 m and for 1 W. {mend}")


def _efficiency(field: FarField) -> tuple[float, float]:
    """Return the highest efficiency over the band, and the share of the sphere that is known."""
    if field.theta is None or field.is_from_cuts:
        return 0, 0

    phi, theta = (np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]] for x in (field.phi, field.theta))
    widths = np.diff(phi)
    if 0 < (gap := 360 - widths.sum()) <= 1.01 * widths.max():
        widths[[0, -1]] += gap / 2
    shares = np.outer(widths / 360, -np.diff(np.cos(np.deg2rad(theta))) / 2)
    gains = abs(component(field, "total")) ** 2
    return np.tensordot(shares, gains).max(), shares.sum()
