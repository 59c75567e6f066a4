"""Sharding the chunks of a study over all devices."""

import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ttdjax.model.channel import check_resolution
from ttdjax.model.system import System
from ttdjax.numerics.batching import items_per_chunk
from ttdjax.numerics.fingerprint import is_key
from ttdjax.studies.engine import chunk, processes
from ttdjax.studies.engine.programs import Programs
from ttdjax.studies.engine.study import Study
from ttdjax.studies.engine.tally import Totals


class Runner:
    """Runs the chunks of a study, and compiles each program once for each set of shapes."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._mesh = Mesh(np.array(jax.devices()), (chunk.AXIS,))
        self._compiled: dict[Any, Any] = {}

    def chunk_size(self, programs: Programs, wanted: int | None) -> int:
        """A multiple of the device count that takes a few seconds, and needs little padding."""
        n_samples, n_devices = self._study.n_samples, self._mesh.size
        scoring = [*programs.metrics.values()] or [programs.gains]
        steps = [programs.draw, *programs.designs.values(), *scoring * len(programs.designs)]
        share = items_per_chunk(
            [step.jaxpr for step in steps if step is not None],
            None if wanted is None else -(-wanted // n_devices),
        )
        n_chunks = -(-n_samples // (share * n_devices))
        return -(-n_samples // (n_chunks * n_devices)) * n_devices

    def run(self, system: System, programs: Programs, start: int, size: int) -> Totals:
        """The totals of the samples from `start` on."""
        study = self._study
        count = np.uint32(min(size, study.n_samples - start))

        def shard(tree: PyTree) -> PyTree:
            return jax.tree.map(
                lambda values: self._shard(values[start : start + size], size), tree
            )

        if programs.draw is None:
            targets = shard(study.targets)
        else:
            where = (np.uint32(study.seed), np.uint32(start), count, size // self._mesh.size)
            targets = self._call(chunk.draw, (programs.draw, system, *where), ())[0]
        if start == 0:
            check_resolution(system, jax.tree.map(lambda x: x.addressable_data(0), targets))

        runs = [
            self._call(chunk.design, (program, system), (targets, shard(programs.given[name])))
            for name, program in programs.designs.items()
        ]
        designs, running, compiling = zip(*runs, strict=True)
        faults = [own.faults for own in designs]
        failed = [own["failed"] for own in faults]
        scoring = (None if programs.metrics else programs.gains, programs.metrics, system, count)
        scores = [
            self._call(chunk.score, scoring, (own.precoder, targets, failed))[0] for own in designs
        ]
        with jax.enable_x64(True), processes.communicating():
            found = self._call(chunk.total, (count,), (scores, faults), whole=True)[0]
            found = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), found)
        times = {
            "design_time": np.array(running) * int(count) / size,
            "compile_time": np.array(compiling),
        }
        return Totals(int(count), found["sums"] | times, found["moments"])

    def _shard(self, values: Any, size: int) -> Array:
        if is_key(values):
            integers = self._shard(np.asarray(jax.random.key_data(values)), size)
            return jax.random.wrap_key_data(integers, impl=jax.random.key_impl(values))
        values = values[np.minimum(np.arange(size), len(values) - 1)]
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
        sharding = NamedSharding(self._mesh, PartitionSpec(chunk.AXIS))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def _call(
        self,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        sharded: tuple[Any, ...],
        whole: bool = False,
    ) -> tuple[Any, float, float]:
        """The result, and the seconds spent running and compiling."""
        arguments = (self._mesh, function, whole, shared, sharded)
        leaves, structure = jax.tree.flatten(arguments)
        signature = (structure, *(x.shape if eqx.is_array(x) else x for x in leaves))
        began = time.perf_counter()
        if signature not in self._compiled:
            self._compiled[signature] = _on_mesh.lower(*arguments).compile()  # pyright: ignore[reportFunctionMemberAccess]
        compiled = time.perf_counter()
        result = jax.block_until_ready(self._compiled[signature](*arguments))
        return result, time.perf_counter() - compiled, compiled - began


@eqx.filter_jit
def _on_mesh(
    mesh: Mesh,
    function: Callable[..., Any],
    whole: bool,
    shared: tuple[Any, ...],
    sharded: tuple[Any, ...],
) -> Any:
    """`function(*shared, *sharded)` on each device's samples; `whole` if all get one result."""
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, sharded: Any) -> Any:
        return function(*eqx.combine(arrays, static), *sharded)

    same, split = PartitionSpec(), PartitionSpec(chunk.AXIS)
    out = same if whole else split
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(same, split), out_specs=out, check_vma=False
    )(arrays, sharded)
