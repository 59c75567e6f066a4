"""The settings of a precoder's delay devices, and their errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Scalar, as_finite, require, require_key
from ttdjax.errors import InputError, warn
from ttdjax.model.hardware.code_lookup import (
    is_on_codes,
    named_delays,
    named_phases,
    shifter_states,
    ttd_states,
)
from ttdjax.model.hardware.network import n_devices, network_of
from ttdjax.model.precoder import AnyPrecoder, Perturbed, Precoder, as_designed, check_precoder
from ttdjax.model.system import System, check_system, has_codes, is_quantized
from ttdjax.numerics.turns import wrap
from ttdjax.units import format_quantity

_TOLERATED_RADIANS = 0.03
# Random errors may exceed the delay range by the first fraction of it, plus the second of 1 / B.
_EXCESS_OF_RANGE, _EXCESS_IN_LOBES = 0.03, 0.25


def delay_tolerance(system: System) -> Scalar:
    """Return the delay error that counts as rounding: about a thousandth of a carrier cycle."""
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    return 1e-3 / system.carrier + 8 * eps * network_of(system).reach


def device_delays(system: System, precoder: Precoder) -> Float[Array, "*batch device"]:
    """Return the setting of each delay device, in seconds, that realises `precoder.delays`.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(n_antennas=64, n_ttd=4, t_max=30e-12, wiring=tj.wiring.Serial())
        >>> print((tj.device_delays(system, tj.design(system, 0.9)) * 1e12).round())
        [ 0. 24. 24. 24.]
    """
    check_system(system)
    check_precoder(system, precoder)
    if not is_traced(system, precoder) and (problem := out_of_reach(system, precoder)):
        raise InputError(
            f"The precoder does not fit: {problem}. Use design(system, target, precoder)."
        )
    return _settings(system, precoder.delays)


@at_either_precision
@eqx.filter_jit
def _settings(system: System, delays: Float[Array, "*batch ttd"]) -> Float[Array, "*batch device"]:
    return network_of(system).settings(delays)


def codes(
    system: System, precoder: Precoder
) -> tuple[Int[Array, "*batch ttd element"] | None, Int[Array, "*batch device"] | None]:
    """Return the integer codes to load into the phase shifters and into the delay devices.

    The result is the pair `(phase_codes, delay_codes)`. For a `Device`, a code is an index into its
    table. Otherwise, a phase code is one of the `2 ** phase_bits` levels, and a delay code is a
    number of steps of `delay_step`. Continuous phases or delays have no codes, and give `None`.
    """
    check_system(system)
    check_precoder(system, precoder)
    precoder, phases, delays = as_designed(precoder), None, None
    if (states := shifter_states(system)) is not None:
        phases = named_phases(states, precoder.phases).codes
    elif system.phase_bits is not None:
        levels = 2**system.phase_bits
        phases = jnp.round(precoder.phases / (2 * jnp.pi) * levels).astype(int) % levels
    if (states := ttd_states(system)) is not None:
        delays = named_delays(states, precoder.delays).codes
    elif system.delay_step is not None:
        delays = jnp.round(device_delays(system, precoder) / system.delay_step).astype(int)
    return phases, delays


def perturb(
    key: PRNGKeyArray,
    system: System,
    precoder: Precoder,
    phase_std: ArrayLike = 0.0,
    delay_std: ArrayLike = 0.0,
) -> Precoder:
    r"""Return the precoder as imperfect hardware realises it, with independent Gaussian errors.

    With $M$ parallel TTDs and only delay errors, of standard deviation $\sigma$, a matched design
    keeps at the carrier the mean power

    $$q + (1 - q) / M, \qquad q = e^{-(2\pi f_c \sigma)^2}$$

    Evaluate the result directly. Passing it to `design` would fit it to the hardware again.

    Args:
        key: A JAX random key. Each precoder of a batch gets independent errors.
        system: The hardware. Its wiring determines which devices' delay errors add up.
        precoder: The precoder as designed, without errors.
        phase_std: The standard deviation of each phase shifter's error, in radians.
        delay_std: The standard deviation of each delay device's error, in seconds.
    """
    require_key(key)
    check_system(system)
    check_precoder(system, precoder)
    phase_std, delay_std = checked_errors(phase_std, delay_std)
    shapes = (precoder.phases.shape, (*precoder.batch_shape, n_devices(system)))
    # Draw in float32, so that a seed gives the same errors at either precision.
    phases, delays = (
        jax.random.normal(own, shape, jnp.float32).astype(float)
        for own, shape in zip(jax.random.split(key), shapes, strict=True)
    )
    errors = network_of(system).delays(delays) * delay_std
    actual = Precoder(precoder.phases + phases * phase_std, precoder.delays + errors)
    return Perturbed(actual, as_designed(precoder)) if has_codes(system) else actual


def checked_errors(phase_std: object, delay_std: object) -> tuple[Scalar, Scalar]:
    """Return both standard deviations, checked to be in radians and in seconds."""
    phase_std, delay_std = as_finite("phase_std", phase_std), as_finite("delay_std", delay_std)
    radians, seconds = "must be from 0 to pi radians", "s must be from 0 to 1e-7. 1 ps is 1e-12"
    require("phase_std", phase_std, lambda x: (x >= 0) & (x <= np.pi), radians)
    require("delay_std", delay_std, lambda x: (x >= 0) & (x < 1e-7), seconds)
    return phase_std, delay_std


def misfit(system: System, precoder: Precoder) -> str | None:
    """Return why fitting these precoders to the hardware would change their gain, or `None`."""
    network, delays = network_of(system), precoder.delays
    # On ideal devices, a delay that all subarrays share can be taken off at no cost.
    is_ideal = not is_quantized(system) and system.losses is None
    if is_ideal and not network.shift(delays, delay_tolerance(system))[1].any():
        return None
    if problem := out_of_reach(system, precoder):
        return problem
    moved = abs(network.round(delays) - delays).max()
    if system.delay_step is not None and moved > delay_tolerance(system):
        step = format_quantity(float(system.delay_step), "time")
        return f"its delays are not multiples of {step}"
    if (states := shifter_states(system)) is not None:
        apart = named_phases(states, precoder.phases).turns - precoder.phases / (2 * np.pi)
        if abs(wrap(apart)).max() > 1e-3:
            return "its phases are not those of the phase shifter's codes"
    levels = np.asarray(precoder.phases, float) / (2 * np.pi) * 2 ** (system.phase_bits or 0)
    if system.phase_bits is not None and abs(levels - levels.round()).max() > 0.01:
        return f"its phases are not on the grid of {system.phase_bits} bits"
    return None


def warn_if_too_wide(system: System, precoder: AnyPrecoder) -> None:
    """Warn if concrete delays span clearly more than the devices can realise."""
    if not isinstance(precoder, Precoder) or is_traced(system, precoder, jax.device_put(0)):
        return
    if (count := int(_n_too_wide(system, precoder.delays))) > 0:
        t_max = format_quantity(float(system.t_max), "time")
        span = format_quantity(float(jnp.ptp(precoder.delays, axis=-1).max()), "time")
        which = f" of {count:,} precoders" if precoder.batch_shape else ""
        warn(
            f"The delays{which} span up to {span}, which devices of t_max = {t_max} cannot give in "
            "this wiring, so no hardware reaches this result. Score design(system, target, "
            "precoder) instead, and train through design too."
        )


@at_either_precision
@jax.jit
def _n_too_wide(system: System, delays: Float[Array, "*batch ttd"]) -> Int[Array, ""]:
    network = network_of(system)
    if system.wiring.both_ways and delays.ndim == 1:
        return jnp.zeros((), int)
    slack = _EXCESS_OF_RANGE * network.reach + _EXCESS_IN_LOBES / system.bandwidth
    return network.shift(delays, slack)[1].sum()


def lost_digits(system: System, precoder: Precoder) -> str | None:
    """Return a message if float32 cannot hold these delays on the hardware's grid or range."""
    if system.ttd is not None:  # A code's response is not affected by rounding of its delay.
        return None
    if is_traced(system, precoder) or is_traced(reach := network_of(system).reach):
        return None
    radians_a_second = 2 * np.pi * float(system.carrier)
    resolution = 2 * float(reach) * float(jnp.finfo(precoder.delays.dtype).eps)
    if resolution * radians_a_second < _TOLERATED_RADIANS:
        return None
    delays = np.asarray(precoder.delays, float)
    step = None if system.delay_step is None else float(system.delay_step)
    exact = np.clip(delays if step is None else np.round(delays / step) * step, 0, float(reach))
    # Ignore errors too large for rounding, which `misfit` reports. An error that all delays share
    # costs no gain.
    errors = np.where(abs(exact - delays) <= resolution, exact - delays, 0)
    error = np.ptp(errors, axis=-1).max(initial=0) * radians_a_second
    if error < _TOLERATED_RADIANS:
        return None
    return (
        f"In float32, delays of up to {format_quantity(delays.max(), 'time')} miss the hardware's "
        f"settings by {error:.2g} rad at the carrier, so the hardware would not give this gain. "
        "Use float64 (jax_enable_x64, --precision double), or a shorter t_max."
    )


def out_of_reach(system: System, precoder: Precoder) -> str | None:
    """Return why the devices cannot realise these delays, or `None` if they can."""
    if (states := ttd_states(system)) is not None:
        fits = is_on_codes(system, states, precoder.delays).all()
        return None if fits else "its delays are not those of the TTD's codes"
    if _within_reach(system, delays := precoder.delays):
        return None
    times = delays.min(), delays.max(), system.t_max
    low, high, t_max = (format_quantity(float(x), "time") for x in times)
    is_parallel = network_of(system).is_parallel
    wiring = "" if is_parallel else f" for each device of {type(system.wiring).__name__}"
    return f"its delays run from {low} to {high}, and t_max is {t_max}{wiring}"


@at_either_precision
@eqx.filter_jit
def _within_reach(system: System, delays: Float[Array, "*batch ttd"]) -> Bool[Array, ""]:
    network = network_of(system)
    tolerance = 1e-3 / system.carrier + 1e-6 * network.reach
    return abs(network.clip(delays) - delays).max(initial=0) <= tolerance
