"""This is the signal model: `response = mean over antennas of steering * weights`.

The array and the target give the steering, and the devices and the precoder give the weights. Each
is a `Signal`: a complex number for every antenna and subcarrier. Where that is a pure delay and a
phase, it is kept `Factored`, from which the kernel finds a response far sooner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ttdjax.model.network import amplitudes
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets import AnyTarget, PerSubcarrier, without_data
from ttdjax.model.wavefront import targets_by_subcarrier, wavefront
from ttdjax.numerics import safe
from ttdjax.numerics.turns import phasor, wrapped_product

# Isotropic antennas behind passive devices give no more than this.
HIGHEST_GAIN = 1.0


class Factored(NamedTuple):
    """This stands for `amplitudes exp(2 pi j (turns + (subarray + element) (f - f_c) / f_c))`.

    Attributes:
        turns: The phase at the carrier.
        subarray: The lead in time that a subarray's antennas share, in carrier cycles.
        element: Each antenna's further lead, with one row if all subarrays agree; `None` is 0.
        amplitudes: Of each subarray; `None` is 1.
    """

    turns: Float[Array, "*chain ttd element"]
    subarray: Float[Array, "*chain ttd"]
    element: Float[Array, "*chain #ttd element"] | None = None
    amplitudes: Float[Array, "*chain ttd"] | None = None


Signal = Factored | Complex[Array, "... subcarrier"]


def steering(system: System, target: AnyTarget) -> Signal:
    """Return `exp(2 pi j f tau)`, where `tau` is each antenna's ideal delay toward one target."""
    target = without_data(target)
    if not isinstance(target, PerSubcarrier):
        front = wavefront(system, target)
        return Factored(front.turns, front.subarray, front.element)

    def on_its_subcarrier(own: AnyTarget, index: Int[Array, ""]) -> Array:
        return dense(system, steering(system, own), index[None])[..., 0]

    targets = targets_by_subcarrier(system, target)
    return jax.vmap(on_its_subcarrier, out_axes=-1)(targets, jnp.arange(system.n_subcarriers))


def weights(system: System, precoder: Precoder) -> Factored:
    """Return `exp(j (phases - 2 pi f delays))` of one precoder, times what the losses leave."""
    at_carrier = wrapped_product(system.carrier, precoder.delays)
    turns = precoder.phases / (2 * jnp.pi) - at_carrier[:, None]
    leads = -system.carrier * precoder.delays
    return Factored(turns, leads, amplitudes=amplitudes(system, precoder.delays))


def dense(
    system: System, signal: Signal, subcarriers: slice | Int[Array, " _"] = slice(None)
) -> Complex[Array, "ttd element subcarrier"]:
    """Write a signal out, on all subcarriers or on some."""
    if not isinstance(signal, Factored):
        return signal[..., subcarriers]
    offsets = band_offsets(system)[subcarriers][None, None]
    if signal.element is None:
        shared = phasor(signal.subarray[:, None, None] * offsets)
        values = phasor(signal.turns)[..., None] * shared
    else:
        leads = signal.subarray[:, None] + signal.element
        values = phasor(signal.turns[..., None] + leads[..., None] * offsets)
    kept = signal.amplitudes
    return values if kept is None else safe.scale(values, kept[:, None, None])


def conjugate(signal: Signal) -> Signal:
    """Return the complex conjugate, in the same form."""
    if not isinstance(signal, Factored):
        return signal.conj()
    element = None if signal.element is None else -signal.element
    return Factored(-signal.turns, -signal.subarray, element, signal.amplitudes)


def times(first: Factored, second: Factored) -> Factored:
    """Multiply two factored signals."""

    def either(
        join: Callable[[Array, Array], Array], a: Array | None, b: Array | None
    ) -> Array | None:
        return b if a is None else a if b is None else join(a, b)

    element = either(jnp.add, first.element, second.element)
    kept = either(jnp.multiply, first.amplitudes, second.amplitudes)
    return Factored(first.turns + second.turns, first.subarray + second.subarray, element, kept)


def residual_steering(
    system: System, target: AnyTarget
) -> Complex[Array, "#ttd element subcarrier"]:
    """Return the steering less the wavefront's `turns` and `subarray`, which a design can undo.

    It has one row where that is the same for all subarrays.
    """
    toward, front = steering(system, target), wavefront(system, target)
    if isinstance(toward, Factored):
        return phasor(front.element[..., None] * band_offsets(system)[None, None])
    return toward * dense(system, Factored(-front.turns, -front.subarray))


def delay_phasors(system: System, delays: Float[Array, " n"]) -> Complex[Array, "n subcarrier"]:
    """Return what lossless devices with these delays do to a signal: `exp(-2 pi j f delays)`."""
    turns = -wrapped_product(system.carrier, delays)[:, None]
    return dense(system, Factored(turns, -system.carrier * delays))[:, 0]
