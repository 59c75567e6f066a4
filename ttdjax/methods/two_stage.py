"""The two-stage robust design of Wang, Mu and Liu (2023), a baseline for the near field."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.tracing import pure
from ttdjax.checks import count_field
from ttdjax.methods.iterates import iterates_of
from ttdjax.methods.method import Iterative
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, matched
from ttdjax.model.signal import delay_phasors, residual_steering
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics import loops, safe
from ttdjax.numerics.turns import phasor, wrapped_product

_N_DELAYS, _SETTLED = 1001, 1e-4


class TwoStage(Iterative):
    """The two-stage design of Wang, Mu and Liu (2023), which maximises the mean gain of one beam.

    The method starts from the delay of each subarray's centre. Each iteration updates all phases,
    and then one delay after another. Each delay is the best of 1001 values in its range, with the
    delay's phase at the carrier included. On wirings other than parallel, we fit each iteration's
    delays by least squares.

    Attributes:
        iterations: The maximum number of iterations. The method stops earlier once the relative
            change of the gain is below 1e-4.
    """

    iterations: int = count_field("iterations", 40)

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self._run(False, system, as_target(target))

    def iterates(self, system: System, target: TargetLike) -> Precoder:
        """Return the start and each iteration's design. After convergence, the design repeats."""
        return iterates_of(eqx.Partial(self._run, True), system, target, whole_link=False)

    def _run(self, keep_all: bool, system: System, target: AnyTarget) -> Precoder:
        fixed = jax.lax.stop_gradient((system, target))
        (turns, delays), reach = (
            _search(*fixed, self.iterations, keep_all),
            network_of(system).reach,
        )
        delays = safe.divide(delays, jax.lax.stop_gradient(reach)) * reach
        return matched(system, target, delays, 2 * jnp.pi * turns)


@eqx.filter_jit
def _search(
    system: System, target: AnyTarget, iterations: int, keep_all: bool
) -> tuple[Array, Array]:
    """Return the residual phases at the carrier, in turns, and the delays."""
    network, front = network_of(system), wavefront(system, target)
    grid = jnp.linspace(0, 1, _N_DELAYS) * network.reach
    candidates = delay_phasors(system, grid)
    ahead = phasor(jnp.outer(front.subarray, band_offsets(system)))
    terms = residual_steering(system, target) * ahead[:, None] / system.n_antennas

    def improved(state: tuple) -> tuple:
        count, weights, delays, gain, _ = state
        delayed = delay_phasors(system, delays)
        response = ((weights[..., None] * terms).sum(axis=1) * delayed).sum(axis=0)
        aligned = delayed * safe.unit(response).conj()[None]
        weights = safe.unit((terms * aligned[:, None]).sum(-1)).conj()
        subarrays = (weights[..., None] * terms).sum(axis=1)

        def best(response: Array, own: tuple[Array, Array]) -> tuple[Array, Float[Array, ""]]:
            subarray, others = own[0], response - own[0] * own[1]
            # |others + subarray c|^2, in real numbers and without forming the sum.
            cross = 2 * subarray * others.conj()
            level = (safe.power(others) + safe.power(subarray))[None]
            powers = level + cross.real[None] * candidates.real - cross.imag[None] * candidates.imag
            index = jnp.argmax(jnp.sqrt(abs(powers)).sum(axis=1))
            return others + subarray * candidates[index], grid[index]

        response = (subarrays * delayed).sum(axis=0)
        response, chosen = loops.scan(best, response, (subarrays, delayed))
        delays = network.fit(chosen)
        weights = weights * phasor(_turns(system, delays) - _turns(system, chosen))
        return count + 1, weights, delays, jnp.sqrt(safe.power(response)).mean(), gain

    def goes_on(state: tuple) -> Array:
        return (state[0] < iterations) & (abs(state[3] - state[4]) >= _SETTLED * state[3])

    def result(state: tuple) -> tuple[Array, Array]:
        _, weights, delays, *_ = state
        return safe.angle_in_turns(weights) - _turns(system, delays), delays

    centers = front.subarray - safe.smallest(front.subarray)
    weights = jnp.broadcast_to(phasor(centers)[:, None], front.turns.shape)
    start = (0, weights, network.fit(centers / system.carrier), jnp.zeros(()), jnp.ones(()))
    return loops.iterate(iterations, improved, start, result, keep_all, goes_on)


def _turns(system: System, delays: Float[Array, " ttd"]) -> Float[Array, "ttd 1"]:
    return wrapped_product(system.carrier, delays)[:, None]
