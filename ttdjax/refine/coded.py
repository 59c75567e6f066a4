"""On devices with codes, a search tries settings on their true response, and climbs nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax.methods.rounding import is_finite, realize
from ttdjax.model.hardware.code_lookup import shifter_states, ttd_states
from ttdjax.model.hardware.network import network_of, vmap_chains
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, on_band
from ttdjax.model.targets.base import AnyTarget, beams_of, is_link
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics import loops
from ttdjax.numerics.trees import held, join, pick, stack
from ttdjax.numerics.turns import wrap, wrapped_product
from ttdjax.refine import code_lags
from ttdjax.refine.merit import Scales, is_usable, worst
from ttdjax.refine.problem import Plan, Problem
from ttdjax.refine.tuning import TUNING


def search(
    plan: Plan, system: System, target: AnyTarget, given: tuple[Precoder, ...]
) -> tuple[Precoder, Array, Array, Array]:
    """Return the best design, its value and violation, and whether it is finite.

    The first of `given` is the best for ideal devices. Derivatives hold the codes fixed.
    """
    found = _best(*held((plan, system, target, given)))
    # A continuous phase follows the wavefront and the TTD, as it does at an optimum.
    follows = _own_turns(system, found.delays)[..., None] + wavefronts(system, target).turns
    phases = found.phases - 2 * jnp.pi * (follows - jax.lax.stop_gradient(follows))
    precoder = realize(system, Precoder(phases, found.delays), "nearest")
    verdict = plan.judge(system, precoder, target)
    violation = worst(tuple(-margin for margin in verdict.margins))
    return precoder, verdict.value, violation, is_finite(precoder).all() & is_usable(verdict)


def _best(plan: Plan, system: System, target: AnyTarget, given: tuple[Precoder, ...]) -> Precoder:
    problem = Problem(plan, system, target, wavefronts(system, target))
    designs, sampled = stack([realize(system, own) for own in given]), on_band(system)
    lags, first = code_lags.search, pick(designs, 0)
    found = (
        vmap_chains(lags, sampled, beams_of(target), first)
        if is_link(target)
        else lags(sampled, target, first)
    )
    designs = join(stack([found]), designs)
    verdicts = problem.judge(designs)
    scales = Scales.of(verdicts)

    def best_of(trials: Precoder) -> Precoder:
        return pick(trials, scales.best(jax.vmap(lambda x: plan.judge(system, x, target))(trials)))

    def sweep(_: Array, current: Precoder) -> Precoder:
        current = _visit(best_of, current, _delay_moves(sampled), current.delays.size)
        return _visit(best_of, current, _phase_moves(sampled), current.phases.size)

    return loops.fori_loop(0, plan.search_sweeps, sweep, pick(designs, scales.best(verdicts)))


# This returns the other settings to try for one device, given its index.
Moves = Callable[[Precoder, Array], Precoder]


def _visit(
    best_of: Callable[[Precoder], Precoder], start: Precoder, moves: Moves, count: int
) -> Precoder:
    step = lambda index, current: best_of(join(stack([current]), moves(current, index)))  # noqa: E731
    return loops.fori_loop(0, count, step, start)


def _phase_moves(system: System) -> Moves:
    """An antenna tries the codes nearest in phase, its neighbouring levels, or small turns."""
    states = shifter_states(system)

    def moves(current: Precoder, index: Array) -> Precoder:
        turns = current.phases.ravel()[index] / (2 * jnp.pi)
        if states is not None:
            own = states.turns[index % len(states.turns)]
            options = _nearest(own, abs(wrap(own - turns)))
        else:
            level = 0.5 ** (system.phase_bits or TUNING.continuous_bits)
            options = turns + level * jnp.array([-1.0, 1.0])
        is_own = jnp.arange(current.phases.size).reshape(current.phases.shape) == index
        return jax.vmap(
            lambda x: Precoder(
                jnp.where(is_own, 2 * jnp.pi * (x % 1), current.phases), current.delays
            )
        )(options)

    return moves


def _delay_moves(system: System) -> Moves:
    """A TTD tries its neighbouring delays, with its phase shifters making up for each."""
    states = ttd_states(system)

    def moves(current: Precoder, index: Array) -> Precoder:
        delay = current.delays.ravel()[index]
        if states is not None:
            own = states.delays[index % len(states.delays)]
            options = _nearest(own, abs(own - delay))
        else:
            step = 0.25 / system.carrier if system.delay_step is None else system.delay_step
            options = delay + step * jnp.array([-2.0, -1.0, 1.0, 2.0])
        is_own = jnp.arange(current.delays.size).reshape(current.delays.shape) == index

        def moved(option: Float[Array, ""]) -> Precoder:
            delays = jnp.where(is_own, option, current.delays)
            delays = network_of(system).round(delays) if states is None else delays
            lost = _own_turns(system, current.delays) - _own_turns(system, delays)
            return realize(system, Precoder(current.phases + 2 * np.pi * lost[..., None], delays))

        return jax.vmap(moved)(options)

    return moves


def _nearest(values: Float[Array, " code"], distances: Float[Array, " code"]) -> Float[Array, " _"]:
    return values[jax.lax.top_k(-distances, min(TUNING.neighbours + 1, len(values)))[1]]


def _own_turns(system: System, delays: Float[Array, "*chain ttd"]) -> Float[Array, "*chain ttd"]:
    """Return the phase that each TTD gives the carrier."""
    if (states := ttd_states(system)) is None:
        return -wrapped_product(system.carrier, delays)
    return states.turns_of(states.nearest_in_delay(delays))
