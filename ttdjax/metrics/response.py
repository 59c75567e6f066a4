"""The array response behind every gain and rate, from dense arrays or the fast kernel."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax.metrics import kernels
from ttdjax.model.precoder import Precoder, Residual
from ttdjax.model.signal import Factored, Signal, dense, residual_steering, steering, times, weights
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics import band, safe


def response(system: System, toward: Signal, sent: Signal) -> Complex[Array, " subcarrier"]:
    """Return the mean over the antennas of the steering times the weights: the paper's `v^H f`."""
    if isinstance(sent, Factored):  # These are shortcuts to the last line.
        if isinstance(toward, Factored):
            return kernels.response(system, times(toward, sent))
        if sent.element is None:
            return kernels.through_table(system, toward, kernels.at_carrier(sent), sent.subarray)
    return (dense(system, toward) * dense(system, sent)).mean(axis=(0, 1))


def gain(system: System, toward: Signal, sent: Signal) -> Float[Array, " subcarrier"]:
    """Return the magnitude of `response`. The fast kernel skips the phase."""
    if isinstance(toward, Factored) and isinstance(sent, Factored):
        return kernels.gain(system, times(toward, sent))
    return safe.sqrt(safe.power(response(system, toward, sent)))


def gain_on_nodes(
    system: System, target: AnyTarget, n_nodes: int
) -> tuple[Callable[[Residual], Float[Array, " node"]], Float[Array, " node"]]:
    """Return a function from a design to its gain on Gauss quadrature nodes, and the weights.

    Terms that do not depend on the design are computed once. If the steering is not `Factored` or
    has a spectrum, every subcarrier is a node. The devices must be ideal.
    """
    front, toward = wavefront(system, target), steering(system, target)
    is_limited = isinstance(toward, Factored) and toward.spectrum is None
    nodes, shares = band.quadrature(
        system.n_subcarriers, n_nodes if is_limited else system.n_subcarriers
    )
    if isinstance(toward, Factored):
        on_grid = kernels.gain_on_grid(system, front.element, nodes)
        level = 1 if toward.spectrum is None else safe.sqrt(safe.power(toward.spectrum))
        pattern = Factored(0 * front.turns, 0 * front.subarray, None, toward.amplitudes)

        def gain_of(sent: Factored) -> Float[Array, " node"]:
            return on_grid(sent if toward.amplitudes is None else times(pattern, sent)) * level
    else:
        gain_of = partial(gain, system, residual_steering(system, target))

    def gains(at: Residual) -> Float[Array, " node"]:
        sent = weights(system, Precoder(jnp.zeros_like(at.turns), at.delays / system.carrier))
        assert isinstance(sent, Factored)
        return gain_of(sent._replace(turns=at.turns, subarray=front.subarray - at.delays))

    return gains, band.as_constant(shares)
