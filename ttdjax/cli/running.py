"""The run of a study from a command: its flags, its checkpoint and its output folder."""

import contextlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cyclopts import Group, Parameter

import ttdjax as tj
from ttdjax.cli.cluster import joined_cluster
from ttdjax.cli.figures import FigureFlags
from ttdjax.cli.folder import CHECKPOINT, claimed_folder, is_run_file, save_run
from ttdjax.cli.hardware import Precision, at_precision
from ttdjax.cli.output import Json, Overwrite, Whole, progress_bar, stdout_kept_clean, tell
from ttdjax.errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset

_CURVES = ["gain", "aod", "frequency", "ttd", "element", "beam_angle", "beam_frequency"]


@Parameter(name="*", group=Group("Run", sort_key=4))
@dataclass(frozen=True, kw_only=True)
class RunFlags:
    json: Json = False
    out: Path | None = None
    """A folder for figures and data. An interrupted run resumes from it."""
    overwrite: Overwrite = False
    precision: Precision | None = None
    """Compute in float32 or float64 (default single; for rate, double)."""
    chunk_size: Whole | None = None
    """The largest number of targets to process at once (default automatic)."""
    no_cache: bool = False
    """Do not use the cache of compiled programs. TTDJAX_CACHE=off turns it off for every run."""
    distributed: bool = False
    """Share the work among the processes of a SLURM or Open MPI job."""
    coordinator: str | None = None
    """Share the work among processes without a scheduler. Give HOST:PORT of process 0."""
    n_processes: Whole | None = None
    """With --coordinator: the number of processes."""
    process_id: Whole | None = None
    """With --coordinator: the index of this process, from 0."""
    timeout: Whole = 100
    """Seconds after which a silent process counts as lost (default 100)."""

    @contextlib.contextmanager
    def prepared(self, precision: Precision | None = None) -> Iterator[None]:
        """Join the other processes, if any, and set the precision. JAX must be unused so far."""
        peers = (self.coordinator, self.n_processes, self.process_id)
        with (
            joined_cluster(self.distributed, *peers, self.timeout),
            at_precision(self.precision or precision),
        ):
            yield

    def run(
        self,
        study: Callable[..., "Dataset"],
        report: Callable[["Dataset"], None],
        look: FigureFlags,
        targets_file: Path | None = None,
        targets: Callable[[], object] = tuple,
    ) -> None:
        """Call `study` with the options of a run; then, in one process, report and save.

        Nothing on disk changes before the study has begun. If `targets_file` is given, the result
        of `targets()` is saved there.
        """
        import jax

        from ttdjax._runtime.cache import keeping_programs
        from ttdjax.studies.engine.processes import together

        folder, leads, exported = self.out, jax.process_index() == 0, None
        with contextlib.ExitStack() as stack:
            with together():
                if folder is not None and leads:
                    stack.enter_context(claimed_folder(folder, self.overwrite))
                if targets_file is not None and leads:
                    self._check_targets_file(targets_file)
                    exported = targets()
            checkpoint = None if folder is None else tj.io.Checkpoint(folder / CHECKPOINT)
            cache = contextlib.nullcontext() if self.no_cache else keeping_programs()
            with cache, stdout_kept_clean(), progress_bar() as progress:
                results = study(
                    chunk_size=self.chunk_size, checkpoint=checkpoint, progress=progress
                )
            if leads:
                # These run even if the report fails: a closed pipe must not lose the results.
                if targets_file is not None:
                    stack.callback(self._export, targets_file, exported)
                if folder is not None:
                    stack.callback(save_run, results, folder, look, self.overwrite)
                report(results)

    def _check_targets_file(self, path: Path) -> None:
        from ttdjax.io.files import check_writable, require_suffix
        from ttdjax.io.saved.targets import SUFFIXES

        require_suffix(path, SUFFIXES)
        check_writable(path, self.overwrite)
        is_in_out = self.out is not None and path.resolve().parent == self.out.resolve()
        if is_in_out and is_run_file(path.name.lower()):
            raise InputError(f"--save-targets {path} is a file of --out. Choose another name.")

    def _export(self, path: Path, targets: Any) -> None:
        tj.io.save_targets(path, targets, overwrite=self.overwrite)
        tell(f"Saved the targets in {path}")


DEFAULT_RUN = RunFlags()


def summary(results: "Dataset", *left_out: str) -> dict[str, Any]:
    """Return what the JSON of every study holds: its settings, and each method's variables."""
    configuration = json.loads(results.attrs["configuration"])
    methods, levels = {}, [dim for dim in results.dims if str(dim).endswith("_level")]
    for method in results["design"].values.tolist():
        own = results.sel(design=method).drop_dims([*_CURVES, *levels], errors="ignore")
        methods[method] = {
            name: {b: x.sel(baseline=b).values for b in x["baseline"].values.tolist()}
            if "baseline" in x.dims
            else x.values
            for name, x in own.data_vars.items()
            if not str(name).startswith(left_out)
        }
    counts = {k: x for k, x in results.attrs.items() if k.startswith("n_") or k == "unverified"}
    settings = {key: configuration[key] for key in ("system", "seed", "rounding", "precision")}
    if receiver := configuration["receiver"]:  # It may be paired with its combiner's method.
        settings["receiver"] = receiver[0] if isinstance(receiver, list) else receiver
    settings |= {"probability": x} if (x := configuration["quantiles"]) else {}
    return counts | {"methods": methods} | settings
