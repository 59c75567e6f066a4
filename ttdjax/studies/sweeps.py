"""Monte Carlo studies of one system, or of every point of a parameter grid."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, UInt32

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import Traced, trace
from ttdjax.checks import Numbers, require_size
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.methods.method import MethodLike
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, TargetLike
from ttdjax.objectives.base import ObjectiveLike
from ttdjax.refine.both_ends import Receiving
from ttdjax.studies.engine.checking import Conditions, Scoring, checked_study
from ttdjax.studies.engine.loop import Progress, Store, run
from ttdjax.studies.estimates import Estimate
from ttdjax.studies.metric import MetricFunction
from ttdjax.studies.sampling import Sampler, check_drawn, draw


def monte_carlo(
    system: System,
    methods: Mapping[str, MethodLike | tuple[System, MethodLike]],
    n_samples: int | None = None,
    *,
    sampler: Sampler | None = None,
    targets: TargetLike | None = None,
    metrics: Mapping[str, MetricFunction] | None = None,
    seed: int = 0,
    rounding: str = "compensated",
    chunk_size: int | None = None,
    checkpoint: Store | None = None,
    progress: Progress | bool | None = None,
    objective: ObjectiveLike | None = None,
    phase_std: Numbers = 0.0,
    delay_std: Numbers = 0.0,
    estimate: Estimate | Mapping[str, Estimate | None] | None = None,
    receiver: Receiving | None = None,
    quantiles: Numbers | None = None,
    keep_samples: bool = False,
) -> xr.Dataset:
    """Compare design methods on the same random or given targets.

    One sample is one target: every method designs a precoder for it, and every metric scores each
    precoder. The samples run in chunks, which are split over all devices.

    Args:
        system: The hardware and the band.
        methods: A dict from names to methods. The pair `(system, method)` gives a method [hardware
            of its own](studies.md#a-system-for-each-method), on the same band.
        n_samples: The number of targets to draw. `None` means 1000.
        sampler: A function `(key, system) -> target` that draws one target. `None` means
            `uniform_aod`.
        targets: A fixed batch of targets, in place of `n_samples` and `sampler`.
        metrics: A dict from names to functions `(system, precoder, target) -> scalar or vector`.
            `None` gives the mean gain and the worst-subcarrier gain, and also the gain's CDF and
            the mean gain against angle.
        seed: The random seed. A sample's draw depends only on the seed and the sample's index.
        rounding: How designs are rounded to the hardware's resolution, as for `design`.
        chunk_size: The largest number of targets in one chunk. `None` chooses it automatically. The
            size changes floating-point rounding errors, which can move the gain of a refined design
            on coarse hardware by about 1e-3.
        checkpoint: A `ttdjax.io.Checkpoint` to resume from and save to. `None` saves nothing.
        progress: `True` prints a progress line. A function is called with the number of samples
            done and the total number. `None` shows nothing.
        objective: An objective to evaluate for every method, in addition to the metrics. The
            results list it as the metric `objective`.
        phase_std: The standard deviation of each phase shifter's error in radians, as for
            `perturb`. Each sample draws its own errors, and all methods get the same ones. A list
            of values is swept.
        delay_std: The standard deviation of each delay device's error, in seconds. It is drawn and
            swept in the same way as `phase_std`.
        estimate: A function `(key, system, target) -> target`, such as `AngleError`. The methods
            design for its result, and the scores use the true target. A metric with a parameter
            `estimate` also gets the estimate. `None` means perfect knowledge. A dict from names to
            estimates, or to `None`, is swept.
        receiver: The receiver of channel targets, as for `design_both_ends`. Every rate in a metric
            then uses this receiver. `None` leaves the receiver fully digital.
        quantiles: Probabilities from 0 to 1. They add `<metric>_quantile` and `<metric>_cdf`.
        keep_samples: Whether to add every sample's values, as `<metric>_by_sample`.

    Returns:
        An xarray Dataset whose dimension `design` runs over the methods (`method` is a keyword of
        `sel`). The variable `<metric>` is the metric's mean over the samples. Its statistics are
        `<metric>_ci`, `_std`, `_lowest`, `_highest`, `_difference` and `_difference_ci`. Times and
        counts of failures are included. Up to 12 given targets are also listed one by one.

    Examples:
        >>> import ttdjax as tj
        >>> results = tj.studies.monte_carlo(tj.System(), {"theorem": tj.ClosedForm()}, 4000)
        >>> print(f"{results.mean_gain.sel(design='theorem'):.1f}")
        0.9
    """
    scoring = Scoring(metrics, objective, quantiles, keep_samples)
    conditions = Conditions(rounding, phase_std, delay_std, estimate, receiver)
    study = checked_study(
        system, {}, methods, (n_samples, sampler, targets, seed), scoring, conditions
    )
    return run(study, chunk_size, checkpoint, progress)


def sweep(
    system: System,
    over: Mapping[str, Iterable[object]],
    methods: Mapping[str, MethodLike | tuple[System, MethodLike]],
    n_samples: int | None = None,
    *,
    sampler: Sampler | None = None,
    targets: TargetLike | None = None,
    metrics: Mapping[str, MetricFunction] | None = None,
    seed: int = 0,
    rounding: str = "compensated",
    chunk_size: int | None = None,
    checkpoint: Store | None = None,
    progress: Progress | bool | None = None,
    objective: ObjectiveLike | None = None,
    phase_std: Numbers = 0.0,
    delay_std: Numbers = 0.0,
    estimate: Estimate | Mapping[str, Estimate | None] | None = None,
    receiver: Receiving | None = None,
    quantiles: Numbers | None = None,
    keep_samples: bool = False,
) -> xr.Dataset:
    """Run `monte_carlo` at every combination of the values in `over`, with the same draws.

    `over` is a dict from names to lists of values, such as `{"t_max": [200e-12, 320e-12]}`. Each
    name becomes a dimension of the result. You can sweep [any numeric setting of the
    study](studies.md#what-a-sweep-takes). New values of a continuous setting need no new
    compilation. A sweep has at most 100,000 points. The other arguments are those of `monte_carlo`.
    """
    scoring = Scoring(metrics, objective, quantiles, keep_samples)
    conditions = Conditions(rounding, phase_std, delay_std, estimate, receiver)
    study = checked_study(
        system, over, methods, (n_samples, sampler, targets, seed), scoring, conditions
    )
    return run(study, chunk_size, checkpoint, progress)


def draw_targets(
    system: System, n_samples: int | None = None, *, sampler: Sampler | None = None, seed: int = 0
) -> AnyTarget:
    """Return the batch of targets that `monte_carlo` draws with the same arguments."""
    source = (n_samples, sampler, None, seed)
    study = checked_study(system, {}, {"": ClosedForm()}, source, Scoring(), Conditions())
    assert study.sampler is not None
    require_size("n_samples", study.n_samples)
    key = np.uint32(study.seed)
    drawing = trace("The sampler", functools.partial(draw, study.sampler, system), key, key)
    targets = _draw_each(drawing, key, np.arange(study.n_samples, dtype=np.uint32))
    if not is_traced(targets):
        check_drawn(targets)
    return targets


@at_either_precision
@jax.jit
def _draw_each(drawing: Traced, seed: UInt32[Array, ""], indices: UInt32[Array, " sample"]) -> Any:
    return map_batch(functools.partial(drawing, seed), (indices, indices.shape))
