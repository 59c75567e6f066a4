"""The loop over sweep points and chunks."""

import warnings
import zlib
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from ttdjax.errors import InputError
from ttdjax.model.system import System, check_system
from ttdjax.numerics.checks import as_count
from ttdjax.solvers.method import Method, as_method
from ttdjax.studies.engine import tally
from ttdjax.studies.engine.dataset import to_dataset
from ttdjax.studies.engine.devices import Runner
from ttdjax.studies.engine.study import Study, checked_study
from ttdjax.studies.engine.tally import Tally

Progress = Callable[[int, int], Any]

_NOT_FINITE = "a design, its objective or a metric is not finite"


@runtime_checkable
class Store(Protocol):
    """Where a run keeps its tallies: `ttdjax.io.Checkpoint`."""

    def _load(self, configuration: dict[str, Any]) -> list[Tally]: ...
    def _save(self, configuration: dict[str, Any], tallies: list[Tally], now: bool) -> None: ...


def monte_carlo(
    system: System,
    methods: Any,
    n_samples: Any = None,
    *,
    sampler: Any = None,
    targets: Any = None,
    metrics: Any = None,
    seed: Any = 0,
    rounding: str = "compensated",
    chunk_size: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Compare methods on the same targets, in chunks, on all devices.

    Args:
        system: The hardware and the band.
        methods: Names and methods, as a dict.
        n_samples: How many targets to draw; `None` is 1000.
        sampler: A function `(key, system) -> target`; `None` is `uniform_aod`.
        targets: A fixed batch, in place of `n_samples` and `sampler`.
        metrics: Names and functions `(system, precoder, target) -> scalar or vector`. `None` is
            the mean and the worst-subcarrier gain, with the gain's CDF and its course over angle.
        seed: With a sample's index, all that its draw depends on.
        rounding: As for `design`.
        chunk_size: The most targets at once. It changes nothing beyond rounding errors.
        checkpoint: A `ttdjax.io.Checkpoint` to resume from and save to.
        progress: Called with the samples done and their total.

    Returns:
        The dimension `design` runs over the methods (`method` is a keyword of `sel`).
        For each metric its mean, and the variables `<metric>_ci`, `_std`, `_lowest`,
        `_highest`, `_difference` and `_difference_ci`; also times and failures.

    Examples:
        >>> import ttdjax as tj
        >>> results = tj.studies.monte_carlo(tj.System(), {"theorem": tj.ClosedForm()}, 4000)
        >>> print(f"{results.mean_gain.sel(design='theorem'):.1f}")
        0.9
    """
    study = checked_study(system, {}, methods, n_samples, sampler, targets, metrics, seed, rounding)
    return _run(study, chunk_size, checkpoint, progress)


def sweep(
    system: System,
    over: Any,
    methods: Any,
    n_samples: Any = None,
    *,
    sampler: Any = None,
    targets: Any = None,
    metrics: Any = None,
    seed: Any = 0,
    rounding: str = "compensated",
    chunk_size: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """`monte_carlo` at every combination of the values in `over`, with the same draws.

    `over` maps `System` fields to lists, as in `{"t_max": [200e-12, 320e-12]}`; each becomes a
    dimension of the result. Continuous fields cause no new compilation.
    """
    study = checked_study(
        system, over, methods, n_samples, sampler, targets, metrics, seed, rounding
    )
    return _run(study, chunk_size, checkpoint, progress)


def _run(study: Study, chunk_size: Any, store: Any, progress: Progress | None) -> xr.Dataset:
    if store is not None and not isinstance(store, Store):
        raise InputError(f"checkpoint = {store!r} must be a ttdjax.io.Checkpoint(path).")
    wanted = None if chunk_size is None else as_count("chunk_size", chunk_size)
    systems, configuration, runner = study.systems(), study.configuration(), Runner(study)
    for system in systems:
        check_system(system)
    tallies: list[Tally] = (store._load(configuration) if store else []) or [{} for _ in systems]
    _require_agreement(configuration, tallies, wanted)

    def publish(now: bool) -> None:
        if store and jax.process_index() == 0 and tallies[0]:
            store._save(configuration, tallies, now)

    def report() -> None:
        if progress:
            progress(sum(map(tally.n_done, tallies)), len(systems) * study.n_samples)

    try:
        report()
        for point, methods in enumerate(_sized_methods(study, systems)):
            system = systems[point]
            size = runner.chunk_size(system, methods, wanted)
            for start in range(tally.n_done(tallies[point]), study.n_samples, size):
                tallies[point] = tally.add(tallies[point], runner.run(system, methods, start, size))
                publish(now=False)
                report()
    finally:
        publish(now=True)
    _report_failures(study, tallies)
    return to_dataset(study, configuration, tallies)


def _sized_methods(study: Study, systems: list[System]) -> list[list[Method]]:
    """For each system, the methods sized for the widest that shares its compiled program."""
    structures = [jax.tree.structure(system) for system in systems]
    groups: dict[Any, list[System]] = {}
    for structure, system in zip(structures, systems, strict=True):
        groups.setdefault(structure, []).append(system)
    sized = {
        structure: [as_method(method).sized_for(*alike) for method in study.methods.values()]
        for structure, alike in groups.items()
    }
    return [sized[structure] for structure in structures]


def _require_agreement(
    configuration: dict[str, Any], tallies: list[Tally], chunk_size: int | None
) -> None:
    """Processes that disagree would wait for each other for ever, or mix their samples."""
    if jax.process_count() == 1:
        return
    plan = repr((configuration, [tally.n_done(found) for found in tallies], chunk_size))
    digests = np.asarray(multihost_utils.process_allgather(np.uint32(zlib.crc32(plan.encode()))))
    if len(set(digests.tolist())) > 1:
        raise InputError(
            "The processes differ in their settings or checkpoint. Give all the same command, "
            "and keep the checkpoint on a file system that they share."
        )


def _report_failures(study: Study, tallies: list[Tally]) -> None:
    failed = np.sum([found["sum/n_failed"] for found in tallies], axis=0)
    counts = ", ".join(f"{n} of {name}" for name, n in zip(study.methods, failed, strict=True) if n)
    if not any(key.startswith("values/") for found in tallies for key in found):
        raise InputError(f"Every sample failed ({counts}): {_NOT_FINITE}. Try one target alone.")
    if counts:
        message = f"Some samples failed ({counts}): {_NOT_FINITE}. The means leave them out."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
