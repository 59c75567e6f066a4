"""The reader of a Sionna RT `Paths` object of any version, or its arrays. It needs no `sionna`."""

from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tracers import sionna_arrays
from ttdjax.io.tracers.source import Rays, Source, as_carrier, choose, from_matrices, option
from ttdjax.model.channels.traced_arrays import TracedArrays, as_orientations, in_degrees

NAME = "Sionna RT's Paths or their arrays"
OPTIONS = ("transmitter", "time_step", "ports")

_NAMES = {
    "delay": "tau",
    "aod_azimuth": "phi_t",
    "aod_zenith": "theta_t",
    "aoa_azimuth": "phi_r",
    "aoa_zenith": "theta_r",
}
_LAYOUT = "[rx, rx_ant, tx, tx_ant, path]"


def claims(source: Source) -> bool:
    others = (_get(source, x) is not None for x in _NAMES.values())
    return _get(source, "a") is not None and any(others)


def read(source: Source) -> Rays:
    if missing := [name for name in _NAMES.values() if _get(source, name) is None]:
        raise InputError(f"Sionna's {', '.join(missing)} are missing. Save them beside a.")
    notes: list[str] = []
    arrays = {field: np.asarray(_get(source, name), float) for field, name in _NAMES.items()}
    a, is_cir = _coefficients(_get(source, "a"), arrays["delay"])
    a = a[..., choose(source, "time_step", range(a.shape[-1]), notes)]
    n_transmitters = a.shape[2]
    chosen = choose(source, "transmitter", range(n_transmitters), notes)
    fields = {x: _like(a, _NAMES[x], values)[:, :, chosen] for x, values in arrays.items()}
    valid = ~(fields["delay"] < 0)
    if (mask := _get(source, "valid")) is not None:
        valid = valid & _like(a, "valid", np.asarray(mask, bool))[:, :, chosen]
    a = np.where(valid, a[:, :, chosen], 0)
    if not all(np.isfinite(np.where(a != 0, x, 0)).all() for x in (a, *fields.values())):
        raise InputError("A path that exists has a value that is not finite. Trace it again.")

    scene = getattr(source.given, "_scene", None)
    stated = [_get(source, name) for name in ("frequency", "_frequency")]
    stated.append(getattr(scene, "frequency", None))
    carrier = next((as_carrier(x) for x in stated if x is not None), source.carrier)
    # From version 1 on, only `cir()` counts delays from the first path.
    is_cir |= arrays["delay"].ndim in (3, 5) and bool(np.any((fields["delay"] == 0) & (a != 0)))
    if not is_cir and source.content is not None and source.phases is None:
        notes.append(
            f"a is taken for Paths.a. If it is from cir(), give {option('phases', 'with_carrier')}."
        )
    phases = source.phases or ("with_carrier" if is_cir else "without_carrier")
    # Remove the carrier's term to compare antennas: a tiny change of delay rotates it a lot.
    if phases == "with_carrier" and carrier:
        a = a * np.exp(2j * np.pi * np.where(a != 0, carrier * fields["delay"] % 1, 0))
        phases = None
    can_move = phases != "with_carrier"
    link, shown = sionna_arrays.between_centers(a, fields, source.ports, notes, can_move, carrier)
    shown = _with_stated_orientations(source, shown, (chosen, n_transmitters), len(a), notes)
    gains = link.pop("a", None)
    if gains is not None:
        if phases is None:
            gains = gains * np.exp(
                -2j * np.pi * np.where(gains != 0, carrier * link["delay"] % 1, 0)
            )
        link["phase"] = np.angle(gains)
    phases, is_path = phases or "with_carrier", link["rank"] > 0
    return from_matrices(link, is_path, *notes, carrier=carrier, phases=phases, arrays=shown)


def _with_stated_orientations(
    source: Source,
    shown: TracedArrays,
    transmitter: tuple[int, int],
    n_users: int,
    notes: list[str],
) -> TracedArrays:
    """Replace the inferred orientations by any stated ones. `transmitter` is (index, count)."""
    if (stated := _stated(source, "tx_orientation", "transmitters", transmitter[1])) is not None:
        shown = shown._replace(orientation=stated[transmitter[0]])
    if (stated := _stated(source, "rx_orientation", "receivers", n_users)) is not None:
        shown = shown._replace(receive_orientation=stated)
    if shown.orientation is None:
        notes.append(
            "It does not show how the transmitter is turned. If it is, as by look_at, give "
            "--orientation, or save tx_orientation beside a."
        )
    elif shown.orientation.any():
        notes.append(
            f"The transmit array is turned by {in_degrees(shown.orientation)} (yaw, pitch, roll). "
            "So is the array in use, unless it has an orientation or positions of its own."
        )
    if shown.receive_orientation is not None and shown.receive_orientation.any():
        notes.append(
            "Each receive array is turned like the traced one, unless you give "
            f"{option('receive_orientation')}."
        )
    return shown


def _stated(source: Source, name: str, kind: str, count: int) -> np.ndarray | None:
    """Return the orientations saved under `name`, or else those of a scene that the paths hold."""
    angles, devices = _get(source, name), getattr(getattr(source.given, "_scene", None), kind, {})
    if angles is None and len(devices) == count:
        angles = [np.ravel(device.orientation) for device in devices.values()]
    if angles is None:
        return None
    # Mitsuba gives each device's angles as a column.
    angles = np.reshape(angles, (-1, 3)) if np.ndim(angles) == 3 else angles
    return as_orientations(name, angles, count)


def _get(source: Source, name: str) -> Any:
    is_file = source.content is not None
    return source.arrays.get(name) if is_file else getattr(source.given, name, None)


def _coefficients(given: Any, tau: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return `a` with a last axis over time, and whether its shape shows a result of `cir()`."""
    a = np.asarray([np.asarray(x) for x in given] if isinstance(given, tuple | list) else given)
    if a.dtype.kind not in "fciu":
        raise InputError(f"a holds {a.dtype}. It must hold complex numbers, as {_LAYOUT}.")
    is_pair = a.ndim > 5 and len(a) == 2 and not np.iscomplexobj(a)
    a = (a[0] + 1j * a[1] if is_pair else a).astype(complex)
    if tau.ndim in (4, 6) and len(tau) == 1 and a.ndim > 5:  # Version 0.x, with a batch axis.
        return a[0].reshape(*a.shape[1:6], *a.shape[6:] or [1]), False
    if a.ndim == 6:
        return a, True
    if a.ndim > 6:
        raise InputError(f"a has shape {a.shape}. It must be {_LAYOUT}, perhaps with time steps.")
    # MATLAB drops trailing axes of size 1.
    return a.reshape(a.shape + (1,) * (6 - a.ndim)), False


def _like(a: np.ndarray, name: str, values: np.ndarray) -> np.ndarray:
    """Reshape `values` to the axes of `a`. For a synthetic array, the antenna axes have size 1."""
    for shape in (a.shape, (len(a), 1, a.shape[2], 1, a.shape[4])):
        if [n for n in values.shape if n != 1] == [n for n in shape if n != 1]:
            return values.reshape(shape)
    raise InputError(
        f"{name} has shape {values.shape}, which does not fit a's {a.shape}, {_LAYOUT}."
    )
