"""The search for the order in which users take their parts of the band."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.errors import InputError
from ttdjax.methods.design import design
from ttdjax.methods.method import MethodLike, prepared
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_target,
    batch_shape,
    with_data_of,
    without_data,
)
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.model.targets.wavefront import local_direction
from ttdjax.numerics.trees import pick
from ttdjax.objectives import fair_gain
from ttdjax.objectives.base import ObjectiveLike, as_objective
from ttdjax.refine.method import Refine
from ttdjax.subclassing import replaced

# Five users have 120 orders, and six have 720.
_ALL_ORDERS_UP_TO = 5

Orders = Int[Array, "... user"]


def order_bands(
    system: System,
    users: TargetLike,
    objective: ObjectiveLike = fair_gain,
    method: MethodLike | None = None,
) -> tuple[AnyTarget, Orders]:
    """Search for the best assignment of users to sub-bands.

    Return the `SubBands` in the best order found, and the original index of each band's user. Each
    user keeps its number of subcarriers. With up to five users, every order is tried. With more,
    the search starts from the best of the given order and the two orders by angle, and swaps two
    users at a time while that improves the objective.

    Args:
        system: The hardware and the band.
        users: `SubBands` of any batch shape. Data attached by `WithData` is not reordered.
        objective: The objective that ranks the orders.
        method: The method that designs a precoder for each order. `None` uses `Refine(objective)`.
            `JPTA` is much faster.
    """
    check_system(system)
    if not isinstance(bands := without_data(target := as_target(users)), SubBands):
        raise InputError(f"users is a {type(bands).__name__}; it must be a ttdjax.SubBands.")
    check_target(system, bands)
    count, batch, score = bands.n_users, bands.batch_shape, as_objective(objective)
    method = prepared(Refine(objective) if method is None else method, system)

    def best_of(orders: Orders) -> Orders:
        """Return the best of the candidate orders, which lie along the first axis."""
        trials = _reordered(system, target, orders)[0]
        values = score(system, design(system, trials, method), trials)
        best = jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf), axis=0)
        return jnp.sum(orders * jax.nn.one_hot(best, len(orders), dtype=int, axis=0)[..., None], 0)

    def shuffled(order: Orders, shuffles: np.ndarray) -> Orders:
        return jnp.moveaxis(order[..., shuffles], -2, 0)

    order = jnp.broadcast_to(jnp.arange(count), (*batch, count))
    if count <= _ALL_ORDERS_UP_TO:
        order = best_of(shuffled(order, np.array(list(itertools.permutations(range(count))))))
        return _reordered(system, target, order)
    by_angle = _by_angle(system, bands)
    order, swaps = best_of(jnp.stack([order, by_angle, by_angle[..., ::-1]])), _swaps(count)
    for _ in range(count):
        before, order = order, best_of(shuffled(order, swaps))
        if not is_traced(order) and (order == before).all():
            break
    return _reordered(system, target, order)


def _swaps(count: int) -> Int[np.ndarray, "swap user"]:
    """List the identity order, and then every order with two users exchanged."""
    swaps = np.tile(np.arange(count), (1 + count * (count - 1) // 2, 1))
    for row, pair in zip(swaps[1:], itertools.combinations(range(count), 2), strict=True):
        row[list(pair)] = pair[::-1]
    return swaps


@at_either_precision
@jax.jit
def _reordered(system: System, target: AnyTarget, orders: Orders) -> tuple[AnyTarget, Orders]:
    """Reorder the users. Shares become subcarrier counts, so that no order rounds one to zero."""

    def one(system: System, target: AnyTarget, order: Orders) -> tuple[AnyTarget, Orders]:
        bands = without_data(target)
        bands = pick(replaced(bands, shares=bands.members(system).sum(axis=1)), order)
        return with_data_of(target, bands), order

    operands = (target, batch_shape(target)), (orders, orders.shape[:-1])
    return map_batch(eqx.Partial(one, system), *operands)


@at_either_precision
@jax.jit
def _by_angle(system: System, bands: SubBands) -> Orders:
    def one(system: System, bands: SubBands) -> Orders:
        aims = bands.aimed(system).aims
        return jnp.argsort(jax.vmap(lambda aim: local_direction(system, aim)[1])(aims))

    return map_batch(eqx.Partial(one, system), (bands, bands.batch_shape))
