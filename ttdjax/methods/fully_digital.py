"""The fully digital precoder, as a method and as the goal that several baselines approximate."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ttdjax._runtime.tracing import pure
from ttdjax.errors import InputError
from ttdjax.methods.method import Method
from ttdjax.metrics.matrices import channel_matrix
from ttdjax.metrics.signals import steering
from ttdjax.model.channels.beam_choice import at_unit_power
from ttdjax.model.channels.channel import AnyChannel, MultiUser
from ttdjax.model.channels.sub_connected import SubConnected
from ttdjax.model.precoder import Weights
from ttdjax.model.system import System
from ttdjax.model.targets.base import TargetLike, as_target, without_data
from ttdjax.numerics import safe
from ttdjax.numerics.eigh import eigh_descending
from ttdjax.numerics.small_matrices import (
    Matrices,
    adjoint,
    diagonal,
    identity_like,
    inverse_root,
    product,
)

Tall = Complex[Array, "subcarrier antenna _"]

# A baseline ignores a mode with less than this fraction of the strongest mode's power.
_WEAKEST_FITTED = 1e-5


class FullyDigital(Method):
    """A fully digital array, with an RF chain for each antenna, as a reference method in a study.

    The method returns `Weights`. For a beam they are the matched filter on each subcarrier, and for
    a link the strongest right singular vectors of $H_k$. Their rate equals `digital_rate`. A study
    adds no hardware errors to these weights.

    Examples:
        >>> import ttdjax as tj
        >>> weights = tj.design(tj.System(), 0.9, tj.FullyDigital())
        >>> print(f"{tj.array_gain(tj.System(), weights, 0.9).min():.3f}")
        1.000
    """

    whole_link: ClassVar[bool] = True
    _receiver: System | None = eqx.field(default=None, init=False, repr=False)

    @pure
    def __call__(self, system: System, target: TargetLike) -> Weights:
        link = without_data(target := as_target(target))
        if isinstance(link, SubConnected):
            raise InputError(
                "FullyDigital needs all antennas, and the system of a SubConnected link has those "
                "of one chain. In a study, give (system.replace(n_antennas=...), FullyDigital()) "
                "with the whole aperture's count. Otherwise use digital_rate."
            )
        if not isinstance(link, AnyChannel | MultiUser):
            return Weights(_unit_columns(steering(system, target).conj()) * system.n_antennas**0.5)
        columns = _modes(link_matrix(system, link, self._receiver), link.n_beams)[1]
        unit = jax.vmap(_unit_columns)(columns.T) * system.n_antennas**0.5
        return Weights(on_active_chains(unit, link.active_chains))


def link_matrix(
    system: System, link: AnyChannel | MultiUser, receiver: System | None = None
) -> Complex[Array, "subcarrier _ antenna"]:
    """Return the `H` of one link. Several users count as one receiver, with a row for each."""
    if isinstance(link, MultiUser):
        return channel_matrix(system, link.channels)[:, :, 0].swapaxes(0, 1)
    return channel_matrix(system, link, receiver=receiver)


def digital_columns(system: System, link: AnyChannel | MultiUser, n_streams: int | None) -> Tall:
    """Return the strongest right singular vectors of `H`, with zeros for modes without power."""
    matrix = link_matrix(system, link)
    if (most := min(link.n_beams, matrix.shape[1])) < (n_streams or 0):
        raise InputError(
            f"n_streams = {n_streams} is more than chains and receive antennas allow: {most}."
        )
    values, columns = _modes(matrix, n_streams or most)
    values = jnp.where(values > _WEAKEST_FITTED * values[:1], values, 0)
    return safe.scale(columns, safe.divide(1, safe.sqrt(values)).T[:, None])


def on_active_chains(
    values: Inexact[Array, "chain ..."], active: Bool[Array, " chain"]
) -> Inexact[Array, "chain ..."]:
    """Assign the first entries of `values`, in order, to the active RF chains."""
    return values[jnp.argsort(jnp.argsort(~active, stable=True))]


def overlaps(first: Tall, second: Tall) -> Matrices:
    """Return `first^H second` on each subcarrier."""
    return jnp.moveaxis(jax.vmap(safe.complex_matmul)(first.conj().mT, second), 0, -1)


def ridge_inverse(gram: Matrices) -> Matrices:
    """Invert a Gram matrix with a small ridge, which approximates the pseudo-inverse."""
    size = diagonal(gram).real.sum(axis=0)[None, None] + 1e-15
    ridge = 8 * float(jnp.finfo(gram.dtype).eps) * size
    root = inverse_root(gram + safe.scale(identity_like(gram), ridge))
    return product(root, adjoint(root))


def _modes(
    matrix: Complex[Array, "subcarrier _ antenna"], count: int
) -> tuple[Float[Array, "mode subcarrier"], Tall]:
    """Return each mode's power, and its right singular vector times its singular value."""
    columns = at_unit_power(matrix).conj().mT
    values, vectors = eigh_descending(overlaps(columns, columns))
    modes = product(columns.transpose(1, 2, 0), vectors[:, :count]).transpose(2, 0, 1)
    lacking = (0, max(count - len(values), 0))
    return jnp.pad(values[:count], [lacking, (0, 0)]), jnp.pad(modes, [(0, 0), (0, 0), lacking])


def _unit_columns(
    values: Complex[Array, "antenna subcarrier"],
) -> Complex[Array, "antenna subcarrier"]:
    return safe.scale(values, safe.divide(1, safe.sqrt(safe.power(values).sum(0, keepdims=True))))
