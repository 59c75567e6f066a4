"""Rounding a refined design to finite hardware, by a coordinate search over its settings."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.methods.rounding import realize
from ttdjax.model.hardware.code_lookup import (
    named_delays,
    shifter_states,
    ttd_states,
    turns_beyond_delays,
)
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, Residual, from_residual, to_residual
from ttdjax.model.system import System, has_codes
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import band, loops
from ttdjax.numerics.trees import pick
from ttdjax.numerics.turns import wrap

# Offsets by these fractions of a step give different patterns of rounding errors.
_OFFSETS = (0.0, 0.2, -0.2, 0.4, -0.4)
# Above this many bits, moving single phase shifters gains too little for the time it takes.
_COARSE_BITS = 3
# A device tries its current code and the nearest ones, this many in total.
_NEAREST_CODES = 5
# If the other device has codes, a continuous phase or delay tries steps of this many cycles.
_CONTINUOUS_PHASE, _CONTINUOUS_DELAY = 1 / 64, 1 / 4

# A function from a design and the index of a run of antennas to the changes to try. The first is 0.
Moves = Callable[[Residual, Array], Float[Array, " move"]]


def rounded(system: System, front: Wavefront, design: Residual) -> Precoder:
    """Return the nearest settings, with phases that compensate each TTD's phase at the carrier."""
    delays = design.delays / system.carrier
    if (states := ttd_states(system)) is None:
        delays = network_of(system).round(delays)
    else:
        delays = named_delays(states, delays).delays
    turns = design.turns - turns_beyond_delays(system, delays)
    return realize(system, from_residual(system, front, delays, turns), "nearest")


def unrounded(system: System, front: Wavefront, precoder: Precoder) -> Residual:
    """Return the design that `rounded` maps to these settings."""
    found = to_residual(system, front, precoder)
    return found._replace(turns=found.turns + turns_beyond_delays(system, precoder.delays))


def coordinate_search(
    system: System,
    front: Wavefront,
    best_of: Callable[[Precoder], Array],
    start: Residual,
    sweeps: int,
    is_constrained: bool,
) -> Precoder:
    """Move the unrounded design wherever that improves the rounded one.

    A sweep tries offsets common to a chain, which change only the rounding errors. It then tries
    each TTD's neighbouring delays, with offsets of its phases. On coarse or measured hardware, and
    under constraints, it also tries each antenna's neighbouring phases.

    Args:
        system: The hardware and the band.
        front: The wavefront relative to which the residual phases are measured.
        best_of: A function that returns the index of the best precoder in a batch.
        start: The design before rounding.
        sweeps: The number of passes.
        is_constrained: Whether the design has constraints to meet.
    """
    shape, bits, step = start.turns.shape, system.phase_bits, system.delay_step
    shifters, ttds = shifter_states(system), ttd_states(system)
    one_by_one = is_constrained or has_codes(system) or (bits or 0) <= _COARSE_BITS
    offsets, stay = band.as_constant(np.array(_OFFSETS)), jnp.zeros(1)
    phase_offsets = offsets * 0.5**bits if bits else stay
    delay_offsets = stay if step is None else offsets * step * system.carrier

    def other_phases(design: Residual, index: Array) -> Float[Array, " move"]:
        if shifters is None:
            return jnp.array([0.0, 1.0, -1.0][: 2 ** (bits or 2)]) * (
                0.5**bits if bits else _CONTINUOUS_PHASE
            )
        own = rounded(system, front, design).phases.ravel()[index] / (2 * jnp.pi)
        return _nearest(wrap(shifters.turns[index % len(shifters.turns)] - own))

    def other_delays(design: Residual, index: Array) -> Float[Array, " move"]:
        if ttds is not None:
            own = design.delays.ravel()[index]
            return _nearest(ttds.delays[index % len(ttds.delays)] * system.carrier - own)
        if step is None and shifters is None:
            return stay
        return jnp.array([0.0, 1.0, -1.0]) * (
            _CONTINUOUS_DELAY if step is None else step * system.carrier
        )

    def visit(design: Residual, size: int, phases: Moves, delays: Moves) -> Residual:
        """Give each run of `size` antennas in turn its best move of phase and delay."""
        runs = (jnp.arange(math.prod(shape)) // size).reshape(shape)

        def improve(run: Array, design: Residual) -> Residual:
            def moved(turns: Float[Array, ""], cycles: Float[Array, ""]) -> Residual:
                delays = design.delays + jnp.where((runs == run)[..., 0], cycles, 0)
                delays = network_of(system, system.carrier).clip(delays) if ttds is None else delays
                return Residual(design.turns + jnp.where(runs == run, turns, 0), delays)

            pairs = jnp.meshgrid(phases(design, run), delays(design, run))
            trials = jax.vmap(moved)(*map(jnp.ravel, pairs))
            return pick(trials, best_of(jax.vmap(lambda x: rounded(system, front, x))(trials)))

        return loops.fori_loop(0, math.prod(shape) // size, improve, design)

    def sweep(_: Array, design: Residual) -> Residual:
        if bits or step is not None:
            design = visit(
                design, system.n_antennas, lambda *_: phase_offsets, lambda *_: delay_offsets
            )
        shared = phase_offsets if one_by_one or system.antennas_per_ttd > 1 else stay
        design = visit(design, system.antennas_per_ttd, lambda *_: shared, other_delays)
        if one_by_one and (bits or has_codes(system)):
            design = visit(design, 1, other_phases, lambda *_: stay)
        return design

    return rounded(system, front, loops.fori_loop(0, sweeps, sweep, start))


def _nearest(changes: Float[Array, " code"]) -> Float[Array, " move"]:
    return changes[jax.lax.top_k(-abs(changes), min(_NEAREST_CODES, len(changes)))[1]]
