"""The comparison of wirings in `ttdjax size`, each with the delay ranges that a scan needs."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ttdjax._runtime.compiling import Effort, compiled
from ttdjax.methods.closed_forms import Centered
from ttdjax.metrics.gain import array_gain
from ttdjax.metrics.power import power_draw
from ttdjax.model.hardware.network import amplitudes, n_devices
from ttdjax.model.hardware.wiring import Hybrid, Parallel, Serial, TwoLayer
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, divisors
from ttdjax.model.targets.base import as_target
from ttdjax.model.targets.wavefront import ideal_delays

MOST_TTDS = 1024


def wirings_compared(
    system: System, psi_max: float, min_gain: float, n_chains: int, **powers: Any
) -> dict[str, Any]:
    """Compare the wirings on a linear array with continuous settings, at the ends of the scan.

    The ends are the hardest angles. Each wiring gets the ranges that reach the ideal delays. A
    serial wiring scans only one side of broadside, and a hybrid wiring cannot reach those delays.
    """
    count, wiring = system.n_ttd, system.wiring
    ideal = np.asarray(ideal_delays(system, psi_max)).mean(axis=1)
    pitch = float(np.ptp(ideal)) / max(count - 1, 1)
    balanced = min(divisors(count), key=lambda groups: abs(groups - math.sqrt(count)))
    n_groups = wiring.n_groups if isinstance(wiring, TwoLayer) else balanced
    per_group = count // n_groups
    coarse = (count - per_group) * pitch
    needs = {
        "parallel": (Parallel(), (count - 1) * pitch),
        "serial": (Serial(), pitch),
        "hybrid": (Hybrid(), pitch),
        "two_layer": (TwoLayer(n_groups, coarse), (per_group - 1) * pitch),
    }
    rows = {}
    for name, (wiring, t_max) in needs.items():
        wired = system.replace(wiring=wiring, t_max=t_max, phase_bits=None, delay_step=None)
        ends = np.array([1, 1 if name == "serial" else -1]) * psi_max
        precoder, kept = _centered(wired, ends)
        # Without losses the wiring plays no part in a gain, and all four share one program.
        scored = wired.replace(wiring=None) if kept is None else wired
        gain = float(_worst_gain(scored, precoder, ends))
        rows[name] = {
            "n_devices": n_devices(wired),
            "t_max": t_max,
            "both_sides": name != "serial",
            "loss_db": 0.0
            if kept is None
            else -20 * math.log10(max(np.mean(np.asarray(kept), axis=1).min(), 1e-30)),
            "worst_gain": gain,
            "sufficient": gain >= min_gain,
            "power": float(power_draw(wired, n_chains, **powers)),
        }
    rows["two_layer"] |= {"n_groups": n_groups, "group_t_max": coarse}
    return rows


@functools.partial(compiled, effort=Effort.RUNS_ONCE)
def _centered(system: System, psi: Float[ArrayLike, " end"]) -> tuple[Precoder, Array | None]:
    """Return centered designs, which need no more fitting, and their amplitudes after losses."""
    precoder = Centered().design_batch(system, as_target(psi)).precoder
    return precoder, amplitudes(system, precoder.delays)


@functools.partial(compiled, effort=Effort.RUNS_ONCE)
def _worst_gain(
    system: System, precoder: Precoder, psi: Float[ArrayLike, " end"]
) -> Float[Array, ""]:
    return array_gain(system, precoder, psi).min()
