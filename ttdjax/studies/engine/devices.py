"""This module shards the chunks of a study over all devices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ttdjax._runtime.batching import items_per_chunk
from ttdjax._runtime.fingerprint import is_key
from ttdjax.methods.design import FAULTS
from ttdjax.methods.method import Designs
from ttdjax.model.channel import check_resolution
from ttdjax.model.system import System
from ttdjax.studies.engine import chunk, processes
from ttdjax.studies.engine.compiled import Call, Compiler
from ttdjax.studies.engine.programs import Programs
from ttdjax.studies.engine.study import Study
from ttdjax.studies.engine.tally import Totals
from ttdjax.studies.sampling import check_drawn


class _Scoring(NamedTuple):
    """These are the stages of a chunk that follow the designs."""

    programs: Programs
    has_gains: bool
    highest_gain: float
    system: System
    n_real: np.uint32
    targets: PyTree

    def calls(self, designs: Sequence[Designs]) -> list[Call]:
        """List a call for any metrics that all methods share, and then one for each method."""
        programs = self.programs
        once = {name: x for name, x in programs.metrics.items() if name in programs.shared}
        each = {name: x for name, x in programs.metrics.items() if name not in once}
        parts: list[Any] = [(None, once, designs[0])] if once else []
        parts += [(programs.gains if self.has_gains else None, each, own) for own in designs]
        settings = (programs.keeps_samples, self.highest_gain, self.system)
        return [
            Call(chunk.score, (*what, *settings), (own.precoder, self.targets))
            for *what, own in parts
        ]

    def total(self, designs: Sequence[Designs], scores: list[dict[str, Any]]) -> Call:
        shared = scores[0]["values"] if self.programs.shared else {}
        scores = scores[-len(designs) :]
        scores = [x | {"values": x["values"] | shared, "samples": None} for x in scores]
        faults = [{name: getattr(own, name) for name in FAULTS} for own in designs]
        return Call(chunk.total, (self.n_real,), (scores, faults), whole=True)


class Runner:
    """This runs the chunks of a study, and compiles each program once for each set of shapes."""

    def __init__(self, study: Study, devices: np.ndarray) -> None:
        self._study = study
        self._mesh = Mesh(devices, (chunk.AXIS,))
        self._compiler = Compiler(self._mesh)

    def chunk_size(self, programs: Programs, wanted: int | None) -> int:
        """Choose a multiple of the device count that takes seconds, and needs little padding."""
        n_samples, n_devices = self._study.n_samples, self._mesh.size
        scoring = [*programs.metrics.values(), *[programs.gains] * (not self._study.metrics)]
        steps = [programs.draw, *programs.designs.values(), *scoring * len(programs.designs)]
        share = items_per_chunk(
            [step.jaxpr for step in steps if step is not None],
            None if wanted is None else -(-wanted // n_devices),
        )
        n_chunks = -(-n_samples // (share * n_devices))
        return -(-n_samples // (n_chunks * n_devices)) * n_devices

    def run(self, system: System, programs: Programs, start: int, size: int) -> Totals:
        """Return the totals of the samples from `start` on."""
        study, run = self._study, self._compiler.run
        count = np.uint32(min(size, study.n_samples - start))

        def shard(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: self._shard(x[start : start + size], size), tree)

        seed = (np.uint32(study.seed), np.uint32(start))
        if programs.draw is None:
            targets = shard(study.targets)
        else:
            shared = (programs.draw, system, *seed, count, size // self._mesh.size)
            targets = run(Call(chunk.draw, shared, ())).result
            with processes.together():
                for own in range(len(self._mesh.local_devices)):
                    check_drawn(jax.tree.map(lambda x, i=own: x.addressable_data(i), targets))
        if start == 0:
            check_resolution(system, jax.tree.map(lambda x: x.addressable_data(0), targets))

        calls = (
            Call(chunk.design, (program, system), (targets, shard(programs.given[name])))
            for name, program in programs.designs.items()
        )
        scoring = _Scoring(programs, not study.metrics, study.highest_gain, system, count, targets)
        designs, running, compiling = map(list, zip(*map(run, calls), strict=True))
        for index, own in enumerate(designs if programs.errors else ()):
            call = Call(chunk.perturb, (programs.errors, system, *seed), (own.precoder,))
            designs[index] = own._replace(precoder=run(call).result)
        scores = [run(call).result for call in scoring.calls(designs)]
        with jax.enable_x64(True), processes.communicating():
            found = run(totalling := scoring.total(designs, scores)).result
            found = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), found)
        failed = np.zeros(0, int)
        if found["sums"]["n_failed"].any():
            flags = [processes.whole(x) for x in map(chunk.has_failed, *totalling.sharded)]
            failed = start + np.flatnonzero(np.any(flags, axis=0)[: int(count)])

        sums = found["sums"] | {
            "design_time": np.array(running) * int(count) / size,
            "compile_time": np.array(compiling),
        }
        samples = [own.get("samples", {}) for own in scores[-len(designs) :]]
        for name in samples[0]:
            values = np.stack([processes.whole(own[name])[: int(count)] for own in samples])
            sums |= {f"each/{name}": _in_place(values, start, study.n_samples), "n_each": count}
        return Totals(int(count), sums, found["moments"], failed)

    def _shard(self, values: Any, size: int) -> Array:
        if is_key(values):
            integers = self._shard(np.asarray(jax.random.key_data(values)), size)
            return jax.random.wrap_key_data(integers, impl=jax.random.key_impl(values))
        values = values[np.minimum(np.arange(size), len(values) - 1)]
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
        sharding = NamedSharding(self._mesh, PartitionSpec(chunk.AXIS))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)


def _in_place(values: np.ndarray, start: int, total: int) -> np.ndarray:
    """Place the values among zeros, so that the chunks add up to the whole."""
    widths = [(0, 0), (start, total - start - values.shape[1]), *[(0, 0)] * (values.ndim - 2)]
    return np.pad(values.astype(float), widths)
