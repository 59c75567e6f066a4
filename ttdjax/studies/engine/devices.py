"""The sharding of a study's chunks over all devices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ttdjax._runtime.batching import items_per_chunk
from ttdjax._runtime.fingerprint import is_key
from ttdjax.model.channels.receiver import check_arrivals, one_receivers_channel
from ttdjax.model.channels.target_checks import check_designed_for, check_target
from ttdjax.model.targets.base import AnyTarget
from ttdjax.studies.engine import chunk, processes
from ttdjax.studies.engine.compiled import Call, Compiler
from ttdjax.studies.engine.programs import Programs, ends_by_method, ends_of
from ttdjax.studies.engine.sample import Ends, Flags, Settings, Targets
from ttdjax.studies.engine.study import Study
from ttdjax.studies.engine.tally import Totals
from ttdjax.studies.sampling import check_drawn
from ttdjax.subclassing import replaced


class _Scoring(NamedTuple):
    """The stages of a chunk that follow the designs: scoring and totalling."""

    programs: Programs
    has_gains: bool
    highest_gain: float
    ends: list[Ends]
    n_real: np.uint32
    targets: Targets

    def calls(self, settings: Sequence[Settings]) -> list[Call]:
        """List a call for any metrics that all methods share, and then one for each method."""
        programs = self.programs
        once = {name: x for name, x in programs.metrics.items() if name in programs.shared}
        parts: list[Any] = [(None, once, self.ends[0], settings[0])] if once else []
        for (gains, metrics), *own in zip(programs.scorers, self.ends, settings, strict=True):
            each = {name: x for name, x in metrics.items() if name not in once}
            parts.append((gains if self.has_gains else None, each, *own))
        fixed = (programs.lists_targets, self.highest_gain)
        return [
            Call(chunk.score, (*what, *fixed, ends), (own, self.targets))
            for *what, ends, own in parts
        ]

    def total(self, faults: list[Flags], scores: list[dict[str, Any]]) -> Call:
        shared = scores[0]["values"] if self.programs.shared else {}
        scores = scores[-len(faults) :]
        scores = [x | {"values": x["values"] | shared, "samples": None} for x in scores]
        return Call(chunk.total, (self.n_real,), (scores, faults), whole=True)


class Runner:
    """The runner of a study's chunks, which compiles each program once for each set of shapes."""

    def __init__(self, study: Study, devices: np.ndarray) -> None:
        self._study = study
        self._mesh = Mesh(devices, (chunk.AXIS,))
        self._compiler = Compiler(self._mesh)

    def chunk_size(self, programs: Programs, wanted: int | None) -> int:
        """Choose a multiple of the device count, so that a chunk takes seconds and pads little."""
        n_samples, n_devices = self._study.n_samples, self._mesh.size
        steps = [programs.draw, programs.estimate, *programs.designs.values()]
        for gains, metrics in programs.scorers:
            steps += [*metrics.values(), *[gains] * (not self._study.metrics)]
        share = items_per_chunk(
            [step.jaxpr for step in steps if step is not None],
            None if wanted is None else -(-wanted // n_devices),
        )
        n_chunks = -(-n_samples // (share * n_devices))
        return -(-n_samples // (n_chunks * n_devices)) * n_devices

    def run(self, point: Study, programs: Programs, start: int, size: int) -> Totals:
        """Return the totals of the samples from `start` on."""
        study, run = self._study, self._compiler.run
        count = np.uint32(min(size, study.n_samples - start))
        seed = (np.uint32(study.seed), np.uint32(start))
        targets = self._targets(ends_of(point), programs, start, count, size)
        ends = ends_by_method(point)
        calls = (
            Call(
                chunk.design,
                (program, own),
                (targets, self._part(programs.given[name], start, size)),
            )
            for (name, program), own in zip(programs.designs.items(), ends, strict=True)
        )
        designs, running, compiling = zip(*map(run, calls), strict=True)
        settings, faults = map(list, zip(*designs, strict=True))
        for index, errors in enumerate(programs.errors):
            if errors is not None:
                call = Call(chunk.randomize, (errors, ends[index], *seed), (settings[index],))
                settings[index] = run(call).result
        scoring = _Scoring(programs, not study.metrics, study.highest_gain, ends, count, targets)
        scores = [run(call).result for call in scoring.calls(settings)]
        with jax.enable_x64(True), processes.communicating():
            found = run(totalling := scoring.total(faults, scores)).result
            found = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), found)
        failed = np.zeros(0, int)
        if found["sums"]["n_failed"].any():
            flags = [processes.whole(x) for x in map(chunk.has_failed, *totalling.sharded)]
            failed = start + np.flatnonzero(np.any(flags, axis=0)[: int(count)])

        def gathered(each: list[dict[str, Array]]) -> dict[str, np.ndarray]:
            whole = lambda name: [processes.whole(own[name])[: int(count)] for own in each]  # noqa: E731
            return {name: np.stack(whole(name)) for name in each[0]}

        sums = found["sums"] | {
            "design_time": np.array(running) * int(count) / size,
            "compile_time": np.array(compiling),
        }
        for name, x in gathered([own.get("samples", {}) for own in scores[-len(faults) :]]).items():
            sums |= {f"each/{name}": _in_place(x, start, study.n_samples), "n_each": count}
        wants_values = study.quantiles or study.keep_samples
        values = gathered([own["values"] for own in totalling.sharded[0]]) if wants_values else {}
        for own in values.values():
            own[:, failed - start] = np.nan
        return Totals(int(count), sums, found["moments"], failed, values)

    def _targets(
        self, ends: Ends, programs: Programs, start: int, count: np.uint32, size: int
    ) -> Targets:
        run, (system, receiver) = self._compiler.run, ends
        seed, estimates = (np.uint32(self._study.seed), np.uint32(start)), None
        if programs.draw is None:
            true = self._part(self._study.targets, start, size)
        else:
            shared = (programs.draw, system, *seed, count, size // self._mesh.size)
            self._check(true := run(Call(chunk.draw, shared, ())).result, "The sampler's")
        if start == 0 and (given := self._study.targets) is not None:
            check_designed_for(system, given)
            if receiver is not None:
                check_arrivals(receiver, one_receivers_channel(given))
        elif start == 0:
            # A draw outside a pattern's table fails its own sample, in whichever chunk it lies.
            first = jax.tree.map(lambda x: x.addressable_data(0), true)
            check_target(replaced(system, pattern=None), first)
        if programs.estimate is not None:
            call = Call(chunk.randomize, (programs.estimate, system, *seed), (true,))
            self._check(estimates := run(call).result, "The estimate's")
        return Targets(true, estimates)

    def _check(self, targets: AnyTarget, whose: str) -> None:
        with processes.together():
            for own in range(len(self._mesh.local_devices)):
                check_drawn(jax.tree.map(lambda x, i=own: x.addressable_data(i), targets), whose)

    def _part(self, tree: PyTree, start: int, size: int) -> PyTree:
        return jax.tree.map(lambda x: self._shard(x[start : start + size], size), tree)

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
