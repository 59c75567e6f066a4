"""Saving of designs for MATLAB or for the hardware, and loading of saved designs."""

import itertools
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttdjax.checks import Numbers, as_finite
from ttdjax.errors import InputError
from ttdjax.io.arrays import write_arrays
from ttdjax.io.files import Location, reading, require_suffix, write_csv, writing
from ttdjax.io.tables.designs import read_design
from ttdjax.model.hardware.network import network_of
from ttdjax.model.hardware.settings import codes, lost_digits, misfit, out_of_reach
from ttdjax.model.precoder import AnyPrecoder, Precoder, Weights, check_precoder, check_scored
from ttdjax.model.system import System, check_system
from ttdjax.studies.engine.plain_data import describe

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".mat", ".npz")

_HEADERS = {
    "psi": "psi",
    "phases": "phase_rad",
    "delays": "delay_s",
    "phase_codes": "phase_code",
    "delay_codes": "delay_code",
    "device_delays": "device_delay_s",
    "device_codes": "device_code",
}


def design_arrays(system: System, precoder: Precoder) -> dict[str, np.ndarray]:
    """Return phases and delays in float64, with their integer codes where the hardware has them."""
    check_system(system)
    check_precoder(system, precoder)
    if len(precoder.batch_shape) > 2:
        raise InputError(
            f"A file holds designs by target and chain, not {precoder.batch_shape}. Index it."
        )
    if 0 in precoder.batch_shape:
        raise InputError(f"The batch {precoder.batch_shape} is empty. Give at least one design.")
    arrays = {
        "phases": np.asarray(precoder.phases, float),
        "delays": np.asarray(precoder.delays, float),
    }
    network = network_of(system)
    if problem := out_of_reach(system, precoder):
        raise InputError(
            f"It does not fit: {problem}. Fit it first: design(system, target, precoder)."
        )
    reach, named = float(network.reach), codes(system, precoder)
    if system.ttd is None:
        arrays["delays"] = np.clip(arrays["delays"], 0, reach)
    for name, device, own in zip(
        ("phase", "delay"), (system.phase_shifter, system.ttd), named, strict=True
    ):
        if device is not None:
            arrays[f"{name}_codes"] = np.asarray(own, np.int64)
    if system.phase_shifter is not None and (problem := misfit(system, precoder)):
        raise InputError(f"It does not fit: {problem}. Use design(system, target, precoder).")
    if problem := lost_digits(system, precoder):
        raise InputError(problem)
    if system.phase_bits is not None:
        levels = 2**system.phase_bits
        steps = _codes("phases", arrays["phases"], 2 * np.pi / levels) % levels
        arrays |= {"phases": steps * (2 * np.pi / levels), "phase_codes": steps}
    if system.delay_step is not None:
        steps = _codes("delays", arrays["delays"], float(system.delay_step))
        arrays |= {
            "delays": np.minimum(steps * float(system.delay_step), reach),
            "delay_codes": steps,
        }
    if not network.is_parallel:
        arrays["device_delays"] = np.asarray(network.settings(precoder.delays), float)
        if system.delay_step is not None:
            steps = np.round(arrays["device_delays"] / float(system.delay_step)).astype(np.int64)
            arrays |= {"device_delays": steps * float(system.delay_step), "device_codes": steps}
    return arrays


def _codes(name: str, values: np.ndarray, step: float) -> np.ndarray:
    steps = np.round(values / step)
    if not np.allclose(values / step, steps, rtol=1e-6, atol=1e-4):
        raise InputError(
            f"The {name} are off the grid. Round them first: design(system, target, precoder)."
        )
    return steps.astype(np.int64)


def save_design(
    path: Location,
    system: System,
    precoder: AnyPrecoder,
    *,
    overwrite: bool = False,
    psi: Numbers | None = None,
) -> None:
    """Write a design as `.csv` (a row for each antenna), `.mat` or `.npz`.

    Args:
        path: The file to write. Its suffix selects the [format](file-formats.md#designs).
        system: The system that the design was made for.
        precoder: One design or a batch. The first batch axis runs over targets, and a second one
            over RF chains. `Weights` can be saved only as `.mat` or `.npz`.
        overwrite: Whether to replace an existing file.
        psi: The target of each design along the first batch axis, to label a beam table. `None`
            saves no targets.
    """
    suffix = require_suffix(Path(path), SUFFIXES)
    if isinstance(precoder, Weights):
        check_system(system)
        check_scored(system, precoder)
        if suffix == ".csv":
            raise InputError(f"{path} cannot hold Weights. Save them as .npz or .mat.")
        arrays = {"weights": np.asarray(as_finite("values", precoder.values, complex), complex)}
    else:
        arrays = design_arrays(system, precoder)
    if psi is not None:
        if np.shape(psi) != precoder.batch_shape[:1]:
            raise InputError(
                f"psi has shape {np.shape(psi)}. Give one for each of {precoder.batch_shape}."
            )
        arrays["psi"] = np.asarray(psi, float)
    with writing(path, overwrite) as draft:
        if suffix != ".csv":
            record = {"format_version": FORMAT_VERSION, "system": json.dumps(describe(system))}
            write_arrays(draft, arrays | record)
            return
        columns = _columns(arrays)
        write_csv(
            draft, list(columns), itertools.zip_longest(*(x.tolist() for x in columns.values()))
        )


def _columns(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return CSV columns with a row for each antenna. Any device columns also start at the top."""

    def indexed(shape: tuple[int, ...], *last: str) -> dict[str, np.ndarray]:
        names = (*("target", "chain")[: len(shape) - len(last)], *last)
        return dict(zip(names, np.indices(shape).reshape(len(shape), -1), strict=True))

    columns, devices = indexed(arrays["phases"].shape, "ttd", "element"), {}
    for name, values in arrays.items():
        if name.startswith("device"):
            owners = indexed(values.shape, "device")
            devices |= {x if x == "device" else f"device_{x}": index for x, index in owners.items()}
            devices[_HEADERS[name]] = values.ravel()
        else:
            columns[_HEADERS[name]] = np.repeat(
                values.ravel(), arrays["phases"].size // values.size
            )
    return columns | {"format_version": np.full(arrays["phases"].size, FORMAT_VERSION)} | devices


def load_design(path: Location) -> AnyPrecoder:
    """Read a file from `save_design`, or [designs made elsewhere](file-formats.md#designs)."""
    return load_stated(path).precoder


class StatedDesign(NamedTuple):
    """The precoders of a file, with the targets and the system that the file states, if any."""

    precoder: AnyPrecoder
    targets: dict[str, np.ndarray]
    system: dict[str, Any] | None


def load_stated(path: Location) -> StatedDesign:
    """Read designs together with the targets and the system that they were made for."""
    with reading(path, "design") as file:
        arrays, stated, system = read_design(file, FORMAT_VERSION)
        precoder = Weights(*arrays) if len(arrays) == 1 else Precoder(*arrays)
    count = math.prod(precoder.batch_shape)
    # A variable whose size differs from the batch is not a target, despite its name.
    stated = {
        name: x.reshape(precoder.batch_shape) for name, x in stated.items() if x.size == count
    }
    return StatedDesign(precoder, stated, system)
