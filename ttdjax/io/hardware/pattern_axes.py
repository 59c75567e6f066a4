"""The choice of a far field's boresight and polarisation."""

from pathlib import Path

import numpy as np

from ttdjax.errors import InputError, require_choice, warn
from ttdjax.io.hardware.far_field import FarField
from ttdjax.io.tables.small import is_element_list, read_positions
from ttdjax.io.tables.text import read_text

_CIRCULAR = {"rhcp": 1j, "lhcp": -1j}
_POLARIZATIONS = ("theta", "phi", "x", "y", *_CIRCULAR, "total")
# An antenna faces an axis if the mean direction of its power has at least the component _DIRECTED
# along that axis, and at most _ASIDE times as much along another axis.
_DIRECTED, _ASIDE = 0.2, 0.6
# A slanted linear field has half its power in each polarisation, and must not count as circular.
_CLEARLY_STRONGER = 1.2


def choose_boresight(field: FarField, file: Path, given: str | None) -> str:
    """Return the `given` boresight, or else the axis that the antenna faces."""
    if given == "z" and _is_in_row_along_y(file):
        warn(
            "The export's row lies along the pattern's y, which boresight 'z' makes the array's z. "
            "Give "
            "read_positions the same boresight, or keep the row along y with 'z_row_y'."
        )
    if given is not None:
        return given
    if field.boresight is not None:
        if _looks_up(field):
            warn("The pattern looks upward, but +x is taken for ahead. Else give boresight.")
        return field.boresight
    axis = _axis_of_cut(field) if field.theta is None else _axis_of_sphere(field)
    is_row = axis == "z" and _is_in_row_along_y(file)
    if axis != "x":
        where = " (azimuth 90 degrees)" * (axis == "y")
        row = " The export's row of elements stays along y." * is_row
        warn(
            f"The pattern looks along +{axis}{where}, which is taken for ahead.{row} Else give "
            "boresight."
        )
    return "z_row_y" if is_row else axis


def _axis_of_cut(field: FarField) -> str:
    """Return the axis that a cut faces. A turntable from 0 to 180 degrees faces 90, which is y."""
    x, y, _ = _center(field)
    return "y" if field.phi[0] >= 0 and 150 <= field.phi[-1] <= 181 and y > abs(x) else "x"


def _axis_of_sphere(field: FarField) -> str:
    center = _center(field)
    *_, aside, ahead = np.argsort(abs(center))
    if abs(center[ahead]) < _DIRECTED:
        warn("The pattern looks along no axis, so +x is taken for ahead. Else give boresight.")
        return "x"
    if center[ahead] < 0 or abs(center[aside]) > _ASIDE * center[ahead]:
        raise InputError("It looks along none of +x, +y and +z. Say which is ahead with boresight.")
    return "xyz"[ahead]


def _looks_up(field: FarField) -> bool:
    x, y, z = _center(field)
    return z >= _DIRECTED and np.hypot(x, y) <= _ASIDE * z


def _center(field: FarField) -> np.ndarray:
    """Return the mean direction of the power."""
    total = component(field, "total")
    power, zeniths = _power(field, total), np.array([90]) if field.theta is None else field.theta
    phi, theta = np.deg2rad(np.meshgrid(field.phi, zeniths, indexing="ij"))
    vectors = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    center = (vectors * power).sum(axis=(1, 2)) / max(power.sum(), 1e-300)
    # A ground plane tilts the mean direction upward, even if the antenna sends nothing straight up.
    gains = (abs(total) ** 2).sum(axis=-1).max(axis=0)
    is_weak_above = gains[zeniths <= 5].max(initial=0) < gains.max() / 10
    if center[2] > 0 and is_weak_above and zeniths[gains.argmax()] > 45:
        center[2] = 0
    return center


def _is_in_row_along_y(file: Path) -> bool:
    """Tell whether HFSS's list of elements beside the file puts them all in one row along y."""
    if file.suffix.lower() != ".ffd":
        return False
    for other in sorted(file.parent.glob("*.[tT][xX][tT]")):
        if is_element_list(other) and {file.stem, file.name} & set(read_text(other).split()):
            x, y, z = np.ptp(read_positions(other, boresight="x"), axis=0)
            return bool(max(x, z) < 1e-3 * y)
    return False


def strongest_polarization(field: FarField, boresight: str) -> str:
    """Return the polarisation that holds the most power."""
    if "total" in field.parts:
        return "total"
    is_about_z = boresight.startswith("z") or _looks_up(field)
    names = (*(("x", "y") if is_about_z else ("theta", "phi")), *_CIRCULAR)
    powers = {name: _power(field, component(field, name)).sum() for name in (*names, "total")}
    name = max(names, key=lambda x: powers[x] / (_CLEARLY_STRONGER if x in _CIRCULAR else 1))
    if (share := powers[name] / max(powers["total"], 1e-300)) < 0.9995 or name in _CIRCULAR:
        warn(f"The pattern's polarization {name!r} is taken, with {share:.1%} of its power.")
    return name


def component(field: FarField, name: str, boresight: str = "x") -> np.ndarray:
    """Return one polarisation, as `[phi, theta, frequency]`."""
    require_choice("polarization", name, ["total"] if "total" in field.parts else _POLARIZATIONS)
    if name in field.parts:
        return field.parts[name]
    along_theta, along_phi = field.parts["theta"], field.parts["phi"]
    if name == "total":
        return np.hypot(abs(along_theta), abs(along_phi))
    turn = np.deg2rad(field.phi - 90 * (name == "y"))[:, None, None]
    if name not in _CIRCULAR:
        return along_theta * np.cos(turn) - along_phi * np.sin(turn)
    # Theta and phi rotate about the pole, which would wind the phase around a boresight there.
    unwound = np.exp(_CIRCULAR[name] * turn) if boresight.startswith("z") else 1
    return (along_theta + _CIRCULAR[name] * along_phi) * unwound / 2**0.5


def _power(field: FarField, values: np.ndarray) -> np.ndarray:
    """Return the power in each cell of `[phi, theta]`."""
    area = 1 if field.theta is None else np.sin(np.deg2rad(field.theta))
    return np.sum(abs(values) ** 2, axis=-1) * area
