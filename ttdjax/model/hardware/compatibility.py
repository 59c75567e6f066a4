"""Checks that real antennas and devices fit their system and each other."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Scalar, require, require_size
from ttdjax.errors import InputError
from ttdjax.model.antennas.pattern_table import Table
from ttdjax.model.hardware.device import Device
from ttdjax.model.hardware.measurements import require_band
from ttdjax.numerics import band

if TYPE_CHECKING:
    from ttdjax.model.system import System

PARTS = ("pattern", "coupling", "phase_shifter", "ttd")
# The fields of a system that each `Device` replaces or cannot be combined with.
_CLASHES = {"phase_shifter": ("phase_bits",), "ttd": ("delay_step", "losses")}


def check_parts(system: "System", is_parallel: bool) -> None:
    """Refuse tables that do not match the system's size or band, and incompatible parts."""
    if all(getattr(system, name) is None for name in PARTS):
        return
    for name, others in _CLASHES.items():
        if not isinstance(device := getattr(system, name), Device | None):
            raise InputError(
                f"{name} = {device!r:.60} must be a ttdjax.Device. Read one with io.read_device."
            )
        for other in others if device is not None else ():
            if getattr(system, other) is not None:
                raise InputError(f"{name} has its own steps and losses. Leave out {other}.")
    if system.ttd is not None and not is_parallel:
        wiring = type(system.wiring).__name__
        raise InputError(f"A ttd with codes must be wired in Parallel, not as {wiring}.")
    table = system.pattern if isinstance(system.pattern, Table) else None
    if system.coupling is not None and table is not None and table.n_antennas:
        raise InputError("Embedded patterns hold the coupling already. Leave out coupling.")
    _check_counts(system, table)
    if table is not None:
        table.warn_if_far_from(system.carrier)
    if not is_traced(system.carrier, system.bandwidth):
        edge = (1 - 1 / system.n_subcarriers) / 2 * np.asarray(system.bandwidth)
        ends = np.append(np.asarray(system.carrier) - edge, np.asarray(system.carrier) + edge)
        for name in PARTS:
            require_band(name, getattr(getattr(system, name), "frequencies", None), ends)


def _check_counts(system: "System", table: Table | None) -> None:
    coupling, shifter, ttd = system.coupling, system.phase_shifter, system.ttd
    counts = {
        "pattern has {} antennas": (table and table.n_antennas, "n_antennas"),
        "coupling has {} ports": (coupling and coupling.scattering.shape[-1], "n_antennas"),
        "phase_shifter has {} devices": (shifter and shifter.n_devices, "n_antennas"),
        "ttd has {} devices": (ttd and ttd.n_devices, "n_ttd"),
    }
    if coupling is not None and coupling.frequencies is None and len(coupling.scattering) > 1:
        counts["coupling has {} matrices"] = len(coupling.scattering), "n_subcarriers"
    for text, (count, field) in counts.items():
        if count is not None and count != getattr(system, field):
            raise InputError(
                f"The {text.format(count)}, but {field} = {getattr(system, field)}. Match them."
            )


def span_of(system: "System", ttd: Device) -> Scalar:
    """Return the range of a TTD's group delays, which serves as `t_max`."""
    require_size("n_subcarriers", system.n_subcarriers)
    offsets = band.as_constant(band.subcarriers(system.n_subcarriers))
    delays = ttd.states(system.carrier, offsets * (system.bandwidth / system.carrier)).delays
    if ttd.frequencies is not None:
        wrong = "s is negative. Measure more frequencies, so that its phase can be unwrapped"
        slack = 0.25 / system.bandwidth + 0.1 * abs(delays).max()
        if not is_traced(slack):
            require("The ttd's group delay", delays, lambda x: x > -float(slack), wrong)
    span = delays.max() - delays.min()
    return span if is_traced(span) else jax.device_get(span).astype(float)[()]


def require_ideal(system: "System", what: str) -> None:
    """Refuse a system with real antennas or devices, which the feature `what` does not support."""
    if names := [name for name in PARTS if getattr(system, name) is not None]:
        raise InputError(
            f"{what} cannot cover a system with a {' or '.join(names)}. Leave that out, or compare "
            "methods on it in a study."
        )
