"""The rates share these checks of their arguments, and their batching."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.checks import Values, as_finite, common_shape, require
from ttdjax.errors import InputError
from ttdjax.model.channels.channel import Channel, MultiUser, check_target
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.hardware.settings import warn_if_too_wide
from ttdjax.model.precoder import AnyPrecoder, check_scored
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import batch_shape

WHOLE_LINK = (
    "If you gave one to a method of your own, that method got one RF chain's beam at a time: "
    "make it a subclass of ttdjax.Method that sets whole_link = True."
)


def as_snr(snr: object) -> Values:
    """Return a checked power ratio."""
    snr = as_finite("snr", snr)
    require("snr", snr, lambda x: x >= 0, "is negative. It is a power ratio: use 10 ** (dB / 10)")
    return snr


def check_link(
    system: System, precoder: AnyPrecoder | None, link: object, kind: type, snr: object
) -> tuple[Any, int, Float[Array, "..."]]:
    """Check the arguments of a rate. Return the bare link, its aperture's parts and the SNR."""
    link, n_parts = unwrapped(link)
    check_system(system)
    if not isinstance(link, kind) or not isinstance(link, Channel | MultiUser):
        given = "psi" if eqx.is_array_like(link) else f"a {type(link).__name__}"
        cure = "" if isinstance(link, Channel | MultiUser) else f" {WHOLE_LINK}"
        raise InputError(f"This rate needs a ttdjax.{kind.__name__}, not {given}.{cure}")
    check_target(system, link)
    if precoder is not None:
        check_scored(system, precoder)
        n_chains = batch_shape(link.beams)[-1]
        if precoder.batch_shape[-1:] != (n_chains,):
            raise InputError(
                f"precoder has batch shape {precoder.batch_shape}, whose last axis must run over "
                f"the {n_chains} RF chains. Design it for the {kind.__name__} itself."
            )
        common_shape(precoder=precoder.batch_shape[:-1], channel=link.batch_shape)
        warn_if_too_wide(system, precoder)
    return link, n_parts, jnp.asarray(as_snr(snr), float)


def check_estimate(system: System, estimate: object, link: Channel | MultiUser) -> Any:
    """Return the bare estimate of a link, or `None` if there is none."""
    if estimate is None:
        return None
    estimate = unwrapped(estimate)[0]
    if not isinstance(estimate, Channel if isinstance(link, Channel) else MultiUser):
        raise InputError(
            f"estimate is a {type(estimate).__name__}. A digital stage is built from a whole "
            f"{type(link).__name__}, like the true one."
        )
    check_target(system, estimate)
    if (ours := batch_shape(estimate.beams)[-1]) != (theirs := batch_shape(link.beams)[-1]):
        raise InputError(f"estimate has {ours} RF chains, and the true link {theirs}. Match them.")
    common_shape(estimate=estimate.batch_shape, channel=link.batch_shape)
    return estimate


def map_links(
    function: Callable[..., Array],
    precoders: tuple[AnyPrecoder | None, ...],
    links: tuple[Channel | MultiUser | None, ...],
) -> Array:
    """Apply `function(*precoders, *links)` over the batch."""
    settings = ((x, () if x is None else x.batch_shape[:-1]) for x in precoders)
    return map_batch(function, *settings, *((x, () if x is None else x.batch_shape) for x in links))


def with_snr(function: Callable[[Float[Array, ""]], Array], snr: Float[Array, "..."]) -> Array:
    """Apply `function` to each SNR; their axes come first."""
    results = jax.vmap(function)(snr.ravel())
    return results.reshape(snr.shape + results.shape[1:])
