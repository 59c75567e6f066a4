"""The rates of several single-antenna users that are served at once."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import Numbers, Values, as_finite, common_shape, require
from ttdjax.errors import InputError, require_choice
from ttdjax.metrics import effective
from ttdjax.metrics.bands import band_rates
from ttdjax.metrics.links import check_estimate, check_link, map_links, with_snr
from ttdjax.metrics.schemes import SCHEMES, precode, rates
from ttdjax.model.channels.channel import MultiUser
from ttdjax.model.precoder import AnyPrecoder
from ttdjax.model.system import System, on_band, whole_array
from ttdjax.model.targets.base import AnyTarget, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import Matrices, product


class _Stage(NamedTuple):
    """The inputs of the digital precoder besides the SNR. Each has its own batch axes."""

    estimate: MultiUser | None = None
    weights: Float[Array, "... user"] | None = None
    digital: Complex[Array, "... subcarrier chain user"] | None = None


def user_rates(
    system: System,
    precoder: AnyPrecoder,
    users: AnyTarget,
    snr: Numbers,
    *,
    scheme: str = "regularized",
    estimate: AnyTarget | None = None,
    weights: Numbers | None = None,
    digital: Numbers | None = None,
) -> Float[Array, "... user"]:
    r"""Return each user's rate in bit/s/Hz, with shape `[*batch, *snr.shape, user]`.

    $$R_u = \frac{1}{K}\sum_k \log_2\Big(1 +
    \frac{\rho\,|h_u F w_u|^2}{1 + \rho \sum_{v \ne u} |h_u F w_v|^2}\Big)$$

    On each subcarrier, the users that have a path share a total power of 1. A user without a path
    gets no power, and that user's RF chains are off.

    With `SubBands`, one RF chain sends each subcarrier to one user, so there is no interference and
    no digital precoder. A user given as a direction or a point counts as a single antenna with one
    path of unit gain.

    Args:
        system: The transmitter and the band.
        precoder: The analog precoder of each RF chain, as `design(system, users)` returns.
        users: A `MultiUser` or a `SubBands`.
        snr: The total transmit power divided by one user's noise power, as a linear ratio (not dB).
            One value or an array.
        scheme: The digital precoder. `"zero_forcing"` and `"regularized"` (zero forcing with the
            diagonal loading `number of users / snr`) give all users equal power. `"wmmse"` starts
            from `"regularized"` and raises the sum rate in 40 iterations on each subcarrier.
            `"max_min"` gives all users the highest common SINR on each subcarrier.
        estimate: The channel estimate from which the digital precoder is computed. `None` uses the
            true channels in `users`.
        weights: The users' weights, with shape `[..., user]`. Only `"wmmse"` accepts them, and then
            raises the weighted sum rate. `None` weights all users equally.
        digital: Your own digital precoder W, used in place of `scheme`. It has shape
            `[..., subcarrier, chain, user]`, as `multiuser_precoder` returns, and is scaled to unit
            power on each subcarrier.
    """
    require_choice("scheme", scheme, SCHEMES)
    if isinstance(bands := without_data(users), SubBands):
        if weights is not None or digital is not None:
            raise InputError("SubBands have no digital stage. Leave out weights and digital.")
        return band_rates(system, precoder, bands, snr)
    link, n_parts, snr = check_link(system, precoder, users, MultiUser, snr)
    believed = check_estimate(system, estimate, link, n_parts)
    if digital is not None and (scheme != "regularized" or estimate is not None):
        raise InputError("digital takes the place of scheme and estimate. Leave those out.")
    stage = _Stage(believed, _as_weights(weights, scheme, link), _as_digital(system, digital, link))
    return _serve(system, precoder, link, stage, snr, scheme, n_parts, False)


def sum_rate(
    system: System,
    precoder: AnyPrecoder,
    users: AnyTarget,
    snr: Numbers,
    *,
    scheme: str = "regularized",
    estimate: AnyTarget | None = None,
    weights: Numbers | None = None,
    digital: Numbers | None = None,
) -> Float[Array, "..."]:
    """Return the sum of `user_rates` over the users, weighted by `weights` if given."""
    options = {"estimate": estimate, "weights": weights, "digital": digital}
    return _summed(user_rates(system, precoder, users, snr, scheme=scheme, **options), weights, snr)


def multiuser_precoder(
    system: System,
    precoder: AnyPrecoder,
    users: AnyTarget,
    snr: Numbers,
    *,
    scheme: str = "regularized",
    weights: Numbers | None = None,
) -> Complex[Array, "... subcarrier chain user"]:
    """Return the digital precoder W that `user_rates` uses for the same arguments.

    With the analog precoder F, the product `F W` has unit power on each subcarrier.
    """
    require_choice("scheme", scheme, SCHEMES)
    link, n_parts, snr = check_link(system, precoder, users, MultiUser, snr)
    stage = _Stage(weights=_as_weights(weights, scheme, link))
    return _serve(system, precoder, link, stage, snr, scheme, n_parts, True)


def digital_sum_rate(
    system: System, users: AnyTarget, snr: Numbers, scheme: str, weights: Numbers | None
) -> Float[Array, "..."]:
    """Return the sum rate of a fully digital array, which has an RF chain for each antenna."""
    require_choice("scheme", scheme, SCHEMES)
    link, n_parts, snr = check_link(system, None, users, MultiUser, snr)
    whole, stage = whole_array(system, n_parts), _Stage(weights=_as_weights(weights, scheme, link))
    return _summed(_serve(whole, None, link, stage, snr, scheme, 1, False), weights, snr)


def checked_weights(weights: Numbers, scheme: str) -> Values:
    """Return the users' weights. Raise if one is negative or the scheme takes no weights."""
    if scheme != "wmmse":
        raise InputError(f"The scheme {scheme!r} takes no weights. Only scheme='wmmse' does.")
    weights = as_finite("weights", weights)
    require("weights", weights, lambda x: x >= 0, "is negative. Give 0 to leave a user out")
    return weights


def _as_weights(weights: Numbers | None, scheme: str, link: MultiUser) -> Array | None:
    if weights is None:
        return None
    if (weights := checked_weights(weights, scheme)).shape[-1:] != (link.n_users,):
        raise InputError(
            f"weights has shape {weights.shape}. Give one for each of the {link.n_users} users."
        )
    common_shape(weights=weights.shape[:-1], users=link.batch_shape)
    return jnp.asarray(weights, float)


def _as_digital(system: System, digital: Numbers | None, link: MultiUser) -> Array | None:
    if digital is None:
        return None
    digital, wanted = (
        as_finite("digital", digital, complex),
        (system.n_subcarriers, link.n_beams, link.n_users),
    )
    if digital.shape[-3:] != wanted:
        raise InputError(
            f"digital has shape {digital.shape}, but must be [..., subcarrier, chain, user] = "
            f"[..., {', '.join(map(str, wanted))}]."
        )
    common_shape(digital=digital.shape[:-3], users=link.batch_shape)
    return jnp.asarray(digital, complex)


def _summed(each: Float[Array, "... user"], weights: Numbers | None, snr: Numbers) -> Array:
    if weights is not None:
        weights = jnp.asarray(weights, float)
        weights = jnp.expand_dims(weights, range(-1 - jnp.asarray(snr).ndim, -1))
        each = each * jnp.broadcast_to(weights, each.shape)
    return each.sum(axis=-1)


@at_either_precision
@eqx.filter_jit
def _serve(
    system: System,
    precoder: AnyPrecoder | None,
    users: MultiUser,
    stage: _Stage,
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
        weights: Array | None,
        digital: Array | None,
    ) -> Array:
        known = users if estimate is None else estimate
        if precoder is None:
            true = believed = basis = effective.fully_digital(system, users.channels)
        else:
            through = jax.vmap(lambda x: effective.through_precoder(system, precoder, x, n_parts))
            rows = through(known.channels)[:, 0]
            if digital is not None:
                columns = _at_unit_power(system, precoder, digital, users.active_chains, n_parts)
                return with_snr(lambda rho: rates(safe.scale(rows, safe.sqrt(rho)), columns), snr)
            believed, basis = effective.whitened(
                system, precoder, rows, known.active_chains, n_parts
            )
            true = believed if estimate is None else product(through(users.channels)[:, 0], basis)

        def at(rho: Float[Array, ""]) -> Array:
            n_active, root = jnp.maximum(known.active_users.sum(), 1).astype(float), safe.sqrt(rho)
            columns = precode(safe.scale(believed, root), n_active, scheme, weights)
            if wants_matrix:
                return jnp.moveaxis(product(basis, columns), -1, 0)
            return rates(safe.scale(true, root), columns)

        return with_snr(at, snr)

    own = (stage.weights, 1), (stage.digital, 3)
    more = ((x, () if x is None else x.shape[:-n_axes]) for x, n_axes in own)
    function = eqx.Partial(one, on_band(system), snr)
    return map_links(function, (precoder,), (users, stage.estimate), *more)


def _at_unit_power(
    system: System,
    precoder: AnyPrecoder,
    digital: Complex[Array, "subcarrier chain user"],
    active: Bool[Array, " chain"],
    n_parts: int,
) -> Matrices:
    columns = safe.scale(jnp.moveaxis(digital, 0, -1), active[:, None, None])
    drawn = product(effective.power_gram(system, precoder, n_parts > 1), columns)
    powers = (columns.conj() * drawn).real.sum(axis=(0, 1), keepdims=True)
    return safe.scale(columns, safe.divide(1, safe.sqrt(powers)))
