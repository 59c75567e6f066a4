"""Linear precoders for single-antenna users, on an effective channel with unit noise power."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax.numerics import loops, safe
from ttdjax.numerics.small_matrices import (
    Matrices,
    adjoint,
    diagonal,
    identity_like,
    inverse_root,
    product,
)

SCHEMES = ("regularized", "zero_forcing", "wmmse", "max_min")

_WMMSE_ROUNDS = 40
# Each round halves the spread of the SINRs in dB, or nearly so.
_BALANCING_ROUNDS = 40
PerUser = Float[Array, "user subcarrier"]


def precode(
    channel: Matrices,
    n_active: Float[Array, ""],
    scheme: str,
    priorities: Float[Array, " user"] | None,
) -> Matrices:
    """Return the digital precoder: one column for each user, with a total power of 1."""
    if scheme == "max_min":
        return _with_equal_sinrs(channel)
    loading = 0 * n_active if scheme == "zero_forcing" else n_active
    columns = safe.scale(_unit_columns(channel, loading), n_active**-0.5)
    if scheme != "wmmse":
        return columns
    # A fixed number of rounds, so that derivatives of any order are those of what is computed.
    improve = jax.checkpoint(lambda columns, _: (_wmmse_round(channel, columns, priorities), None))
    return loops.scan(improve, columns, length=_WMMSE_ROUNDS)[0]


def rates(channel: Matrices, columns: Matrices) -> Float[Array, " user"]:
    """Return each user's rate over the band, in bit/s/Hz."""
    signal, disturbance = _received(channel, columns)
    return jnp.log1p(signal / disturbance).mean(axis=-1) / jnp.log(2)


@jax.jit
def _received(channel: Matrices, columns: Matrices) -> tuple[PerUser, PerUser]:
    """Return each user's signal power, and each user's noise plus interference power."""
    powers = safe.power(product(channel, columns))
    own = jnp.eye(len(powers), dtype=bool)[..., None]
    return diagonal(powers), 1 + jnp.where(own, 0, powers).sum(axis=1)


def _wmmse_round(
    channel: Matrices, columns: Matrices, priorities: Float[Array, " user"] | None
) -> Matrices:
    """Return `X = (E^H C E + sum(c) I)^-1 E^H diag(w r)`, up to a phase for each column.

    The linear system is over the users and not the chains, which stays accurate at a high SNR.
    """
    signal, disturbance = _received(channel, columns)
    weights = 1 + signal / disturbance
    shares = signal / (signal + disturbance) / disturbance
    if priorities is not None:
        weights, shares = (x * priorities[:, None] for x in (weights, shares))
    roots = safe.sqrt(_shares(shares))
    rows = safe.scale(channel, roots[:, None])
    columns = safe.scale(
        _regularized_inverse(rows, jnp.ones_like(shares)), safe.sqrt(weights)[None]
    )
    return _normalized(columns, (0, 1))


def _with_equal_sinrs(channel: Matrices) -> Matrices:
    """Return the precoder with the highest common SINR on each subcarrier (Schubert and Boche).

    By uplink-downlink duality, the columns are the MMSE filters of an uplink with balanced SINRs.
    """
    strengths = safe.power(channel).sum(axis=1)
    present = strengths > 1e-18

    def balanced(powers: PerUser, couplings: Float[Array, "user user subcarrier"]) -> PerUser:
        """Move halfway, in dB, to the powers that equalise the SINRs. A full step oscillates."""
        own = jnp.eye(len(powers), dtype=bool)[..., None]
        disturbance = 1 + jnp.where(own, 0, couplings * powers[None]).sum(axis=1)
        needed = _shares(jnp.where(present, safe.divide(disturbance, diagonal(couplings)), 0))
        return _shares(safe.sqrt(powers) * safe.sqrt(needed))

    def filters(powers: PerUser) -> Matrices:
        return _unit_columns(channel, 1 / jnp.where(powers > 0, powers, 1))

    def in_the_uplink(powers: PerUser, _: None) -> tuple[PerUser, None]:
        couplings = safe.power(product(channel, filters(powers)))
        return balanced(powers, couplings.swapaxes(0, 1)), None

    powers = _shares(safe.divide(1, jnp.where(present, strengths, 0)))
    powers = loops.scan(jax.checkpoint(in_the_uplink), powers, length=_BALANCING_ROUNDS)[0]
    couplings = safe.power(product(channel, columns := filters(powers)))
    in_the_downlink = lambda powers, _: (balanced(powers, couplings), None)  # noqa: E731
    powers = loops.scan(in_the_downlink, powers, length=_BALANCING_ROUNDS)[0]
    return safe.scale(columns, safe.sqrt(powers)[None])


def _shares(values: PerUser) -> PerUser:
    return safe.divide(values, values.sum(axis=0, keepdims=True))


def _unit_columns(channel: Matrices, loading: Float[Array, ""] | PerUser) -> Matrices:
    """Return the columns of `H^H (H H^H + diag(loading))^-1`, normalised.

    Rows are scaled to unit norm first, so that a far user keeps as many digits as a near one.
    """
    strengths = safe.power(channel).sum(axis=1)
    present = strengths > 1e-18
    strengths = jnp.where(present, strengths, 1)
    rows = jnp.where(present[:, None], safe.scale(channel, strengths[:, None] ** -0.5), 0)
    loadings = loading / strengths
    return _normalized(safe.scale(_regularized_inverse(rows, loadings), (1 + loadings)[None]), (0,))


@jax.jit
def _regularized_inverse(rows: Matrices, loadings: PerUser) -> Matrices:
    """Return `H^H (H H^H + diag(loadings))^-1`. A small ridge keeps coincident users finite."""
    gram = product(rows, adjoint(rows))
    ridge = 16 * len(rows) * float(jnp.finfo(rows.dtype).eps) * (diagonal(gram).real + 1e-9)
    root = inverse_root(gram + safe.scale(identity_like(gram), (loadings + ridge)[None]))
    return product(adjoint(rows), root, adjoint(root))


def _normalized(columns: Matrices, axes: tuple[int, ...]) -> Matrices:
    lengths = safe.sqrt(safe.power(columns).sum(axes, keepdims=True))
    return safe.scale(columns, safe.divide(1, lengths))
