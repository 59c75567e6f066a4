"""Compilation and timing of each stage of a study, on all devices."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ttdjax._runtime.compiling import compile_now, fresh_numpy_views
from ttdjax._runtime.fingerprint import is_key
from ttdjax._runtime.memory import make_room_for_a_program
from ttdjax.studies.engine.chunk import AXIS

_SAME, _SPLIT = PartitionSpec(), PartitionSpec(AXIS)


class Call(NamedTuple):
    """A call `function(*shared, *sharded)` on each device. If `whole`, all get the same result."""

    function: Callable[..., PyTree]
    shared: tuple[PyTree, ...]
    sharded: tuple[PyTree, ...]
    whole: bool = False


class Timed(NamedTuple):
    """The result of a call, and the seconds spent running and compiling it."""

    result: PyTree
    running: float
    compiling: float


class Compiler:
    """A runner that compiles each call once for each set of shapes."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._executables: dict[tuple, jax.stages.Compiled] = {}

    def run(self, call: Call) -> Timed:
        """Run a call, and compile it first if it is new."""
        began, (arrays, static) = time.perf_counter(), split(call)
        everywhere = NamedSharding(self._mesh, _SAME)
        inputs = fresh_numpy_views(jax.tree.map(_off_any_mesh, arrays), everywhere), call.sharded
        leaves, structure = jax.tree.flatten(inputs)
        key = (static, structure, *((x.shape, x.dtype) for x in leaves))
        if is_new := key not in self._executables:
            if make_room_for_a_program():
                self._executables.clear()
            self._executables[key] = compile_now(on_mesh.lower(self._mesh, static, *inputs))
        ready = time.perf_counter()
        result = jax.block_until_ready(self._executables[key](*inputs))
        return Timed(result, time.perf_counter() - ready, (ready - began) * is_new)


def split(call: Call) -> tuple[tuple[Array | None, ...], tuple]:
    """Return the arrays that all devices share, and the part of a call that is compiled in."""
    shared, structure = jax.tree.flatten(call.shared)
    arrays, rest = eqx.partition(tuple(shared), eqx.is_array)
    return arrays, (call.function, call.whole, structure, rest)


def _off_any_mesh(array: Array | np.ndarray) -> Array | np.ndarray:
    """Copy an array off the user's mesh, because the study has a mesh of its own."""
    if not isinstance(array, jax.Array) or jax.typeof(array).sharding.mesh.empty:
        return array
    if not is_key(array):
        return np.asarray(array)
    integers = jax.device_put(np.asarray(jax.random.key_data(array)))
    return jax.random.wrap_key_data(integers, impl=jax.random.key_impl(array))


@functools.partial(jax.jit, static_argnums=(0, 1))
def on_mesh(mesh: Mesh, static: tuple, arrays: tuple[Array | None, ...], sharded: PyTree) -> PyTree:
    """Run what `split` returned on each device of the mesh."""
    function, whole, structure, rest = static

    def on_device(arrays: tuple[Array | None, ...], sharded: PyTree) -> PyTree:
        return function(*structure.unflatten(eqx.combine(arrays, rest)), *sharded)

    specs = {"in_specs": (_SAME, _SPLIT), "out_specs": _SAME if whole else _SPLIT}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(arrays, sharded)
