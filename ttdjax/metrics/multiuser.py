"""These are the rates of several single-antenna users that are served at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers
from ttdjax.errors import require_choice
from ttdjax.metrics import effective
from ttdjax.metrics.bands import band_rates
from ttdjax.metrics.links import check_estimate, check_link, map_links, with_snr
from ttdjax.metrics.schemes import SCHEMES, precode, rates
from ttdjax.model.channels.channel import MultiUser
from ttdjax.model.channels.sub_connected import whole_array
from ttdjax.model.precoder import AnyPrecoder
from ttdjax.model.system import System, on_band
from ttdjax.model.targets.base import AnyTarget, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import product


def user_rates(
    system: System,
    precoder: AnyPrecoder,
    users: AnyTarget,
    snr: Numbers,
    *,
    scheme: str = "regularized",
    estimate: AnyTarget | None = None,
) -> Float[Array, "... user"]:
    r"""Return each user's rate in bit/s/Hz: `[*batch, *snr.shape, user]`.

    $$R_u = \frac{1}{K}\sum_k \log_2\Big(1 +
    \frac{\rho\,|h_u F w_u|^2}{1 + \rho \sum_{v \ne u} |h_u F w_v|^2}\Big)$$

    Users that have a path share unit power; the others get none, and their chains are off.

    On `SubBands` one chain sends each subcarrier to its own user, so nothing interferes and there
    is no digital stage. A direction or a point is one path of unit gain to one antenna.

    Args:
        system: The transmitter and the band.
        precoder: One for each user, as `design(system, users)` returns.
        users: A `MultiUser`, or `SubBands`.
        snr: Total transmit power over one user's noise power: linear, not dB. One or several.
        scheme: `"zero_forcing"`, or `"regularized"` with the loading `users / snr`, at equal
            powers. `"wmmse"` raises the sum rate from there, in 40 rounds on each subcarrier.
        estimate: The users that the digital precoder is built for; `None` is the true ones.
    """
    require_choice("scheme", scheme, SCHEMES)
    if isinstance(bands := without_data(users), SubBands):
        return band_rates(system, precoder, bands, snr)
    link, n_parts, snr = check_link(system, precoder, users, MultiUser, snr)
    believed = check_estimate(system, estimate, link)
    return _serve(system, precoder, link, believed, snr, scheme, n_parts, False)


def sum_rate(
    system: System,
    precoder: AnyPrecoder,
    users: AnyTarget,
    snr: Numbers,
    *,
    scheme: str = "regularized",
    estimate: AnyTarget | None = None,
) -> Float[Array, "..."]:
    """Return the sum of `user_rates`."""
    return user_rates(system, precoder, users, snr, scheme=scheme, estimate=estimate).sum(axis=-1)


def multiuser_precoder(
    system: System,
    precoder: AnyPrecoder,
    users: AnyTarget,
    snr: Numbers,
    *,
    scheme: str = "regularized",
) -> Complex[Array, "... subcarrier chain user"]:
    """Return the digital precoder W of `user_rates`. `F W` has unit power on each subcarrier."""
    require_choice("scheme", scheme, SCHEMES)
    link, n_parts, snr = check_link(system, precoder, users, MultiUser, snr)
    return _serve(system, precoder, link, None, snr, scheme, n_parts, True)


def digital_sum_rate(
    system: System, users: AnyTarget, snr: Numbers, scheme: str
) -> Float[Array, "..."]:
    """Return the sum rate with an RF chain for each antenna."""
    require_choice("scheme", scheme, SCHEMES)
    link, n_parts, snr = check_link(system, None, users, MultiUser, snr)
    return _serve(whole_array(system, n_parts), None, link, None, snr, scheme, 1, False).sum(
        axis=-1
    )


@at_either_precision
@eqx.filter_jit
def _serve(
    system: System,
    precoder: AnyPrecoder | None,
    users: MultiUser,
    estimate: MultiUser | None,
    snr: Float[Array, "..."],
    scheme: str,
    n_parts: int,
    wants_matrix: bool,
) -> Array:
    def one(
        system: System,
        snr: Array,
        precoder: AnyPrecoder | None,
        users: MultiUser,
        estimate: MultiUser | None,
    ) -> Array:
        known = users if estimate is None else estimate
        active = jnp.any(known.channels.gains != 0, axis=-1)
        if precoder is None:
            true = believed = basis = effective.fully_digital(system, users.channels)
        else:
            through = jax.vmap(lambda x: effective.through_precoder(system, precoder, x, n_parts))
            rows = through(known.channels)[:, 0]
            believed, basis = effective.whitened(system, precoder, rows, active, n_parts)
            true = believed if estimate is None else product(through(users.channels)[:, 0], basis)

        def at(rho: Float[Array, ""]) -> Array:
            n_active, root = jnp.maximum(active.sum(), 1).astype(float), safe.sqrt(rho)
            columns = precode(safe.scale(believed, root), n_active, scheme)
            if wants_matrix:
                return jnp.moveaxis(product(basis, columns), -1, 0)
            return rates(safe.scale(true, root), columns)

        return with_snr(at, snr)

    return map_links(eqx.Partial(one, on_band(system), snr), (precoder,), (users, estimate))
