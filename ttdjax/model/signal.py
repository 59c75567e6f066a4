"""The signal model: `response = mean over antennas of steering * weights`.

The array and the target determine the steering. The devices and the precoder determine the weights.
Both are a `Signal`: a complex number for every antenna and subcarrier. A signal that is only a pure
delay and a phase is stored as `Factored`, from which the kernel computes a response much faster. A
user can also supply either array directly, as a `Steering` or as `Weights`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ttdjax.model.antennas.fields import coupled, fields
from ttdjax.model.by_antenna import by_subarray
from ttdjax.model.hardware.code_lookup import named_phases, shifter_states, ttd_states
from ttdjax.model.hardware.network import amplitudes
from ttdjax.model.precoder import AnyPrecoder, Weights, as_designed
from ttdjax.model.system import System, band_offsets, has_codes
from ttdjax.model.targets.base import AnyTarget, Place, as_object
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics import safe
from ttdjax.numerics.turns import phasor, wrapped_product


class Factored(NamedTuple):
    """A signal of the form `amplitudes exp(2 pi j (turns + (subarray + element) (f - f_c) / f_c))`.

    Attributes:
        turns: The phase at the carrier, in turns.
        subarray: The time advance that the antennas of a subarray share, in carrier cycles.
        element: The additional time advance of each antenna. It has one row if all subarrays agree.
            `None` means 0.
        amplitudes: The amplitude of each subarray or of each antenna. `None` means 1.
        spectrum: An additional factor on each subcarrier, shared by all antennas. `None` means 1.
    """

    turns: Float[Array, "*chain ttd element"]
    subarray: Float[Array, "*chain ttd"]
    element: Float[Array, "*chain #ttd element"] | None = None
    amplitudes: Float[Array, "*chain ttd _"] | None = None
    spectrum: Complex[Array, "*chain subcarrier"] | None = None


Signal = Factored | Complex[Array, "... subcarrier"]


def steering(system: System, target: AnyTarget) -> Signal:
    """Return each antenna's field times `exp(2 pi j f tau)`, where `tau` is its ideal delay.

    With coupling, the steering of a port combines the steerings of all elements that it excites.
    """
    alone = (target := as_object(target)).steering(system, partial(_toward_place, system))
    is_coupled = system.coupling is not None and target.has_direction
    return coupled(system, dense(system, alone)) if is_coupled else alone


def _toward_place(system: System, target: Place, subcarriers: slice | Int[Array, " _"]) -> Signal:
    front, is_whole = target.wavefront(system), isinstance(subcarriers, slice)
    plain = Factored(front.turns, front.subarray, front.element)
    if system.pattern is None:
        return plain if is_whole else dense(system, plain, subcarriers)
    field = fields(system, target, system.frequencies[subcarriers])
    if is_whole and field.shape[-1] == 1 and not jnp.iscomplexobj(field):
        return plain._replace(
            amplitudes=jnp.broadcast_to(field[..., 0], (system.n_ttd, field.shape[1]))
        )
    if is_whole and field.shape[:2] == (1, 1):
        return plain._replace(
            spectrum=jnp.broadcast_to(field[0, 0].astype(complex), system.n_subcarriers)
        )
    return dense(system, plain, subcarriers) * field.astype(complex)


def weights(system: System, precoder: AnyPrecoder) -> Signal:
    """Return the weights of one precoder. Ideal devices give `exp(j (phases - 2 pi f delays))`."""
    if isinstance(precoder, Weights):
        return by_subarray("Weights", system, precoder.values)
    kept = amplitudes(system, precoder.delays)
    kept = None if kept is None else kept[:, None]
    if not has_codes(system):
        return _ideal_weights(system, precoder.phases, precoder.delays, kept)
    # The error-free setting selects a device's code. Any random error is applied on top.
    meant, phases, delays = as_designed(precoder), precoder.phases, precoder.delays
    responses = []
    if (states := shifter_states(system)) is not None:
        named = named_phases(states, meant.phases).codes
        responses.append(states.response_of(named.ravel()).reshape(*named.shape, -1))
        phases = phases - meant.phases
    if (states := ttd_states(system)) is not None:
        responses.append(states.response_of(states.nearest_in_delay(meant.delays))[:, None])
        delays = delays - meant.delays
    return math.prod(responses, start=dense(system, _ideal_weights(system, phases, delays, kept)))


def _ideal_weights(system: System, phases: Array, delays: Array, kept: Array | None) -> Factored:
    turns = phases / (2 * jnp.pi) - wrapped_product(system.carrier, delays)[:, None]
    return Factored(turns, -system.carrier * delays, amplitudes=kept)


def dense(
    system: System, signal: Signal, subcarriers: slice | Int[Array, " _"] = slice(None)
) -> Complex[Array, "ttd element _"]:
    """Expand a signal to a full complex array, on all subcarriers or on the selected ones."""
    if not isinstance(signal, Factored):
        return signal[..., subcarriers]
    offsets = band_offsets(system)[subcarriers][None, None]
    if signal.element is None or len(signal.element) == 1:
        shared = phasor(signal.subarray[:, None, None] * offsets)
        values = phasor(signal.turns)[..., None] * shared
        values *= 1 if signal.element is None else phasor(signal.element[..., None] * offsets)
    else:
        leads = signal.subarray[:, None] + signal.element
        values = phasor(signal.turns[..., None] + leads[..., None] * offsets)
    if signal.spectrum is not None:
        values = values * signal.spectrum[subcarriers][None, None]
    kept = signal.amplitudes
    return values if kept is None else safe.scale(values, kept[..., None])


def conjugate(signal: Signal) -> Signal:
    """Return the complex conjugate of a signal. A `Factored` signal stays factored."""
    if not isinstance(signal, Factored):
        return signal.conj()
    element = None if signal.element is None else -signal.element
    spectrum = None if signal.spectrum is None else signal.spectrum.conj()
    return Factored(-signal.turns, -signal.subarray, element, signal.amplitudes, spectrum)


def times(first: Factored, second: Factored) -> Factored:
    """Multiply two factored signals."""

    def either(
        join: Callable[[Array, Array], Array], a: Array | None, b: Array | None
    ) -> Array | None:
        return b if a is None else a if b is None else join(a, b)

    element = either(jnp.add, first.element, second.element)
    kept = either(jnp.multiply, first.amplitudes, second.amplitudes)
    rest = element, kept, either(jnp.multiply, first.spectrum, second.spectrum)
    return Factored(first.turns + second.turns, first.subarray + second.subarray, *rest)


def residual_steering(
    system: System, target: AnyTarget
) -> Complex[Array, "#ttd element subcarrier"]:
    """Return the steering without the wavefront's `turns` and `subarray`, which a design can undo.

    The result has one row if it is the same for all subarrays. A pattern that keeps the steering
    factored is left out, because it does not change which phases or delays are best.
    """
    toward, front = steering(system, target), wavefront(system, target)
    if isinstance(toward, Factored):
        return phasor(front.element[..., None] * band_offsets(system)[None, None])
    return toward * dense(system, Factored(-front.turns, -front.subarray))


def delay_phasors(system: System, delays: Float[Array, " n"]) -> Complex[Array, "n subcarrier"]:
    """Return the frequency response of lossless delay devices, `exp(-2 pi j f delays)`."""
    turns = -wrapped_product(system.carrier, delays)[:, None]
    return dense(system, Factored(turns, -system.carrier * delays))[:, 0]
