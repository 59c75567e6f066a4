"""Starts for a channel with more paths than chains, whose strongest may all share one beam."""

from typing import Any

import jax
import jax.numpy as jnp

from ttdjax.methods.alternating import alternate, random_settings
from ttdjax.methods.choice import choose_paths, has_choice
from ttdjax.methods.closed_forms import Centered
from ttdjax.model.precoder import Precoder, Residual, to_residual
from ttdjax.model.sub_connected import unwrapped
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import Wavefront, wavefronts
from ttdjax.numerics import safe
from ttdjax.numerics.trees import join, pick, stack
from ttdjax.refine.starts import extra_starts

_MOST_FITTED = 3


def with_paths_chosen(system: System, target: AnyTarget, snr: Any) -> AnyTarget | None:
    """If it has a choice. Without an `snr`, at 0 dB between two antennas."""
    if not has_choice(target):
        return None
    usual = safe.divide(1, safe.power(jnp.asarray(unwrapped(target)[0].gains)).sum())
    return choose_paths(system, target, usual if snr is None else snr)


def starts_of_link(
    system: System,
    front: Wavefront,
    chosen: AnyTarget,
    is_rate: bool,
    count: int,
    n_nodes: int,
    rounds: int,
) -> Residual:
    """For a rate, the first are fitted to the digital precoder. Of the rest, half use `chosen`."""
    channel, n_parts = unwrapped(chosen)
    n_fitted, starts = min(count, _MOST_FITTED) if is_rate and n_parts == 1 else 0, []

    def aimed(own: Wavefront) -> Residual:
        starts = extra_starts(system, own, (count - n_fitted + 1) // 2, n_nodes, rounds)
        return starts._replace(turns=starts.turns + (front.turns - own.turns)[None])

    def fitted(start: Precoder) -> Residual:
        return to_residual(system, front, alternate(system, channel, start))

    if n_fitted:
        origins = [Centered().over_batch(system, chosen).precoder]
        origins += [
            random_settings(system, channel.n_chains, n, 1 / n**2) for n in range(1, n_fitted)
        ]
        starts.append(jax.vmap(fitted)(stack(origins)))
    if n_fitted < count:
        both = jax.vmap(aimed)(stack([wavefronts(system, chosen), front]))
        starts.append(jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), both))
    return pick(join(*starts), slice(count))
