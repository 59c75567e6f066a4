"""The choice of the paths that the RF chains aim at."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.errors import InputError
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.metrics.links import check_link
from ttdjax.metrics.reception import receive_factor
from ttdjax.model.channels.channel import AnyChannel, Channel
from ttdjax.model.channels.sub_connected import SubConnected, unwrapped
from ttdjax.model.hardware.network import network_of
from ttdjax.model.signal import Signal, dense, steering, weights
from ttdjax.model.system import System, ideal_devices, whole_array
from ttdjax.model.targets.base import AnyTarget, Target, with_data_of, without_data
from ttdjax.numerics import loops, safe
from ttdjax.numerics.whitening import whitened
from ttdjax.subclassing import replaced

_EVERY, _LEAST_SUBCARRIERS = 8, 16


def choose_paths(system: System, channel: Target, snr: ArrayLike) -> Target:
    """Return the same channel with its paths reordered, so that the RF chains aim at the best ones.

    The strongest paths often belong to one cluster, and so would get nearly the same beam. The
    choice is therefore greedy: each step adds the path whose `ClosedForm` beam raises the rate
    most, until every RF chain has a path. The rate is evaluated with equal power, on every eighth
    subcarrier (more densely if there are fewer than 128). The remaining paths keep their order. The
    cost is linear in the number of paths.

    Args:
        system: The transmitter and the band.
        channel: A `Channel` of any batch shape. A `MatrixChannel` has no paths, so its `beams` are
            set to the best directions for this SNR.
        snr: One linear SNR, defined as in `achievable_rate`.
    """
    link, n_parts, snr = check_link(system, None, channel, AnyChannel, snr)
    if snr.shape:
        raise InputError(f"snr has shape {snr.shape}. Paths are chosen for one SNR.")
    if isinstance(link := replaced(link, receiver=None), Channel):
        chosen = _reordered(_for_choosing(system, n_parts), link, snr)
    else:
        chosen = link.aimed_for(whole_array(system, n_parts), snr)
    if isinstance(without_data(channel), SubConnected):
        chosen = SubConnected(system, chosen)
    return with_data_of(channel, chosen)  # pyright: ignore[reportReturnType]


def has_choice(target: AnyTarget) -> bool:
    """Return whether `target` is a channel with more paths than RF chains."""
    link = unwrapped(target)[0]
    return isinstance(link, Channel) and link.gains.shape[-1] > link.n_chains


def _for_choosing(system: System, n_parts: int) -> System:
    """Return the system on which to rate a beam. If chains differ, it has their combined range."""
    if n_parts == 1 and not system.wiring.both_ways:
        return system
    reach = n_parts * network_of(system).reach
    return whole_array(system, n_parts).replace(wiring=None, ttd=None, t_max=reach)


@at_either_precision
@eqx.filter_jit
def _reordered(system: System, channel: Channel, snr: Float[Array, ""]) -> Channel:
    def one(system: System, snr: Array, channel: Channel) -> Channel:
        order = _order(system, channel, snr)
        return jax.tree.map(lambda leaf: leaf[order], channel)

    return map_batch(eqx.Partial(one, system, snr), (channel, channel.batch_shape))


def _order(system: System, channel: Channel, snr: Float[Array, ""]) -> Int[Array, " path"]:
    stride = min(max(system.n_subcarriers // _LEAST_SUBCARRIERS, 1), _EVERY)
    kept, count = slice(stride // 2, None, stride), len(channel.gains)

    def on_subcarriers(signal: Signal) -> Array:
        return jax.lax.collapse(dense(system, signal, kept), 0, 2).T

    def of_path(path: AnyTarget) -> tuple[Array, Array]:
        beam = weights(ideal := ideal_devices(system), ClosedForm()(ideal, path))
        return on_subcarriers(steering(system, path)), on_subcarriers(beam)

    # From here on the subcarrier is the first axis, and the path the second.
    toward, beams = jax.vmap(of_path, out_axes=1)(channel.departure)
    factors = jnp.moveaxis(receive_factor(system, channel)[..., kept], -1, 0)
    matrix = jax.vmap(safe.complex_matmul)(factors, toward)
    share = jnp.sqrt(snr / min(channel.n_chains, channel.n_receive)) / system.n_antennas
    seen = safe.scale(jax.vmap(safe.complex_matmul)(beams, matrix.mT), share)
    beams = beams / system.n_antennas**0.5

    # The state: each beam's part orthogonal to the chosen beams, and what it adds at the receiver.
    def add(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, Array]:
        beams, seen, taken = state
        # A beam in the span of the chosen beams leaves only rounding errors, so add a floor.
        lengths = safe.power(beams).sum(axis=-1) + 1e3 * float(jnp.finfo(beams.dtype).eps)
        rates = jnp.log1p(safe.power(seen).sum(axis=-1) / lengths).mean(axis=0)
        best = jnp.argmax(jnp.where(taken, -2, jnp.where(channel.gains != 0, rates, -1)))
        unit = lengths[:, best, None] ** -0.5
        beam, heard = (safe.scale(x[:, best], unit)[:, None] for x in (beams, seen))
        overlaps = (beams * beam.conj()).sum(axis=-1, keepdims=True)
        beams, seen = beams - overlaps * beam, seen - overlaps * heard
        return (beams, whitened(seen, heard, axis=-1), taken.at[best].set(True)), best

    start = jax.lax.stop_gradient((beams, seen, jnp.zeros(count, bool)))
    (*_, taken), chosen = loops.scan(add, start, length=channel.n_chains)
    return jnp.append(chosen, jnp.argsort(taken, stable=True)[: count - channel.n_chains])
