"""Gains and rates of users who share one RF chain, each on its own sub-band."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers, common_shape
from ttdjax.errors import InputError
from ttdjax.metrics.effective import power_gram, through_precoder
from ttdjax.metrics.gain import array_gain
from ttdjax.metrics.links import as_snr, with_snr
from ttdjax.model.channels.channel import AnyChannel
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.precoder import AnyPrecoder, Weights, check_scored, with_chains
from ttdjax.model.system import System, check_system, has_codes
from ttdjax.model.targets.base import TargetLike, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.numerics import safe


def user_gains(
    system: System, precoder: AnyPrecoder, users: TargetLike
) -> Float[Array, "... user"]:
    r"""Return each user's RMS gain over its own subcarriers, with shape `[*batch, user]`.

    $$g_u = \sqrt{\operatorname*{mean}_{k \in u} g_k^2}$$

    `users` must be a `SubBands`. Like `array_gain`, the result is an amplitude, so
    $20 \log_{10} g_u$ is the mean power gain in dB.
    """
    if not isinstance(bands := without_data(users), SubBands):
        raise InputError(
            "Each user's gain needs a ttdjax.SubBands as the target, not one beam or a link."
        )
    gains = array_gain(system, precoder, bands)
    return _rms_by_user(system, gains, bands)


@at_either_precision
@jax.jit
def _rms_by_user(system: System, gains: Float[Array, "... subcarrier"], bands: SubBands) -> Array:
    def one(system: System, gains: Array, bands: SubBands) -> Float[Array, " user"]:
        members = bands.members(system)
        return safe.sqrt(safe.matmul(members, gains**2) / members.sum(axis=1))

    return map_batch(
        eqx.Partial(one, system), (gains, gains.shape[:-1]), (bands, bands.batch_shape)
    )


def band_rates(
    system: System, precoder: AnyPrecoder, bands: SubBands, snr: Numbers
) -> Float[Array, "... user"]:
    """Return each user's contribution to the rate of the whole band, in bit/s/Hz."""
    check_system(system)
    check_scored(system, precoder)
    check_target(system, bands)
    common_shape(precoder=precoder.batch_shape, users=bands.batch_shape)
    return _rates(system, precoder, bands, jnp.asarray(as_snr(snr), float))


@at_either_precision
@jax.jit
def _rates(
    system: System, precoder: AnyPrecoder, bands: SubBands, snr: Float[Array, "..."]
) -> Array:
    def one(system: System, snr: Array, precoder: AnyPrecoder, bands: SubBands) -> Array:
        if isinstance(bands.users, AnyChannel):
            heard = lambda x: through_precoder(system, with_chains(precoder), x, 1)  # noqa: E731
            powers = safe.power(jax.vmap(heard)(bands.users)).sum(axis=(1, 2))
        else:
            powers = system.n_antennas * array_gain(system, precoder, bands)[None] ** 2
        if isinstance(precoder, Weights) or has_codes(system):  # Their power may differ from 1.
            powers = safe.divide(powers, power_gram(system, with_chains(precoder))[0].real)
        members = bands.members(system)
        return with_snr(
            lambda rho: (members * jnp.log1p(rho * powers)).mean(axis=1) / jnp.log(2), snr
        )

    operands = (precoder, precoder.batch_shape), (bands, bands.batch_shape)
    return map_batch(eqx.Partial(one, system, snr), *operands)
