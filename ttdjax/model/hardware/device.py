"""Real phase shifters and TTDs, described by a complex frequency response for each code."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tables import kept_on_device
from ttdjax.checks import Numbers, Scalar, Values, as_finite, require
from ttdjax.errors import InputError
from ttdjax.model.hardware.measurements import (
    MOST_UNWRAPPED,
    as_frequencies,
    as_table,
    phase_steps,
    sorted_along,
)
from ttdjax.numerics import safe
from ttdjax.numerics.interpolation import ROUNDING, place
from ttdjax.numerics.turns import phasor, wrap, wrapped_product
from ttdjax.subclassing import replaced

# In seconds. No delay line is this long, and no usable response is as small as this number.
_LONGEST_DELAY = 1e-5


class States(NamedTuple):
    """A device's codes on one band. The first axis has one row if all devices are alike.

    Attributes:
        response: The complex response on the subcarriers.
        turns: The phase at the carrier, in turns.
        delays: The group delay in seconds, from the phase slope between the outermost subcarriers.
    """

    response: Complex[Array, "device code subcarrier"]
    turns: Float[Array, "device code"]
    delays: Float[Array, "device code"]

    def nearest_in_phase(self, turns: Float[Array, "*batch _"]) -> Int[Array, "*batch _"]:
        """Return, for each device, the code whose phase is nearest to `turns`."""
        return jnp.argmin(abs(wrap(_apart(turns, self.turns))), axis=-1)

    def nearest_in_delay(self, delays: Float[Array, "*batch _"]) -> Int[Array, "*batch _"]:
        """Return, for each device, the code whose group delay is nearest to `delays`."""
        return jnp.argmin(abs(_apart(delays, self.delays)), axis=-1)

    def turns_of(self, codes: Int[Array, "*batch _"]) -> Float[Array, "*batch _"]:
        """Return each device's phase at its code."""
        return _at(codes, self.turns)

    def delays_of(self, codes: Int[Array, "*batch _"]) -> Float[Array, "*batch _"]:
        """Return each device's delay at its code."""
        return _at(codes, self.delays)

    def response_of(self, codes: Int[Array, " _"]) -> Complex[Array, "_ subcarrier"]:
        """Return each device's response at its code, for one precoder."""
        return self.response[np.arange(len(codes)) % len(self.response), codes]


def _at(codes: Array, own: Float[Array, "device code"]) -> Array:
    """Select by a mask, since JAX cannot index by a batch on an Explicit mesh."""
    is_named = _apart(codes, jnp.arange(own.shape[1], dtype=codes.dtype)[None]) == 0
    return jnp.where(is_named, jnp.expand_dims(own, range(codes.ndim - 1)), 0).sum(axis=-1)


def _apart(wanted: Array, own: Array) -> Array:
    return wanted[..., None] - jnp.expand_dims(own, range(wanted.ndim - 1))


def _require_response(table: Complex[np.ndarray, "..."], is_real: bool) -> None:
    """Refuse zeros, and real numbers that look like delays, phases or decibels."""
    sizes = np.unique(abs(table))
    least, most = sizes[0], sizes[-1]
    if most == 0:
        raise InputError(
            "response is 0 for every code, so no signal would pass. Give the complex transmission, "
            "such as S21; for delays, use Device.lines(delays)."
        )
    if is_real and most < _LONGEST_DELAY:
        raise InputError(
            f"response is real and at most {most:g}, like delays in seconds. For switched delays, "
            "use Device.lines(delays)."
        )
    # A real response may switch a sign, switch off, attenuate, or amplify all codes alike.
    if is_real and (most > 10 or most > max(1, 2 * least) or (least == 0 and len(sizes) > 2)):
        values = np.real(table)
        raise InputError(
            f"response is real and runs from {values.min():g} to {values.max():g}, like "
            "phases or dB. Give 10 ** (dB / 20) * exp(1j * radians); or, if these numbers are "
            "the response itself, give them as complex numbers."
        )


class Device(eqx.Module):
    """A measured phase shifter or TTD, with a frequency response for each code (control state).

    The magnitude and the unwrapped phase are interpolated over frequency. A precoder's phase
    selects the code whose phase at the carrier is nearest. A precoder's delay selects the code
    whose group delay is nearest.

    Args:
        response: The complex response, such as S21, of shape `[code, frequency]`. To calibrate each
            device separately, use the shape `[device, code, frequency]`.
        frequencies: The frequencies of `response`, in Hz. With `None`, `response` has no frequency
            axis and is flat across the band.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(8, 4, ttd=tj.Device.lines([0.0, 3e-12, 7e-12]), phase_bits=2)
        >>> print(tj.codes(system, tj.design(system, 0.7))[1])
        [0 1 2 2]
    """

    response: Values | None
    frequencies: Values | None
    delays: Values | None
    _states: States | None

    def __init__(self, response: Numbers, frequencies: Numbers | None = None) -> None:
        table, grid = as_table("response", response), None
        table = table[..., None] if frequencies is None else table
        if table.ndim not in (2, 3) or not table.size:
            raise InputError(f"response has shape {table.shape}, not [device], code, frequency.")
        if frequencies is not None:
            grid, table = sorted_along("frequencies", as_frequencies(frequencies), table, -1)
        self.response, self.frequencies = kept_on_device(table), grid  # pyright: ignore[reportAttributeAccessIssue]
        self.delays = self._states = None
        if not is_traced(table):
            _require_response(np.asarray(table), is_real=np.isrealobj(response))
            too_far = "rad between two frequencies is too far to unwrap. Measure more of them"
            steps = phase_steps(np.asarray(table), -1)
            require("The phase's step", steps, lambda x: abs(x) < MOST_UNWRAPPED, too_far)

    @classmethod
    def lines(cls, delays: Numbers) -> "Device":
        """Return a device that switches between lossless delay lines.

        `delays` is in seconds, of shape `[code]` or `[device, code]`. You can differentiate with
        respect to the delays. `lines([0.0])` has the same effect as having no device.
        """
        delays = as_finite("delays", delays)
        if delays.ndim not in (1, 2) or not delays.size:
            raise InputError(
                f"delays has shape {delays.shape}. Give a list with one for each line."
            )
        too_long = "s is too long. 320 ps is 320e-12"
        require("delays", delays, lambda t: abs(t) < _LONGEST_DELAY, too_long)
        return replaced(cls([1.0]), response=None, delays=delays)

    @property
    def n_devices(self) -> int | None:
        """The number of devices in a calibration, or `None` if all share one table."""
        shape = (
            getattr(self.delays, "shape", ()) if self.response is None else self.response.shape[:-1]
        )
        return shape[0] if len(shape) == 2 else None

    def sampled(self, carrier: Scalar, offsets: Float[Array, " subcarrier"]) -> "Device":
        """Return the device with its `states` on this band computed once and stored."""
        return replaced(self, _states=self.states(carrier, offsets))

    def states(self, carrier: Scalar, offsets: Float[Array, " subcarrier"]) -> States:
        """Return the `States` of all codes at the subcarriers `carrier (1 + offsets)`."""
        if self._states is not None:
            return self._states
        if self.response is None:
            delays = jnp.atleast_2d(jnp.asarray(self.delays, float))
            turns = -wrapped_product(carrier, delays)
            leads = -carrier * delays[..., None] * offsets[None, None]
            return States(phasor(turns[..., None] + leads), turns, delays)
        table = jnp.asarray(self.response, complex).reshape(-1, *self.response.shape[-2:])
        if self.frequencies is None:
            turns = safe.angle_in_turns(table[..., 0])
            return States(table.repeat(len(offsets), -1), turns, 0 * turns)
        steps = safe.angle_in_turns(table[..., 1:] * table[..., :-1].conj())
        unwrapped = jnp.concatenate([safe.angle_in_turns(table[..., :1]), steps], -1).cumsum(-1)
        grid = jnp.asarray(self.frequencies, float)
        # A single subcarrier has no slope, so use the table's slope over 1% around the carrier.
        ends = offsets[np.array([0, -1])] if len(offsets) > 1 else jnp.array([-0.005, 0.005])
        ends = jnp.clip(carrier * (1 + ends), grid[0], grid[-1])
        wanted = jnp.concatenate([carrier * (1 + offsets), jnp.reshape(carrier, 1), ends])
        below, above, share = place(grid, wanted, ROUNDING * wanted)
        sizes, turns = (
            x[..., below] + (x[..., above] - x[..., below]) * share[None, None]
            for x in (safe.sqrt(safe.power(table)), unwrapped)
        )
        delays = safe.divide(turns[..., -2] - turns[..., -1], ends[1] - ends[0])
        return States(safe.scale(phasor(turns), sizes)[..., :-3], wrap(turns[..., -3]), delays)
