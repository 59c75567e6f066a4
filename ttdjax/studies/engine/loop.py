"""The loop over sweep points and chunks, with checkpoints and progress reports."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
import xarray as xr

from ttdjax._runtime.memory import planning_alike, require_memory
from ttdjax._runtime.sharding import usable_devices
from ttdjax.checks import as_count
from ttdjax.errors import InputError, warn
from ttdjax.methods.design import FAULTS
from ttdjax.studies.engine import processes, tally
from ttdjax.studies.engine.dataset import to_dataset
from ttdjax.studies.engine.devices import Runner
from ttdjax.studies.engine.programs import Programs, distinct, programs_for
from ttdjax.studies.engine.record import Configuration, configuration_of, settings_of
from ttdjax.studies.engine.sketch import MOST_BINS
from ttdjax.studies.engine.study import Study
from ttdjax.studies.engine.tally import Tally
from ttdjax.studies.progress import progress_line

Progress = Callable[[int, int], Any]

_NOT_FINITE = "a design, its objective or a metric is not finite, as outside a pattern's table"
# A trace cannot foresee every cost. A first chunk this slow makes the later ones smaller.
_SLOW_SECONDS = 30.0


@runtime_checkable
class Store(Protocol):
    """The interface of `ttdjax.io.Checkpoint`, in which a run keeps its tallies."""

    def _claimed(self) -> contextlib.AbstractContextManager[None]: ...
    def _load(self, configuration: Configuration) -> tuple[Configuration, list[Tally]]: ...
    def _save(self, configuration: Configuration, tallies: list[Tally], now: bool) -> None: ...


def run(study: Study, chunk_size: Any, store: Any, progress: Progress | bool | None) -> xr.Dataset:
    """Run a study, or resume it from the checkpoint `store`."""
    if store is not None and not isinstance(store, Store):
        raise InputError(f"checkpoint = {store!r} must be a ttdjax.io.Checkpoint(path).")
    wanted = None if chunk_size is None else as_count("chunk_size", chunk_size)
    writer = store if jax.process_index() == 0 else None
    with contextlib.ExitStack() as stack:
        devices = usable_devices()
        stack.enter_context(jax.set_mesh(None))  # A study has a mesh of its own.
        stack.enter_context(planning_alike(processes.gathered))
        with processes.together():
            if writer:
                stack.enter_context(writer._claimed())
            runner, (programs, preparing) = Runner(study, devices), programs_for(study)
            _require_room(study, programs)
            sizes = {id(own): runner.chunk_size(own, wanted) for own in distinct(programs)}
            configuration, tallies = configuration_of(study, programs), []
            if store is not None:
                configuration, tallies = store._load(configuration)
        tallies = tallies or [{} for _ in programs]
        _require_agreement(configuration, tallies, list(sizes.values()))

        def publish(now: bool) -> None:
            # A run in which every sample fails is refused, and must leave nothing behind.
            if writer and any(map(tally.has_values, tallies)):
                writer._save(configuration, tallies, now)

        stack.callback(publish, now=True)
        report = progress_line() if progress is True else progress or (lambda *_: None)
        done, total = sum(map(tally.n_done, tallies)), len(programs) * study.n_samples
        report(done, total)
        timed = set() if wanted is None else set(sizes)
        for point, own in enumerate(programs):
            while (start := tally.n_done(tallies[point])) < study.n_samples:
                began, size = time.perf_counter(), sizes[id(own)]
                totals = runner.run(study.points[point], own, start, size)
                compiling = totals.sums["compile_time"].sum()
                totals.sums["compile_time"] += preparing[point] * (start == 0)
                tallies[point] = tally.add(
                    tallies[point], totals, bool(study.quantiles), study.keep_samples
                )
                publish(now=False)
                report(done := done + totals.size, total)
                if id(own) not in timed:
                    timed.add(id(own))
                    seconds = time.perf_counter() - began - compiling
                    if (slowness := max(processes.gathered(seconds)) / _SLOW_SECONDS) > 1:
                        sizes[id(own)] = runner.chunk_size(own, max(int(size / slowness / 4), 1))
    _report_faults(study, tallies)
    events = [name for name, x in programs[0].metrics.items() if x.shapes.dtype == bool]
    return to_dataset(study, configuration, tallies, events)


def _require_room(study: Study, programs: list[Programs]) -> None:
    """Refuse samples or sketches that exceed the memory limit, counting the copies for saving."""
    entries = (sum(x.shapes.size for x in own.metrics.values()) for own in programs)
    n_series = len(study.methods) * (sum(entries) + 2 * len(programs) * (not study.metrics))
    if study.keep_samples:
        require_memory(32 * n_series * study.n_samples, "keep_samples=True, unlike quantiles=,")
    if study.quantiles:
        require_memory(64 * n_series * min(study.n_samples, MOST_BINS), "Quantiles of all metrics")


def _require_agreement(
    configuration: Configuration, tallies: list[Tally], sizes: list[int]
) -> None:
    """Refuse processes that disagree. They would wait for ever, or mix their samples."""
    alike = processes.agree(configuration["environment"])
    functions = configuration["traces"] if alike else configuration["methods"]
    plan = (settings_of(configuration), functions, list(map(tally.n_done, tallies)), sizes)
    if not processes.agree(plan):
        raise InputError(
            "The processes differ in their settings or checkpoint. Give all the same command, "
            "and keep the checkpoint on a file system that they share."
        )


def _report_faults(study: Study, tallies: list[Tally]) -> None:
    for fault, (problem, mend) in FAULTS.items():
        totals = np.sum([tally.count(found, fault) for found in tallies], axis=0)
        counts = ", ".join(f"{n} of {x}" for x, n in zip(study.methods, totals, strict=True) if n)
        message = f"{problem} for some samples ({counts}). {mend}"
        if fault == "failed":
            if not any(map(tally.has_values, tallies)):
                raise InputError(
                    f"Every sample failed ({counts}): {_NOT_FINITE}. Try one target alone."
                )
            message = f"Some samples failed ({counts}): {_NOT_FINITE}. The means leave them out."
        if counts:
            warn(message)
