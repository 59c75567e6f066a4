"""The mapping of a function of one item over any batch, in blocks that stay in the cache."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from ttdjax._runtime.cost import Cost, cost_of
from ttdjax._runtime.jaxprs import evaluate, one_of
from ttdjax._runtime.memory import bytes_set_by, memory_limit, require_memory
from ttdjax._runtime.sharding import (
    Operand,
    is_tied_to_mesh,
    on_each_device,
    on_every_device,
    stage_for_one_device,
)
from ttdjax.errors import warn
from ttdjax.numerics.loops import is_accelerated
from ttdjax.numerics.trees import pick


class _Device(NamedTuple):
    block_bytes: float
    most_block_bytes: float
    chunk_bytes: float
    operations_a_second: float


# A CPU is fastest when a block's temporaries stay in its cache; an accelerator when it is full.
_CPU = _Device(2.0**24, 2.0**28, 2.0**25, 1e10)
_ACCELERATOR = _Device(math.inf, math.inf, math.inf, 2e11)
BLOCK_VARIABLE = "TTDJAX_BLOCK_GB"
# The compiler orders the work differently from the trace, and may then keep more alive.
_HEADROOM = 2
# An operand is broadcast over a batch up to this many numbers.
_MOST_COPIED = 2**22
_CHUNK_SECONDS = 2
_LONG_SECONDS = 120


def map_batch(function: Callable[..., Any], *operands: Operand) -> PyTree:
    """Apply `function` to each item of `(pytree, batch shape)` operands, broadcast together.

    The function is traced once, for one item, and the trace says how many items fit in a block. A
    sharded batch stays sharded if the function holds its arrays as leaves, as `eqx.Partial` does.
    """
    jaxpr, shared, shapes = stage_for_one_device(function, *(one_of(*x) for x in operands))
    mapped = partial(_map_on_device, jaxpr, shapes)
    if is_tied_to_mesh(jaxpr):
        return on_every_device(mapped, (shared, ()), *operands)
    return on_each_device(mapped, (shared, ()), *operands)


def _map_on_device(jaxpr: Jaxpr, shapes: PyTree, shared: Operand, *operands: Operand) -> PyTree:
    shape = jnp.broadcast_shapes(*(batch for _, batch in operands))
    count, (constants, own) = math.prod(shape), shared[0]
    _require_room(cost_of(jaxpr), count)

    # A large operand that many items share is looked up by each, and not copied for the batch.
    tables = [_as_table(*operand, count) for operand in operands]
    operands = tuple(
        (tree if table is None else np.arange(math.prod(batch)).reshape(batch), batch)
        for (tree, batch), table in zip(operands, tables, strict=True)
    )

    def one(*items: PyTree) -> PyTree:
        trees = [
            x if table is None else pick(table, x) for x, table in zip(items, tables, strict=True)
        ]
        return evaluate(jaxpr, constants, shapes, own + jax.tree.leaves(trees))

    def flat(leaf: Any, batch: tuple[int, ...]) -> Array:
        item = jnp.shape(leaf)[len(batch) :]
        if count == 1:
            return jnp.asarray(leaf).reshape(item)
        return jnp.broadcast_to(leaf, shape + item).reshape(count, *item)

    items = [jax.tree.map(lambda x, b=batch: flat(x, b), tree) for tree, batch in operands]
    if count == 1:  # Under `vmap`, loops take longer to trace and to compile.
        return jax.tree.map(lambda x: jnp.reshape(x, shape + jnp.shape(x)), one(*items))
    block = _block_size(count, _largest_block(cost_of(jaxpr)))
    results = jax.vmap(one)(*items) if block == count else _in_blocks(one, items, count, block)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def _as_table(tree: PyTree, batch: tuple[int, ...], count: int) -> PyTree | None:
    """Return a shared operand along one axis, if `count` copies of its items would be large."""
    size, leaves = math.prod(batch), jax.tree.leaves(tree)
    if size >= count or sum(map(jnp.size, leaves)) / size * count <= _MOST_COPIED:
        return None
    return jax.tree.map(lambda x: jnp.reshape(x, (size, *jnp.shape(x)[len(batch) :])), tree)


def _in_blocks(function: Callable[..., Any], items: list[PyTree], count: int, block: int) -> PyTree:
    def split(leaf: Array) -> Array:
        item = leaf.shape[1:]
        if padding := -count % block:
            # Repeating the last item avoids compiling a second body for the remainder.
            leaf = jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (padding, *item))])
        return leaf.reshape(len(leaf) // block, block, *item)

    results = jax.lax.map(lambda xs: jax.vmap(function)(*xs), jax.tree.map(split, items))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], results)


def items_per_chunk(programs: Sequence[Jaxpr], wanted: int | None) -> int:
    """Count the items that one device takes through all `programs` between two reports."""
    costs = [cost_of(program) for program in programs]
    for cost in costs:
        _require_room(cost, 1)
        warn_if_long(cost, "Each sample")
    held, device = max(sum(cost.output for cost in costs), 1), _device()
    seconds = max(sum(cost.operations for cost in costs), 1) / device.operations_a_second
    best = min(device.chunk_bytes / held, _CHUNK_SECONDS / seconds) if wanted is None else wanted
    return max(int(min(best, memory_limit() / 8 / held)), 1)


def map_starts(function: Callable[..., PyTree], *starts: PyTree) -> PyTree:
    """Map over the first axis of a few starts: in sequence on a CPU, and otherwise as a batch.

    In sequence, the starts reuse the kernels of a single start, which XLA compiles only once.
    """
    if not is_accelerated():
        return jax.lax.map(lambda own: function(*own), starts)
    batch = jax.tree.leaves(starts)[0].shape[:1]
    return map_batch(function, *((own, batch) for own in starts))


def block_plan() -> str:
    """Describe the settings that decide block sizes, and so the trace of any batched function."""
    return f"{jax.default_backend()}, {_device().block_bytes:.0f} to {_ceiling():.0f} bytes"


def _device() -> _Device:
    device = _ACCELERATOR if is_accelerated() else _CPU
    if (chosen := bytes_set_by(BLOCK_VARIABLE)) is None:
        return device
    return device._replace(block_bytes=chosen, most_block_bytes=chosen)


def _ceiling() -> float:
    """Return the most bytes that a block may take on its most expensive branch."""
    # By default, half of the limit is left to the batch itself.
    share = 1 if bytes_set_by(BLOCK_VARIABLE) else 1 / 2 / _HEADROOM
    return min(_device().most_block_bytes, share * memory_limit())


def _largest_block(cost: Cost) -> int:
    return max(int(min(_device().block_bytes / (cost.usual + 1), _ceiling() / (cost.peak + 1))), 1)


def _require_room(cost: Cost, count: int) -> None:
    require_memory(cost.peak, "One target")
    require_memory((count - 1) * cost.output + cost.peak, f"A batch of {count:,}")


def warn_if_long(cost: Cost, what: str) -> None:
    """Warn before compilation if a program is estimated to run for minutes."""
    seconds = cost.operations / _device().operations_a_second
    if seconds > _LONG_SECONDS:
        warn(
            f"{what} will take minutes: very roughly {float(f'{seconds / 60:.1g}'):,.0f}. Ctrl-C "
            "ends it. Fewer antennas, targets, steps or starts shorten it; so does "
            "Refine(search_sweeps=0) on coarse hardware."
        )


def _block_size(count: int, largest: int) -> int:
    """Choose the size near `largest` with the least padding, which costs a copy of the batch."""
    if count <= largest:
        return count
    return min(range(largest, largest // 2, -1), key=lambda size: -count % size)
