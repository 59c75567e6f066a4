"""The output of Sionna RT and DeepMIMO, read without either package."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.files import read_arrays, reading
from ttdjax.io.tables.text import read_text
from ttdjax.model.paths import Paths, collect_paths
from ttdjax.numerics.checks import require

_SIONNA_NAMES = {
    "delay": "tau",
    "aod_azimuth": "phi_t",
    "aod_zenith": "theta_t",
    "aoa_azimuth": "phi_r",
    "aoa_zenith": "theta_r",
}
_DEEPMIMO_ANGLES = {
    "phase": "phase",
    "aod_azimuth": "aod_az",
    "aod_zenith": "aod_el",
    "aoa_azimuth": "aoa_az",
    "aoa_zenith": "aoa_el",
}
_DEEPMIMO_POWER = re.compile(r"power_(t\d+_tx\d+)_r\d+\.(?:npz|mat)")


def from_sionna(source: Any, transmitter: int | None, carrier: float | None) -> Paths:
    """From a `Paths` object, or a mapping of its arrays. `carrier` serves where it has none."""

    def get(name: str) -> Any:
        return source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)

    if missing := [name for name in ("a", *_SIONNA_NAMES.values()) if get(name) is None]:
        raise InputError(f"These are not Sionna RT paths: {', '.join(missing)} are missing.")
    a = np.asarray(
        [np.asarray(part) for part in get("a")] if isinstance(get("a"), tuple) else get("a")
    )
    a = a[0] + 1j * a[1] if a.ndim == 6 and len(a) == 2 else a
    if a.ndim != 5:
        raise InputError(f"a has shape {a.shape}; it must be [rx, rx_ant, tx, tx_ant, path].")
    index = _choose(transmitter, a.shape[2])

    def first_antennas(name: str, values: Any) -> np.ndarray:
        values = np.asarray(values)
        if values.shape not in (a.shape, a.shape[::2]):
            raise InputError(f"{name} has shape {values.shape}, which does not fit a's {a.shape}.")
        return values[:, 0, index, 0] if values.ndim == 5 else values[:, index]

    fields = {
        field: first_antennas(name, get(name)).astype(float)
        for field, name in _SIONNA_NAMES.items()
    }
    gains = first_antennas("a", a).astype(complex)
    fields |= {"amplitude": abs(gains), "phase": np.angle(gains)}
    real = ~(fields["delay"] < 0) & (gains != 0)
    if get("valid") is not None:
        real &= first_antennas("valid", get("valid")).astype(bool)

    frequency = get("frequency") if get("frequency") is not None else get("_frequency")
    carrier = carrier if frequency is None else _as_carrier(frequency)
    doubt = None
    if carrier is None:
        doubt = "they lack the carrier's term, and there is no frequency. Give the carrier"
    elif a.shape[1] * a.shape[3] > 1 and np.ndim(get("tau")) == 3:
        doubt = "they include a synthetic array's. For rates, trace with one antenna at each end"
    return _collect(fields, real, carrier, add_carrier_term=True, doubt=doubt)


def from_deepmimo(folder: Path, transmitter: int | None) -> Paths:
    """From a DeepMIMO v4 scenario: all receiver sets of one transmitter, one after the other."""
    if not (folder / "params.json").is_file():
        raise InputError("It has no params.json. Name the folder of one DeepMIMO v4 scenario.")
    with reading(folder / "params.json", "JSON") as parameters:
        tracing = json.loads(read_text(parameters))["rt_params"]
        carrier = _as_carrier(tracing["frequency"])
    # By stem, so that a set saved in both formats counts once.
    matches = {
        path.stem: match
        for path in sorted(folder.iterdir())
        if (match := _DEEPMIMO_POWER.fullmatch(path.name))
    }
    transmitters = sorted({match[1] for match in matches.values()})
    chosen = transmitters[_choose(transmitter, len(transmitters))]
    endings = [match[0].removeprefix("power") for match in matches.values() if match[1] == chosen]

    def matrix(key: str) -> np.ndarray:
        parts = [_deepmimo_matrix(folder / f"{key}{ending}", key) for ending in endings]
        width = max(part.shape[1] for part in parts)
        return np.concatenate(
            [np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=np.nan) for x in parts]
        )

    fields = {field: np.deg2rad(matrix(key)) for field, key in _DEEPMIMO_ANGLES.items()}
    fields |= {"delay": matrix("delay"), "amplitude": 10 ** (matrix("power") / 20)}
    if len(shapes := {values.shape for values in fields.values()}) > 1:
        raise InputError(
            f"Its matrices differ in shape: {sorted(shapes)}. Convert the scenario again."
        )
    tracer = str(tracing.get("raytracer_name"))
    from_sionna_rt = "sionna" in tracer.lower()
    known = from_sionna_rt or "insite" in tracer.lower()
    doubt = None if known else f"it is unknown whether those of {tracer!r} have the carrier's term"
    real = fields["amplitude"] > 0
    return _collect(fields, real, carrier, from_sionna_rt, doubt)


def _deepmimo_matrix(path: Path, key: str) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"{path.name} is missing. Download or convert the scenario again.")
    values = np.asarray(read_arrays(path)[key], float)
    if values.ndim != 2:
        raise InputError(f"{path.name} has shape {values.shape}; it must be [user, path].")
    return values


def _collect(
    fields: dict[str, np.ndarray],
    real: np.ndarray,
    carrier: float | None,
    add_carrier_term: bool,
    doubt: str | None,
) -> Paths:
    for name, values in fields.items():
        require(
            name,
            values,
            lambda x: ~real | np.isfinite(x),
            "is not finite, though that [user, path] exists",
        )
    fields = {name: values[real] for name, values in fields.items()}
    if doubt:
        del fields["phase"]
    elif add_carrier_term and carrier:
        # In float64: one float32 step of a delay of 1 us is 0.2 rad at 300 GHz.
        fields["phase"] = fields["phase"] - 2 * np.pi * (carrier * fields["delay"] % 1)
    notes = (f"Phases are not used: {doubt}.",) if doubt else ()
    return collect_paths(np.arange(len(real)), np.nonzero(real)[0], fields, carrier, notes)


def _choose(transmitter: int | None, count: int) -> int:
    if not count:
        raise InputError("It holds the paths of no transmitter.")
    if transmitter is None and count == 1:
        return 0
    if transmitter is None or not 0 <= transmitter < count:
        raise InputError(
            f"It holds {count} transmitter(s). Choose one from 0 to {count - 1} with --transmitter "
            "(transmitter= in Python)."
        )
    return transmitter


def _as_carrier(value: Any) -> float:
    """The frequency that was meant: float32 turns 140 GHz into 140000002048 Hz."""
    frequency = float(np.asarray(value).item())
    single = np.float32(frequency)
    return float(str(single)) if float(single) == frequency else frequency
