"""These functions run Monte Carlo at one system, or at each of a grid."""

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
    """Compare methods on the same targets, in chunks, on all devices.

    Args:
        system: The hardware and the band.
        methods: Names and methods, as a dict. `(system, method)` gives a method
            [hardware of its own](studies.md#a-system-for-each-method), on the same band.
        n_samples: How many targets to draw; `None` is 1000.
        sampler: A function `(key, system) -> target`; `None` is `uniform_aod`.
        targets: A fixed batch, in place of `n_samples` and `sampler`.
        metrics: Names and functions `(system, precoder, target) -> scalar or vector`. `None` is
            the mean and the worst-subcarrier gain, with the gain's CDF and its course over angle.
        seed: With a sample's index, all that its draw depends on.
        rounding: As for `design`.
        chunk_size: The most targets at once. It changes rounding errors, and through them a
            refined design on coarse hardware by about 1e-3.
        checkpoint: A `ttdjax.io.Checkpoint` to resume from and save to.
        progress: `True` shows it; a function is called with the samples done and their total.
        objective: Scored for every method beside the metrics, as the metric `objective`.
        phase_std: Errors of the phase shifters, as for `perturb`. Each sample has its own, and all
            methods get the same. A list is swept.
        delay_std: Likewise, of the delay devices.
        estimate: A function `(key, system, target) -> target` that gives what the methods see,
            such as `AngleError`. Scores use the true target, and a metric with a parameter
            `estimate` also gets this. A dict of names and estimates, or `None`s, is swept.
        receiver: For channels, as for `design_both_ends`. Every rate in a metric then uses it.
        quantiles: Shares from 0 to 1. They add each metric's `_quantile` and `_cdf`.
        keep_samples: Whether to add each metric's values, as `<metric>_by_sample`.

    Returns:
        The dimension `design` runs over the methods (`method` is a keyword of `sel`).
        For each metric its mean, and the variables `<metric>_ci`, `_std`, `_lowest`,
        `_highest`, `_difference` and `_difference_ci`; also times and failures. Up to 12
        given targets are also listed one by one.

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

    `over` maps names to lists, as in `{"t_max": [200e-12, 320e-12]}`; each becomes a dimension of
    the result. A name is that of [any number of the study](studies.md#what-a-sweep-takes).
    Continuous values cause no new compilation. A sweep has at most 100,000 points.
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
    """Return the batch that `monte_carlo` draws with the same arguments."""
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
