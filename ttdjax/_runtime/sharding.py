"""The split of a batch on a mesh, so that each device computes its own part.

A function of one item is traced off the mesh, and runs in `jax.shard_map`. That works only if the
function closes over no array that lies on the mesh.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ttdjax._runtime.jaxprs import nested, once_per_jaxpr, one_of, stage_varying
from ttdjax.errors import InputError, warn

_TIED = (
    "A function of yours closes over a JAX array that was made on the mesh, so it cannot run on "
    "each device apart. Make that array with NumPy, or keep it in a field of an eqx.Module."
)

# A pytree, and the shape of the batch axes that all its leaves start with.
Operand = tuple[PyTree, tuple[int, ...]]
# For each axis of a batch, the axes of the mesh that it is split over.
Split = list[tuple[str, ...]]


def usable_devices() -> np.ndarray:
    """Return the devices of the mesh that the user has set, or else all."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    return np.ravel(jax.sharding.get_mesh().devices if is_set else np.array(jax.devices()))


def stage_for_one_device(
    function: Callable[..., PyTree], *examples: PyTree
) -> tuple[Jaxpr, tuple[list[Any], list[Any]], PyTree]:
    """Call `stage` off the mesh. The function's arrays on the mesh become the first inputs.

    The constants are returned together with those arrays.
    """
    own, rest = eqx.partition(
        function, lambda x: isinstance(x, jax.Array) and _is_tied(jax.typeof(x))
    )
    with _off_the_mesh():
        whole = lambda own, *arguments: eqx.combine(own, rest)(*arguments)  # noqa: E731
        jaxpr, constants, shapes = stage_varying(whole, one_of(own, ()), *examples)
    return jaxpr, (constants, jax.tree.leaves(own)), shapes


@once_per_jaxpr
def is_tied_to_mesh(jaxpr: Jaxpr) -> bool:
    """Tell whether the type of any value in a program names a mesh."""
    made = (x.aval for equation in jaxpr.eqns for x in equation.outvars)
    parts = (part for equation in jaxpr.eqns for part in nested(equation))
    return any(map(_is_tied, made)) or any(map(is_tied_to_mesh, parts))


def on_every_device(function: Callable[..., PyTree], *operands: Operand) -> PyTree:
    """Call `function(*operands)` with the whole batch, and shard only its result."""
    mesh = _mesh_of(operands)
    if mesh.manual_axes:
        raise InputError(_TIED)
    split = _split(mesh, jax.numpy.broadcast_shapes(*(batch for _, batch in operands)), operands)
    if not any(split):
        return function(*operands)
    warn(f"{_TIED} Until then, every device may do all of the work.")
    with jax.sharding.use_abstract_mesh(mesh):
        return _placed(mesh, function(*((_placed(mesh, x, []), n) for x, n in operands)), split)


def on_each_device(function: Callable[..., PyTree], *operands: Operand) -> PyTree:
    """Call `function(*operands)`. On a mesh, each device gets only its part of the batch."""
    mesh = _mesh_of(operands)
    if mesh.empty or mesh.manual_axes:
        return function(*operands)
    shape = jax.numpy.broadcast_shapes(*(batch for _, batch in operands))
    split = _split(mesh, shape, operands)
    if not any(split) and not mesh.explicit_axes:
        return function(*operands)

    def own_split(batch: tuple[int, ...]) -> Split:
        aligned = split[len(shape) - len(batch) :]
        return [names if size > 1 else () for size, names in zip(batch, aligned, strict=True)]

    def part_of(batch: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(n // _count(mesh, x) for n, x in zip(batch, own_split(batch), strict=True))

    def on_device(*trees: PyTree) -> PyTree:
        return function(*((x, part_of(own[1])) for x, own in zip(trees, operands, strict=True)))

    splits = [own_split(batch) for _, batch in operands]
    specs = {"in_specs": tuple(map(_spec, splits)), "out_specs": _spec(split)}
    with jax.sharding.use_abstract_mesh(mesh):
        trees = [_placed(mesh, tree, own) for (tree, _), own in zip(operands, splits, strict=True)]
        return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(*trees)


def _is_tied(kind: object) -> bool:
    sharding = getattr(kind, "sharding", None)
    return sharding is not None and not (sharding.mesh.empty or sharding.mesh.manual_axes)


def _off_the_mesh() -> contextlib.AbstractContextManager[object]:
    if jax.sharding.get_abstract_mesh().manual_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def _mesh_of(operands: tuple[Operand, ...]) -> AbstractMesh:
    leaves = jax.tree.leaves([tree for tree, _ in operands])
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _split(mesh: AbstractMesh, shape: tuple[int, ...], operands: tuple[Operand, ...]) -> Split:
    """Split as the operands' types say. An Auto axis, which no type names, takes one it divides."""
    split: Split = [() for _ in shape]
    for tree, batch in operands:
        for leaf in jax.tree.leaves(tree):
            entries = tuple(jax.typeof(leaf).sharding.spec)[: len(batch)]
            for axis, entry in enumerate(entries, len(shape) - len(batch)):
                names = (entry,) if isinstance(entry, str) else entry or ()
                if not split[axis] and not set(names).intersection(sum(split, ())):
                    split[axis] = names
    for name in mesh.auto_axes:
        fitting = [i for i, n in enumerate(shape) if n and not n % _count(mesh, (*split[i], name))]
        if fitting:
            split[min(fitting, key=lambda axis: len(split[axis]))] += (name,)
    return split


def _placed(mesh: AbstractMesh, tree: PyTree, split: Split) -> PyTree:
    """Give every leaf the type that `shard_map` expects. Slicing a whole array moves no data."""
    if not mesh.explicit_axes:
        return tree
    explicit = [tuple(x for x in names if x in mesh.explicit_axes) for names in split]

    def placed(leaf: Array) -> Array:
        return jax.sharding.reshard(leaf, NamedSharding(mesh, _spec(explicit)))

    return jax.tree.map(placed, tree)


def _count(mesh: AbstractMesh, names: tuple[str, ...]) -> int:
    return math.prod(mesh.shape[name] for name in names)


def _spec(split: Split) -> PartitionSpec:
    return PartitionSpec(*(names or None for names in split))
