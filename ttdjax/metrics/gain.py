"""The array response and array gain of a batch of precoders."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import common_shape
from ttdjax.metrics.response import gain, response
from ttdjax.model.channels.target_checks import check_beams
from ttdjax.model.hardware.network import map_chains
from ttdjax.model.hardware.settings import warn_if_too_wide
from ttdjax.model.precoder import AnyPrecoder, check_scored
from ttdjax.model.signal import Signal, steering, weights
from ttdjax.model.system import System, check_system, on_band
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_target,
    batch_shape,
    beams_of,
    without_data,
)
from ttdjax.model.targets.sub_bands import SubBands

# The kernel covers the whole band once per user, so above this many users one dense array is used.
_FEW_USERS = 12


def array_gain(
    system: System, precoder: AnyPrecoder, target: TargetLike
) -> Float[Array, "*batch subcarrier"]:
    r"""Return the array gain toward `target` on each subcarrier, as a normalised amplitude.

    $$g_k = \left|\frac{1}{N_t}\sum_{m,n} e^{j(2\pi f_k(\tau_{mn} - t_m) + \phi_{mn})}\right|$$

    The formula is equation (10) of Nguyen and Kim. The batch shapes of `precoder` and `target`
    broadcast. If `target` is a channel, the result is the gain of each RF chain toward its own
    path. The system's `losses` lower the gain, and only [real antennas or
    devices](real-hardware.md) can raise the gain above 1.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System()
        >>> gain = tj.array_gain(system, tj.design(system, 0.9), 0.9)
        >>> print(gain.shape, f"{gain.mean():.3f}")
        (129,) 0.822
    """
    return _for_each_pair(gain, system, precoder, _checked_beams(system, precoder, target))


def array_response(
    system: System, precoder: AnyPrecoder, target: TargetLike
) -> Complex[Array, "*batch subcarrier"]:
    r"""Return the complex response toward `target`, whose magnitude is `array_gain`.

    $$A_k = \frac{1}{N_t}\sum_{m,n} e^{j 2\pi f_k \tau_{mn}}\, e^{j(\phi_{mn} - 2\pi f_k t_m)}$$

    The first factor is the `steering` and the second factor is the `weights`. The first antenna is
    the phase reference.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(n_subcarriers=1)
        >>> precoder = tj.matched(system, 0.9, delays=0.0, offsets=1.0)
        >>> print(f"{tj.array_response(system, precoder, 0.9)[0]:.2f}")
        0.54+0.84j
    """
    return _for_each_pair(response, system, precoder, _checked_beams(system, precoder, target))


def _checked_beams(system: System, precoder: AnyPrecoder, target: TargetLike) -> AnyTarget:
    check_system(system)
    check_scored(system, precoder)
    beams = beams_of(system, as_target(target))
    common_shape(precoder=precoder.batch_shape, target=batch_shape(beams))
    check_beams(system, beams)
    warn_if_too_wide(system, precoder)
    return beams


@at_either_precision
@partial(jax.jit, static_argnums=(0, 4))
def _for_each_pair(
    measure: Callable[[System, Signal, Signal], Array],
    system: System,
    precoder: AnyPrecoder,
    beams: AnyTarget,
    n_new_axes: int = 0,
) -> Array:
    def one(system: System, precoder: AnyPrecoder, beam: AnyTarget) -> Array:
        sent = weights(system, precoder)
        if not isinstance(bands := without_data(beam), SubBands) or bands.n_users > _FEW_USERS:
            return measure(system, steering(system, beam), sent)
        each = jax.vmap(lambda aim: measure(system, steering(system, aim), sent))(bands.aims)
        return jnp.where(bands.members(system) > 0, each, 0).sum(axis=0)

    batch = precoder.batch_shape
    operands = (precoder, batch), (beams, batch_shape(beams))
    return map_chains(one, on_band(system), batch, *operands, n_later_axes=n_new_axes)


def beam_pattern(
    system: System, precoder: AnyPrecoder, targets: TargetLike
) -> Float[Array, "... subcarrier"]:
    """Return the `array_gain` of every precoder toward every target.

    The result has shape `[*precoder batch, *target batch, subcarrier]`.

    Examples:
        >>> import numpy as np, ttdjax as tj
        >>> system = tj.System()
        >>> tj.beam_pattern(system, tj.design(system, [0.2, 0.9]), np.linspace(-1, 1, 50)).shape
        (2, 50, 129)
    """
    check_system(system)
    check_scored(system, precoder)
    warn_if_too_wide(system, precoder)
    beams = beams_of(system, as_target(targets))
    check_beams(system, beams)
    first = len(precoder.batch_shape)
    new_axes = tuple(range(first, first + len(batch_shape(beams))))
    spread = jax.tree.map(lambda x: jnp.expand_dims(x, new_axes), precoder)
    return _for_each_pair(gain, system, spread, beams, len(new_axes))
