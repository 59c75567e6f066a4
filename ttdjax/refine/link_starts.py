"""These starts serve a channel with more paths than chains, whose strongest may share one beam."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ttdjax.methods.alternating import alternate, random_settings
from ttdjax.methods.choice import choose_paths, has_choice
from ttdjax.methods.closed_forms import Centered
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.precoder import Precoder, Residual, to_residual
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, Target
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics import safe
from ttdjax.numerics.trees import join, pick, stack
from ttdjax.refine.starts import extra_starts
from ttdjax.refine.tuning import TUNING


def with_paths_chosen(system: System, target: AnyTarget, snr: ArrayLike | None) -> AnyTarget | None:
    """Order the paths by greedy rate if they outnumber the chains; otherwise return `None`.

    Without an `snr`, the rate is taken at 0 dB between two antennas.
    """
    if not has_choice(target):
        return None
    usual = safe.divide(1, safe.power(jnp.asarray(unwrapped(target)[0].gains)).sum())
    assert isinstance(target, Target)
    return choose_paths(system, target, usual if snr is None else snr)


def starts_of_link(
    system: System,
    target: AnyTarget,
    chosen: AnyTarget,
    is_rate: bool,
    count: int,
    n_nodes: int,
    rounds: int,
) -> Residual:
    """Return starts. A rate's first fit the digital precoder, and half the rest use `chosen`."""
    (channel, n_parts), front = unwrapped(chosen), wavefronts(system, target)
    n_fitted, starts = min(count, TUNING.most_fitted_starts) if is_rate and n_parts == 1 else 0, []

    def aimed(own: AnyTarget) -> Residual:
        starts = extra_starts(system, own, (count - n_fitted + 1) // 2, n_nodes, rounds)
        apart = front.turns - wavefronts(system, own).turns
        return starts._replace(turns=starts.turns + apart[None])

    def fitted(start: Precoder) -> Residual:
        return to_residual(system, front, alternate(system, channel, start))

    if n_fitted:
        origins = [Centered().design_batch(system, chosen).precoder]
        seeds = range(1, n_fitted)
        origins += [random_settings(system, channel.n_chains, n, 1 / n**2) for n in seeds]
        starts.append(jax.vmap(fitted)(stack(origins)))
    if n_fitted < count:
        both = jax.vmap(aimed)(stack([chosen, target]))
        starts.append(jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), both))
    return pick(join(*starts), slice(count))
