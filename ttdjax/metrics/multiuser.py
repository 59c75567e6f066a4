"""Linear digital precoders for several single-antenna users, and their rates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax.errors import require_choice
from ttdjax.metrics import effective
from ttdjax.metrics.links import check_link, map_links, with_snr
from ttdjax.model.channel import MultiUser
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.numerics import safe
from ttdjax.numerics.small_matrices import (
    Matrices,
    adjoint,
    inverse_root,
)

SCHEMES = ("regularized", "zero_forcing")


def user_rates(
    system: System, precoder: Precoder, users: Any, snr: Any, *, scheme: str = "regularized"
) -> Float[Array, "... user"]:
    r"""Each user's rate in bit/s/Hz: `[*batch, *snr.shape, user]`.

    $$R_u = \frac{1}{K}\sum_k \log_2\Big(1 +
    \frac{\rho\,|h_u F w_u|^2}{1 + \rho \sum_{v \ne u} |h_u F w_v|^2}\Big)$$

    Users that have a path share unit power equally; the others get none, and their chains are off.

    Args:
        system: The transmitter and the band.
        precoder: One for each user, as `design(system, users)` returns.
        users: A `MultiUser`.
        snr: Total transmit power over one user's noise power: linear, not dB. One or several.
        scheme: `"zero_forcing"`, or `"regularized"` with the loading `users / snr`.
    """
    require_choice("scheme", scheme, SCHEMES)
    users, snr = check_link(system, precoder, users, MultiUser, snr)
    return _serve(system, precoder, users, snr, scheme, False)


def sum_rate(
    system: System, precoder: Precoder, users: Any, snr: Any, *, scheme: str = "regularized"
) -> Float[Array, "..."]:
    """The sum of `user_rates`."""
    return user_rates(system, precoder, users, snr, scheme=scheme).sum(axis=-1)


def multiuser_precoder(
    system: System, precoder: Precoder, users: Any, snr: Any, *, scheme: str = "regularized"
) -> Complex[Array, "... subcarrier chain user"]:
    """The digital precoder W behind `user_rates`; `F W` has unit power on each subcarrier."""
    require_choice("scheme", scheme, SCHEMES)
    users, snr = check_link(system, precoder, users, MultiUser, snr)
    return _serve(system, precoder, users, snr, scheme, True)


@eqx.filter_jit
def _serve(
    system: System,
    precoder: Precoder,
    users: MultiUser,
    snr: Float[Array, "..."],
    scheme: str,
    wants_matrix: bool,
) -> Array:
    def one(precoder: Precoder, users: MultiUser) -> Array:
        rows = jax.vmap(lambda user: effective.through_precoder(system, precoder, user))(
            users.channels
        )
        active = jnp.any(users.channels.gains != 0, axis=-1)
        whitened, basis = effective.whiten(
            jnp.swapaxes(rows[:, :, 0], 0, 1), effective.precoder_gram(system, precoder), active
        )
        count = jnp.maximum(active.sum(), 1).astype(float)

        def at(rho: Float[Array, ""]) -> Array:
            scaled = safe.scale(whitened, safe.sqrt(rho / count))
            columns = _unit_columns(scaled, loading=float(scheme == "regularized"))
            if wants_matrix:
                return safe.scale(safe.matmul(basis, columns), count**-0.5)
            return _rates(safe.power(safe.matmul(scaled, columns)))

        return with_snr(at, snr)

    return map_links(one, precoder, users)


def _unit_columns(channel: Matrices, loading: float) -> Matrices:
    """The columns of `H^H (H H^H + loading I)^-1`, normalised.

    Rows are scaled to unit norm first, so that the ridge which keeps coincident users finite is
    as small for a far user as for a near one.
    """
    size = channel.shape[-1]
    strengths = safe.power(channel).sum(axis=-1)
    present = strengths > 1e-18
    strengths = jnp.where(present, strengths, 1)
    rows = jnp.where(present[..., None], safe.scale(channel, strengths[..., None] ** -0.5), 0)
    diagonal = loading / strengths + 16 * size * float(jnp.finfo(channel.dtype).eps)
    gram = safe.matmul(rows, adjoint(rows)) + jax.vmap(jnp.diag)(diagonal).astype(channel.dtype)
    root = inverse_root(gram)
    solved = safe.matmul(root, safe.matmul(adjoint(root), rows))
    columns = adjoint(safe.scale(solved, (1 + diagonal)[..., None]))
    return safe.scale(
        columns, safe.divide(1, safe.sqrt(safe.power(columns).sum(axis=1, keepdims=True)))
    )


def _rates(received: Float[Array, "subcarrier user user"]) -> Float[Array, " user"]:
    own = jnp.eye(received.shape[-1], dtype=bool)[None]
    signal, interference = jnp.where(own, received, 0).sum(-1), jnp.where(own, 0, received).sum(-1)
    return jnp.log1p(signal / (1 + interference)).mean(axis=0) / jnp.log(2)
