"""Sharding the chunks of a study over all devices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ttdjax._runtime.batching import items_per_chunk, warn_if_long
from ttdjax._runtime.cost import cost_of
from ttdjax._runtime.fingerprint import is_key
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
    """The stages of a chunk that follow the designs."""

    programs: Programs
    has_gains: bool
    system: System
    n_real: np.uint32
    targets: PyTree

    def calls(self, designs: Sequence[Designs]) -> list[Call]:
        """One for the metrics that all methods share, if there are any; then one for each."""
        programs = self.programs
        once = {name: x for name, x in programs.metrics.items() if name in programs.shared}
        each = {name: x for name, x in programs.metrics.items() if name not in once}
        parts: list[Any] = [(None, once, designs[0])] if once else []
        parts += [(programs.gains if self.has_gains else None, each, own) for own in designs]
        settings = (programs.keeps_samples, self.system)
        return [
            Call(chunk.score, (*what, *settings), (own.precoder, self.targets))
            for *what, own in parts
        ]

    def total(self, designs: Sequence[Designs], scores: list[dict[str, Any]]) -> Call:
        shared = scores[0]["values"] if self.programs.shared else {}
        scores = [
            x | {"values": x["values"] | shared, "samples": None} for x in scores[-len(designs) :]
        ]
        return Call(chunk.total, (self.n_real,), (scores, [x.faults for x in designs]), whole=True)


class Runner:
    """Runs the chunks of a study, and compiles each program once for each set of shapes."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._mesh = Mesh(np.array(jax.devices()), (chunk.AXIS,))
        self._compiler = Compiler(self._mesh)
        self._tables: tuple[System | None, dict[str, PyTree]] = (None, {})

    def chunk_size(self, programs: Programs, wanted: int | None) -> int:
        """A multiple of the device count that takes a few seconds, and needs little padding."""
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
        """The totals of the samples from `start` on."""
        study, run = self._study, self._compiler.run
        count = np.uint32(min(size, study.n_samples - start))

        def shard(tree: PyTree) -> PyTree:
            return jax.tree.map(
                lambda values: self._shard(values[start : start + size], size), tree
            )

        seed = (np.uint32(study.seed), np.uint32(start))
        if programs.draw is None:
            targets = shard(study.targets)
        else:
            shared = (programs.draw, system, *seed, count, size // self._mesh.size)
            targets = run(Call(chunk.draw, shared, (), like=programs.draw.shapes)).result
            with processes.together():
                for own in range(jax.local_device_count()):
                    check_drawn(jax.tree.map(lambda x, i=own: x.addressable_data(i), targets))
        if start == 0:
            check_resolution(system, jax.tree.map(lambda x: x.addressable_data(0), targets))

        tables, table_times = self._tables_for(system, programs)
        calls = []
        for name, program in programs.designs.items():
            sharded = (targets, shard(programs.given[name]))
            calls.append(
                Call(
                    chunk.design, (program, system, tables.get(name)), sharded, like=program.shapes
                )
            )
        scoring = _Scoring(programs, not study.metrics, system, count, targets)
        self._compile_ahead(calls, scoring, size)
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
            "design_time": np.array(running) * int(count) / size + table_times[0],
            "compile_time": np.array(compiling) + table_times[1],
        }
        samples = [own.get("samples", {}) for own in scores[-len(designs) :]]
        for name in samples[0]:
            values = np.stack([processes.whole(own[name])[: int(count)] for own in samples])
            sums |= {f"each/{name}": _in_place(values, start, study.n_samples), "n_each": count}
        return Totals(int(count), sums, found["moments"], failed)

    def _compile_ahead(self, calls: list[Call], scoring: _Scoring, size: int) -> None:
        """Begin the later stages too, from their shapes, so that all compile side by side."""
        compiler = self._compiler
        if sum(map(compiler.begin, calls)):
            designs = [compiler.shapes(call, size) for call in calls]
            later = scoring.calls(designs)
            for call in later:
                compiler.begin(call)
            scores = [compiler.shapes(call, size) for call in later]
            with jax.enable_x64(True):
                compiler.begin(scoring.total(designs, scores))

    def _tables_for(
        self, system: System, programs: Programs
    ) -> tuple[dict[str, PyTree], np.ndarray]:
        """Made once for each system; and the seconds that each method ran and compiled for that."""
        times = dict.fromkeys(programs.designs, (0.0, 0.0))
        if self._tables[0] is not system:
            self._tables = system, {}
            for name, program in programs.tables.items():
                warn_if_long(cost_of(program.jaxpr), f"The table of {name!r}")
                outcome = self._compiler.run(
                    Call(chunk.table, (program, system), (), True, program.shapes)
                )
                self._tables[1][name], times[name] = outcome.result, outcome[1:]
        return self._tables[1], np.array(list(times.values())).T

    def _shard(self, values: Any, size: int) -> Array:
        if is_key(values):
            integers = self._shard(np.asarray(jax.random.key_data(values)), size)
            return jax.random.wrap_key_data(integers, impl=jax.random.key_impl(values))
        values = values[np.minimum(np.arange(size), len(values) - 1)]
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
        sharding = NamedSharding(self._mesh, PartitionSpec(chunk.AXIS))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)


def _in_place(values: np.ndarray, start: int, total: int) -> np.ndarray:
    """Among zeros, so that the chunks add up to the whole."""
    widths = [(0, 0), (start, total - start - values.shape[1]), *[(0, 0)] * (values.ndim - 2)]
    return np.pad(values.astype(float), widths)
