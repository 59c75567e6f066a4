"""Argument checks and batching that all rate functions share."""

from collections.abc import Callable
from types import UnionType
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.checks import Values, as_finite, common_shape, require
from ttdjax.errors import InputError
from ttdjax.model.channels.channel import AnyChannel, MultiUser
from ttdjax.model.channels.matrix_channel import MatrixChannel
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.hardware.settings import warn_if_too_wide
from ttdjax.model.precoder import AnyPrecoder, check_scored
from ttdjax.model.system import System, check_system, whole_array
from ttdjax.model.targets.base import AnyTarget

WHOLE_LINK = (
    "If you gave one to a method of your own, that method got one RF chain's beam at a time: "
    "make it a subclass of ttdjax.Method that sets whole_link = True."
)


def as_snr(snr: object) -> Values:
    """Check `snr` and return it as a linear power ratio."""
    snr = as_finite("snr", snr)
    require("snr", snr, lambda x: x >= 0, "is negative. It is a power ratio: use 10 ** (dB / 10)")
    return snr


def check_link(
    system: System, precoder: AnyPrecoder | None, link: object, kind: type | UnionType, snr: object
) -> tuple[Any, int, Float[Array, "..."]]:
    """Check a rate's arguments. Return the unwrapped link, the number of array parts, and SNR."""
    link, n_parts = unwrapped(target := link)
    check_system(system)
    name = "MultiUser" if kind is MultiUser else "Channel or MatrixChannel"
    if not isinstance(link, kind) or not isinstance(link, AnyChannel | MultiUser):
        given = "psi" if eqx.is_array_like(link) else f"a {type(link).__name__}"
        cure = "" if isinstance(link, AnyChannel | MultiUser) else f" {WHOLE_LINK}"
        if eqx.is_array_like(link) and jnp.iscomplexobj(link):
            given, cure = "an array", " Give channel matrices as ttdjax.MatrixChannel(H)."
        raise InputError(f"This rate needs a ttdjax.{name}, not {given}.{cure}")
    check_target(system, cast(AnyTarget, target))
    if precoder is not None:
        check_scored(system, precoder)
        n_chains = link.n_beams
        if precoder.batch_shape[-1:] != (n_chains,):
            raise InputError(
                f"precoder has batch shape {precoder.batch_shape}, whose last axis must run over "
                f"the {n_chains} RF chains. Design it for the {type(link).__name__} itself."
            )
        common_shape(precoder=precoder.batch_shape[:-1], channel=link.batch_shape)
        warn_if_too_wide(system, precoder)
    return link, n_parts, jnp.asarray(as_snr(snr), float)


def check_estimate(
    system: System, estimate: object, link: AnyChannel | MultiUser, n_parts: int
) -> Any:
    """Check and return the unwrapped channel estimate, or `None` if there is no estimate."""
    if estimate is None:
        return None
    estimate = unwrapped(estimate)[0]
    if not isinstance(estimate, AnyChannel if isinstance(link, AnyChannel) else MultiUser):
        raise InputError(
            f"estimate is a {type(estimate).__name__}. A digital stage is built from a whole "
            f"{type(link).__name__}, like the true one."
        )
    check_target(whole_array(system, n_parts), estimate)
    sizes = {"n_beams": "RF chains", "n_users": "users"}
    sizes |= {"n_receive": "receive antennas"} if isinstance(estimate, MatrixChannel) else {}
    for name, what in sizes.items():
        if (ours := getattr(estimate, name, 1)) != (theirs := getattr(link, name, 1)):
            raise InputError(f"estimate has {ours} {what}, and the true link {theirs}. Match them.")
    common_shape(estimate=estimate.batch_shape, channel=link.batch_shape)
    return estimate


def map_links(
    function: Callable[..., Array],
    precoders: tuple[AnyPrecoder | None, ...],
    links: tuple[AnyChannel | MultiUser | None, ...],
    *more: tuple[Array | None, tuple[int, ...]],
) -> Array:
    """Map `function(*precoders, *links, *more)` over the batch.

    Each entry of `more` is a pair of an array and its batch shape.
    """
    settings = ((x, () if x is None else x.batch_shape[:-1]) for x in precoders)
    return map_batch(
        function, *settings, *((x, () if x is None else x.batch_shape) for x in links), *more
    )


def with_snr(function: Callable[[Float[Array, ""]], Array], snr: Float[Array, "..."]) -> Array:
    """Apply `function` to each SNR. The axes of `snr` come first in the result."""
    results = jax.vmap(function)(snr.ravel())
    return results.reshape(snr.shape + results.shape[1:])
