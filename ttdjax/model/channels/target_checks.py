"""The checks that a target, and any channel in it, fits a system."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.errors import warn
from ttdjax.model.antennas.fields import require_covered
from ttdjax.model.channels.channel import Channel, matrices_in
from ttdjax.model.channels.matrix_channel import warn_if_squint_is_missing
from ttdjax.model.system import System, whole_array
from ttdjax.model.targets.base import (
    AnyTarget,
    as_object,
    beams_of,
)
from ttdjax.units import format_quantity

_TOLERATED_RADIANS = 0.03


def check_beams(system: System, target: AnyTarget) -> None:
    """Refuse beams that do not fit the subcarriers, or that the pattern's table does not cover."""
    as_object(target).check(system)
    if system.pattern is not None and matrices_in(target) is None:
        require_covered(system, beams_of(system, target))


def check_target(system: System, target: AnyTarget) -> None:
    """Run `check_beams`, check all paths too, and warn of delays the system cannot resolve."""
    check_beams(system, target)
    for channel in jax.tree.leaves(target, is_leaf=lambda node: isinstance(node, Channel)):
        if isinstance(channel, Channel):
            require_covered(system, channel.departure)
        if not isinstance(channel, Channel) or is_traced(channel.delays, system.bandwidth):
            continue
        if not channel.allow_aliasing and not is_traced(channel.gains):
            _warn_if_aliased(system, channel)
        longest = float(np.max(np.abs(channel.delays), initial=0))
        eps = float(jnp.finfo(jnp.result_type(float)).eps)
        error = np.pi * float(system.bandwidth) * longest * eps
        if error > _TOLERATED_RADIANS:
            warn(
                f"In float32, a path delay of {longest:.3g} s is off by up to {error:.2g} rad at "
                "the edge of the band, so the channel is wrong. Subtract the delay that all paths "
                "share, or use float64 (jax_enable_x64, --precision double)."
            )


def check_designed_for(system: System, target: AnyTarget) -> None:
    """Run `check_target`, and warn of matrices with too little beam squint for TTDs to help."""
    check_target(system, target)
    if (channel := matrices_in(target)) is not None:
        n_parts = channel.matrices.shape[-1] // system.n_antennas
        warn_if_squint_is_missing(whole_array(system, n_parts), channel)


def _warn_if_aliased(system: System, channel: Channel) -> None:
    delays, present = np.asarray(channel.delays), np.asarray(channel.gains) != 0
    first = delays.min(axis=-1, keepdims=True, where=present, initial=np.inf)
    spread = float(np.max(delays - first, where=present, initial=0))
    if spread > (symbol := system.n_subcarriers / float(system.bandwidth)):
        warn(
            f"A channel's delays spread over {format_quantity(spread, 'time')}, and a symbol lasts "
            f"K / B = {format_quantity(symbol, 'time')}. The subcarriers alias such delays, and "
            "rates ignore that symbols would overlap. Take at least "
            f"{math.ceil(spread * float(system.bandwidth)):,} subcarriers; or, to keep these as a "
            "sample of the band, give the channel allow_aliasing=True (--allow-aliasing)."
        )
