"""The insertion loss of the delay devices."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ttdjax.checks import Scalar, as_finite, require


class Losses(eqx.Module):
    """The insertion loss of the delay devices.

    A subarray whose signal passes `n` devices loses `n * device_db + db_per_ns * delay` dB of
    power, with `delay` in nanoseconds. The array gain stays relative to the lossless ideal. A rate
    counts the lost power as part of the transmit power.

    Args:
        device_db: The fixed loss of each device in dB, which does not depend on its setting.
        db_per_ns: The additional loss in dB for each nanosecond of delay.
        equalize: Whether the power splitters equalise the fixed loss. After that loss, every
            subarray then keeps the fraction `1 / mean(10 ** (n * device_db / 10))` of its power.
    """

    device_db: Scalar
    db_per_ns: Scalar
    equalize: bool = eqx.field(static=True)

    def __init__(
        self, device_db: ArrayLike = 0.0, db_per_ns: ArrayLike = 0.0, equalize: bool = False
    ) -> None:
        self.device_db = as_finite("device_db", device_db)
        self.db_per_ns = as_finite("db_per_ns", db_per_ns)
        self.equalize = bool(equalize)
        for name, most in (("device_db", 100), ("db_per_ns", 1e4)):
            problem = f"dB must be from 0 to {most:g}. A loss is positive"
            require(name, getattr(self, name), lambda x, most=most: (x >= 0) & (x <= most), problem)


def amplitudes_after(
    losses: Losses, n_passed: Float[Array, "*batch ttd"], delays: Float[Array, "*batch ttd"]
) -> Float[Array, "*batch ttd"]:
    """Return the fraction of its amplitude that each subarray keeps after the losses."""
    fixed = n_passed * losses.device_db
    if losses.equalize:
        # Work relative to the largest loss, so that a long series of devices cannot overflow.
        worst = fixed.max(axis=-1, keepdims=True)
        fixed = worst + 10 * jnp.log10(jnp.mean(10 ** ((fixed - worst) / 10), -1, keepdims=True))
    return 10 ** (-(fixed + losses.db_per_ns * 1e9 * delays) / 20)
