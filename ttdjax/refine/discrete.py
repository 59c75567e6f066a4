"""A coordinate search tries the settings of finite hardware."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ttdjax.methods.rounding import realize
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, Residual, from_residual, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import loops
from ttdjax.objectives.base import Score
from ttdjax.refine.tuning import TUNING

_NEIGHBOURS = (0.0, 1.0, -1.0)


def search(
    system: System,
    front: Wavefront,
    merit: Callable[[Residual], Score],
    start: Residual,
    sweeps: int,
    every_antenna: bool,
) -> Precoder:
    """Move the unrounded design wherever that improves the rounded one.

    A sweep tries offsets common to a chain, which change only the rounding errors; then each TTD's
    neighbouring steps with offsets of its phases; then, on coarse phase shifters or for
    `every_antenna`, each antenna's neighbouring levels.
    """
    level = 0.0 if system.phase_bits is None else 0.5**system.phase_bits
    step = 0.0 if system.delay_step is None else system.delay_step * system.carrier
    phase_offsets = TUNING.rounding_offsets if system.phase_bits else (0.0,)
    stepped = system.delay_step is not None
    one_by_one = every_antenna or (system.phase_bits or 0) <= TUNING.coarse_bits

    def rounded(residual: Residual) -> Precoder:
        seconds = residual.delays / system.carrier
        return realize(system, from_residual(system, front, seconds, residual.turns))

    def value(residual: Residual) -> Score:
        return merit(to_residual(system, front, rounded(residual)))

    def visit(
        current: Residual, size: int, turns: tuple[float, ...], steps: tuple[float, ...]
    ) -> Residual:
        """Give each run of `size` antennas in turn its best move; the first move is to stay."""
        moves = jnp.asarray(np.array(list(itertools.product(turns, steps))), float)
        shape = current.turns.shape
        runs = (jnp.arange(math.prod(shape)) // size).reshape(shape)

        def moved(
            residual: Residual, chosen: Bool[Array, "..."], move: Float[Array, "2"]
        ) -> Residual:
            delays = residual.delays + jnp.where(chosen[..., 0], move[1] * step, 0)
            turns = residual.turns + jnp.where(chosen, move[0] * level, 0)
            return Residual(turns, network_of(system, system.carrier).clip(delays))

        def improve(run: Array, residual: Residual) -> Residual:
            values = jax.vmap(lambda move: value(moved(residual, runs == run, move)))(moves)
            best = jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))
            return moved(residual, runs == run, moves[best])

        return loops.fori_loop(0, math.prod(shape) // size, improve, current)

    def sweep(_: Array, current: Residual) -> Residual:
        shares = TUNING.rounding_offsets if stepped else (0.0,)
        current = visit(current, system.n_antennas, phase_offsets, shares)
        neighbours = _NEIGHBOURS if stepped else (0.0,)
        offsets = phase_offsets if one_by_one or system.antennas_per_ttd > 1 else (0.0,)
        current = visit(current, system.antennas_per_ttd, offsets, neighbours)
        if system.phase_bits is not None and one_by_one:
            current = visit(current, 1, _NEIGHBOURS[: 2**system.phase_bits], (0.0,))
        return current

    return rounded(loops.fori_loop(0, sweeps, sweep, start))
