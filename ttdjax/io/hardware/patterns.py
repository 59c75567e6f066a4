"""This module reads a pattern of any format, and chooses its polarisation and its boresight."""

import os
import re
from collections.abc import Sequence

import numpy as np

from ttdjax.errors import InputError, require_choice, warn
from ttdjax.io.files import Location, reading
from ttdjax.io.hardware import solvers
from ttdjax.io.hardware.far_field import FarField
from ttdjax.io.hardware.pattern_tables import read_pattern_table
from ttdjax.io.tables.sheets import content_of
from ttdjax.model.antennas.pattern_table import BORESIGHTS, Table

_POLARIZATIONS = ("theta", "phi", "x", "y", "total")
# An antenna looks along an axis if its power's centre lies this far toward it, and little aside.
_DIRECTED, _ASIDE = 0.2, 0.6


def read_pattern(
    path: Location | Sequence[Location],
    *,
    polarization: str | None = None,
    boresight: str | None = None,
    origin: str | None = None,
) -> Table:
    """Read a pattern in [any of these formats](real-hardware.md#patterns-in-files).

    Whatever it has to assume, it says in a warning.

    Args:
        path: One file; or one for each antenna in order, for embedded patterns.
        polarization: Of a file with two: `"theta"`, `"phi"`, Ludwig's third `"x"` or `"y"` about
            +z, or the magnitude `"total"`. `None` takes the strongest of the first four.
        boresight: As for `patterns.Table`. `None` takes the axis that the antenna looks along.
        origin: As for `patterns.Table`. Embedded patterns need it.
    """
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
            found = _far_field(file.suffix.lower(), content_of(file))
            first = first or found
            if not _has_same_grid(found, first):
                raise InputError(
                    "Its angles or frequencies differ from the first file's. Use one grid."
                )
            boresight = boresight or found.boresight or _boresight(found)
            polarization = polarization or _strongest(found, boresight)
            fields.append(_component(found, polarization))
    assert first is not None and boresight is not None
    field = np.array(fields[0] if is_one else fields)
    if "total" in first.parts and not np.iscomplexobj(field):
        warn(
            "The pattern has no phase, so 0 is taken."
            + " Embedded patterns need theirs." * (not is_one)
        )
    theta, band = first.theta, first.frequencies
    if band is not None and len(band) == 1:
        warn(f"The pattern is known at {band[0] / 1e9:g} GHz alone, and is used across the band.")
        band = None
    field = field[..., 0, :] if theta is None else field
    angles = np.deg2rad(first.phi), None if theta is None else np.deg2rad(theta)
    return Table(
        field[..., 0] if band is None else field, *angles, band, origin or "element", boresight
    )


def _has_same_grid(one: FarField, other: FarField) -> bool:
    pairs = zip(one[1:4], other[1:4], strict=True)
    return all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in pairs)


def _far_field(suffix: str, content: object) -> FarField:
    if isinstance(content, str):
        if suffix == ".ffd":
            return solvers.read_ffd(content)
        if suffix == ".ffs" or "CST Farfield Source" in content[:300]:
            return solvers.read_ffs(content)
        if "RADIATION PATTERNS" in content:
            return solvers.read_nec(content)
        if re.search(r"(?im)^\W*HORIZONTAL\b", content) and re.search(
            r"(?im)^\W*VERTICAL\b", content
        ):
            return solvers.read_planet(content)
    return read_pattern_table(content)  # pyright: ignore[reportArgumentType]


def _power(field: FarField, values: np.ndarray) -> np.ndarray:
    """Return the power in each cell of `[phi, theta]`."""
    area = 1 if field.theta is None else np.sin(np.deg2rad(field.theta))
    return np.sum(abs(values) ** 2, axis=-1) * area


def _boresight(field: FarField) -> str:
    power = _power(field, _component(field, "total"))
    phi, theta = np.deg2rad(np.meshgrid(field.phi, np.asarray(field.theta), indexing="ij"))
    vectors = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    center = (vectors * power).sum(axis=(1, 2)) / max(power.sum(), 1e-300)
    *_, aside, ahead = np.argsort(abs(center))
    if abs(center[ahead]) < _DIRECTED:
        warn("The pattern looks along no axis, so +x is taken for ahead. Else give boresight.")
        return "x"
    if center[ahead] < 0 or abs(center[aside]) > _ASIDE * center[ahead]:
        raise InputError("It looks along none of +x, +y and +z. Say which is ahead with boresight.")
    if (axis := list(BORESIGHTS)[ahead]) != "x":
        warn(f"The pattern looks along +{axis}, which is taken for ahead. Else give boresight.")
    return axis


def _strongest(field: FarField, boresight: str) -> str:
    if "total" in field.parts:
        return "total"
    names = ("x", "y") if boresight == "z" else ("theta", "phi")
    powers = {name: _power(field, _component(field, name)).sum() for name in names}
    name = max(powers, key=powers.__getitem__)
    if (share := powers[name] / max(sum(powers.values()), 1e-300)) < 0.9995:
        warn(f"The pattern's polarization {name!r} is taken, with {share:.1%} of its power.")
    return name


def _component(field: FarField, name: str) -> np.ndarray:
    require_choice("polarization", name, ["total"] if "total" in field.parts else _POLARIZATIONS)
    if name in field.parts:
        return field.parts[name]
    along_theta, along_phi = field.parts["theta"], field.parts["phi"]
    if name == "total":
        return np.hypot(abs(along_theta), abs(along_phi))
    turn = np.deg2rad(field.phi - 90 * (name == "y"))[:, None, None]
    return along_theta * np.cos(turn) - along_phi * np.sin(turn)
