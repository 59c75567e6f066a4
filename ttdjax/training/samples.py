"""The samples that a user receives from the pilots."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers, common_shape, require_key
from ttdjax.errors import InputError
from ttdjax.metrics.effective import through_precoder
from ttdjax.metrics.links import as_snr
from ttdjax.metrics.response import response
from ttdjax.model.channels.channel import AnyChannel
from ttdjax.model.channels.matrix_channel import MatrixChannel
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.hardware.settings import warn_if_too_wide
from ttdjax.model.precoder import Precoder, check_precoder, with_chains
from ttdjax.model.signal import steering, weights
from ttdjax.model.system import System, check_system, on_band
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_target,
    batch_shape,
    is_link,
    without_data,
)
from ttdjax.numerics import safe
from ttdjax.subclassing import replaced

Samples = Complex[Array, "pilot subcarrier"]


def measure(
    key: PRNGKeyArray, system: System, pilots: Precoder, target: TargetLike, snr: Numbers
) -> Complex[Array, "*batch pilot subcarrier"]:
    r"""Simulate one noisy received sample for each pilot and subcarrier.

    $$y_{pk} = \sqrt{\text{snr}}\, A_{pk} + n_{pk}, \qquad n \sim \mathcal{CN}(0, 1)$$

    $A_{pk}$ is the `array_response` of pilot $p$ on subcarrier $k$. For a `Channel`, it is the sum
    of the responses toward the paths, each with its gain and delay, at one receive antenna.

    Args:
        key: A JAX random key.
        system: The transmitter and the band.
        pilots: A batch of precoders along one axis.
        target: The users: `psi`, directions, points or channels, of any batch shape.
        snr: The SNR of one sample under a perfect beam, linear and not in dB. It broadcasts with
            the batch shape of `target`.

    Examples:
        >>> import jax, ttdjax as tj
        >>> system = tj.System(32, 32, t_max=600e-12, n_subcarriers=64)
        >>> pilots = tj.training.rainbow(system, n_pilots=2)
        >>> tj.training.measure(jax.random.key(0), system, pilots, [0.1, 0.2, 0.3], snr=10.0).shape
        (3, 2, 64)
    """
    require_key(key)
    pilots, snr = checked_pilots(system, pilots), as_snr(snr)
    user: AnyTarget = without_data(as_target(target))
    if is_link(user) and not isinstance(user, AnyChannel):
        raise InputError(f"target is a {type(user).__name__}. Give each user's Channel.")
    check_target(system, user)
    common_shape(target=batch_shape(user), snr=snr.shape)
    return _measure(key, system, pilots, user, jnp.asarray(snr, float))


def checked_pilots(system: System, pilots: Precoder) -> Precoder:
    """Check the pilots, and return them with exactly one batch axis."""
    check_system(system)
    check_precoder(system, pilots, "pilots")
    if len((pilots := with_chains(pilots)).batch_shape) > 1 or not all(pilots.batch_shape):
        raise InputError(
            f"pilots has batch shape {pilots.batch_shape}. Give at least one, along one axis."
        )
    warn_if_too_wide(system, pilots)
    return pilots


def responses(system: System, pilots: Precoder, target: AnyTarget) -> Samples:
    """Return the samples of one target at unit SNR, without noise."""
    if isinstance(target, AnyChannel):  # A `MatrixChannel` uses its first receive antenna.
        alone = replaced(target, n_receive=1, receiver=None)
        if isinstance(alone, MatrixChannel):
            alone = replaced(alone, matrices=alone.matrices[:, :1])
        return through_precoder(system, pilots, alone, 1)[0] / system.n_antennas**0.5
    toward = steering(system, target)
    return jax.vmap(lambda pilot: response(system, toward, weights(system, pilot)))(pilots)


def noise(key: PRNGKeyArray, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    """Draw unit-power noise in float32, so that a seed gives the same noise at either precision."""
    return jax.random.normal(key, shape, jnp.complex64).astype(complex)


@at_either_precision
@jax.jit
def _measure(
    key: PRNGKeyArray, system: System, pilots: Precoder, target: AnyTarget, snr: Array
) -> Array:
    clean = map_batch(
        eqx.Partial(responses, on_band(system), pilots), (target, batch_shape(target))
    )
    louder = lambda own, snr: safe.scale(own, safe.sqrt(snr))  # noqa: E731
    signal = map_batch(louder, (clean, batch_shape(target)), (snr, snr.shape))
    return signal + noise(key, signal.shape)
