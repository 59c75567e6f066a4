"""The hardware that the sizing rules require, and what a given device achieves (`ttdjax size`)."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ttdjax import bounds, sizing
from ttdjax._runtime.compiling import Effort, compiled
from ttdjax.methods.closed_forms import Centered, ClosedForm
from ttdjax.methods.design import design
from ttdjax.metrics.gain import array_gain
from ttdjax.metrics.power import power_draw
from ttdjax.model.hardware.network import network_of
from ttdjax.model.hardware.wiring import TwoLayer
from ttdjax.model.system import System
from ttdjax.numerics.trees import stack
from ttdjax.studies.engine.plain_data import describe
from ttdjax.studies.wirings import MOST_TTDS, wirings_compared

_SCAN_POINTS = 401
_METHODS = {"closed_form": ClosedForm(), "centered": Centered()}


def hardware_budget(
    system: System, psi_max: float, min_gain: float, backoff: float, n_chains: int, **powers: Any
) -> dict[str, Any]:
    """Find the TTDs needed, by Theorem 2 and exactly, and test the system's TTDs over the scan."""
    max_antennas = sizing.max_antennas(system, psi_max, backoff=backoff)
    scan = np.linspace(-1, 1, _SCAN_POINTS) * psi_max * backoff

    def needs(n_ttd: int, is_own: bool = False) -> dict[str, Any]:
        sized = system if is_own else system.replace(n_ttd=n_ttd, wiring=None)
        return {
            "n_ttd": n_ttd,
            "min_t_max": float(sizing.min_t_max(sized, scan[-1])),
            "unclipped_gain": float(_least_unclipped(sized, scan)),
            "power": float(power_draw(sized, n_chains, **powers)),
        }

    # Measured rather than taken from the rules, so that clipping and rounding count.
    reached = dict(zip(_METHODS, _worst_gains(system, scan).tolist(), strict=True))
    device = needs(system.n_ttd, is_own=True) | {
        "t_max": float(system.t_max),
        "max_antennas": float(max_antennas),
        "max_backoff": float(sizing.max_backoff(system, psi_max)),
        "worst_gain": reached,
        "sufficient": max(reached.values()) >= min_gain,
    }
    # A bound on the mean gain also bounds the worst subcarrier. Both ends of the scan are tested
    # unless the wiring is parallel, because other wirings need not be symmetric.
    ends = scan[-1:] if network_of(system).is_parallel else scan[[0, -1]]
    bound = None if device["sufficient"] else float(bounds.mean_gain(system, ends).min())
    device |= {"upper_bound": bound, "impossible": bound is not None and bound < min_gain}
    fewest = sizing.min_ttds(system, scan[-1], min_gain, exact=True)
    fits = isinstance(system.wiring, TwoLayer) and not fewest % system.wiring.n_groups
    enough = system.replace(n_ttd=fewest, wiring=system.wiring if fits else None)
    compared = {}
    if fewest <= MOST_TTDS:
        compared = wirings_compared(enough, scan[-1], min_gain, n_chains, **powers)
    return {
        "exact": needs(fewest),
        "wirings": compared,
        "theorem_2": needs(sizing.min_ttds(system, scan[-1], min_gain)),
        "device": device,
        "psi_max": psi_max,
        "min_gain": min_gain,
        "backoff": backoff,
        "n_chains": n_chains,
        "system": describe(system),
    }


# Compiling takes far longer than these run, so each is one small program.
@functools.partial(compiled, effort=Effort.RUNS_ONCE)
def _worst_gains(system: System, scan: Float[ArrayLike, " psi"]) -> Float[Array, " method"]:
    precoders = stack([design(system, scan, method) for method in _METHODS.values()])
    return array_gain(system, precoders, scan).min(axis=(1, 2))


@functools.partial(compiled, effort=Effort.RUNS_ONCE)
def _least_unclipped(system: System, scan: Float[ArrayLike, " psi"]) -> Float[Array, ""]:
    return sizing.unclipped_gain(system, scan).min()
