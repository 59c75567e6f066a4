"""Drawing, designing and scoring one chunk of targets, sharded over all devices."""

import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ttdjax.model.system import System
from ttdjax.model.targets import batch_shape, beams_of
from ttdjax.numerics.memory import floats_that_fit
from ttdjax.solvers.method import Method
from ttdjax.studies.engine.programs import design_chunk, score_chunk
from ttdjax.studies.engine.study import Study
from ttdjax.studies.engine.tally import Chunk
from ttdjax.studies.sampling import draw

_AXIS = "sample"
_CHUNK_FLOATS = 2**22
# Keeps progress and checkpoints frequent.
_ITERATIVE_CHUNK = 512


class Runner:
    """Runs the chunks of a study, and compiles each program once for each set of shapes."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._mesh = Mesh(np.array(jax.devices()), (_AXIS,))
        self._programs: dict[Any, Any] = {}

    def chunk_size(self, system: System, methods: list[Method], wanted: int | None) -> int:
        """A multiple of the device count that fits in memory and needs little padding."""
        study, n_devices = self._study, self._mesh.size
        if study.targets is None:
            one = eqx.filter_eval_shape(
                draw, study.sampler, system, np.uint32(0), np.zeros(1, np.uint32)
            )
        else:
            one = study.targets[:1]
        n_beams = jax.eval_shape(lambda t: jnp.zeros(batch_shape(beams_of(t))), one).size
        floats = 2 * sum(leaf.size for leaf in jax.tree.leaves(one))
        floats += 2 * n_beams * (system.n_antennas + system.n_ttd + system.n_subcarriers)
        if wanted is None:
            on_cpu = jax.default_backend() == "cpu"
            share = _CHUNK_FLOATS * (1 if on_cpu else 32) // floats
            if on_cpu and any(method.is_iterative for method in methods):
                share = min(share, _ITERATIVE_CHUNK)
            wanted = int(max(share, 1) * n_devices)
        wanted = min(wanted, max(int(floats_that_fit() / 4 // floats), 1) * n_devices)
        n_chunks = -(-study.n_samples // wanted)
        return -(-study.n_samples // (n_chunks * n_devices)) * n_devices

    def run(self, system: System, methods: list[Method], start: int, size: int) -> Chunk:
        """The samples from `start` on. One that fails for any method is left out for all."""
        study = self._study
        count = min(size, study.n_samples - start)
        indices = np.minimum(np.arange(start, start + size), study.n_samples - 1).astype(np.uint32)
        if study.targets is None:
            shared = (study.sampler, system, np.uint32(study.seed))
            targets = self._call(draw, shared, (self._shard(indices),))[0]
        else:
            targets = jax.tree.map(self._shard, study.targets[indices])
        real = self._shard(np.arange(size) < count)

        scores, times = [], []
        for method in methods:
            designs, *seconds = self._call(
                design_chunk, (system, method, study.rounding), (targets,)
            )
            sharded = (*designs, targets, real)
            score = self._call(score_chunk, (system, study.metrics), sharded, gather=True)[0]
            scores.append(jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), score))
            times.append(seconds)

        found = jax.tree.map(lambda *leaves: np.stack(leaves), *scores)
        kept = found["kept"].all(axis=0)
        running, compiling = np.transpose(times)
        sums = {
            "n_failed": count - found["kept"].sum(axis=1),
            "design_time": running * count / size,
            "compile_time": compiling,
        }
        if "histogram" in found:
            sums["histogram"] = found["histogram"].sum(axis=1, dtype=np.int64)
        values = {
            name: np.moveaxis(x[:, kept], 1, -1).astype(float)
            for name, x in found["values"].items()
        }
        return Chunk(count, values, sums, found["angles"][0, kept] if "angles" in found else None)

    def _shard(self, values: np.ndarray) -> Array:
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
        sharding = NamedSharding(self._mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def _call(
        self,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        sharded: tuple[Any, ...],
        gather: bool = False,
    ) -> tuple[Any, float, float]:
        """The result, and the seconds spent running and compiling."""
        arguments = (self._mesh, function, gather, shared, sharded)
        leaves, structure = jax.tree.flatten(arguments)
        signature = (structure, *(x.shape if eqx.is_array(x) else x for x in leaves))
        began = time.perf_counter()
        if signature not in self._programs:
            self._programs[signature] = _on_mesh.lower(*arguments).compile()  # pyright: ignore[reportFunctionMemberAccess]
        compiled = time.perf_counter()
        result = jax.block_until_ready(self._programs[signature](*arguments))
        return result, time.perf_counter() - compiled, compiled - began


@eqx.filter_jit
def _on_mesh(
    mesh: Mesh,
    function: Callable[..., Any],
    gather: bool,
    shared: tuple[Any, ...],
    sharded: tuple[Any, ...],
) -> Any:
    """`function(*shared, *sharded)` on each device's samples; `gather` shares all results."""
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, sharded: Any) -> Any:
        result = function(*eqx.combine(arrays, static), *sharded)
        return jax.lax.all_gather(result, _AXIS, tiled=True) if gather else result

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    out = whole if gather else split
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=out, check_vma=False
    )(arrays, sharded)
