"""The mean score of each method against its iterations, and against the time that they take."""

import time
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from ttdjax import bounds, objectives
from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.jaxprs import one_of
from ttdjax._runtime.tracing import Traced, trace
from ttdjax.checks import require_scalar
from ttdjax.errors import InputError, warn
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.methods.design import report
from ttdjax.methods.iterates import mapped_iterates
from ttdjax.methods.method import Designs, Method, MethodLike, as_method, prepared
from ttdjax.methods.rounding import fitted
from ttdjax.model.channels.target_checks import check_designed_for
from ttdjax.model.precoder import AnyPrecoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, TargetLike, batch_shape
from ttdjax.objectives.base import Objective, ObjectiveLike, as_objective
from ttdjax.studies.engine.checking import Conditions, Scoring, checked_study
from ttdjax.studies.sampling import Sampler
from ttdjax.studies.sweeps import draw_targets
from ttdjax.subclassing import redefines

USUAL_SAMPLES = 50
# A design is timed this many times, or until the timing has taken this many seconds.
_MOST_REPEATS, _ENOUGH_SECONDS = 7, 1.0

Scores = Float[np.ndarray, "target iteration"]


def convergence(
    system: System,
    methods: Mapping[str, MethodLike | tuple[System, MethodLike]],
    n_samples: int | None = None,
    *,
    sampler: Sampler | None = None,
    targets: TargetLike | None = None,
    score: ObjectiveLike = objectives.mean_gain,
    seed: int = 0,
    bound: bool | float = True,
) -> xr.Dataset:
    """Score every iterate of each method on the same targets, and time the methods.

    `plot.figures` draws the result. [Convergence](studies.md#convergence) says how the times are
    measured. The study runs on one device, and keeps no checkpoint.

    Args:
        system: The hardware and the band.
        methods: Names and methods, as for `monte_carlo`. `"closed_form"` is added if it is missing.
        n_samples: How many targets to draw; `None` is 50.
        sampler: A function `(key, system) -> target`; `None` is `uniform_aod`.
        targets: A fixed batch, in place of `n_samples` and `sampler`.
        score: An objective, or a function `(system, precoder, target) -> scalar`.
        seed: The seed of the draws, which are the same as in `monte_carlo`.
        bound: `True` adds `bounds.mean_gain`, if the score is the mean gain and the bound covers
            the hardware and the targets. That takes up to a second for each target. A number is
            your own bound on the mean score.

    Returns:
        `score_by_iteration` and `time_by_iteration`, over `design` and `iteration`. Iteration 0 is
        the start, times are in seconds for one target, and both are NaN after a method has ended.
        `score_bound` is the bound, if there is one.
    """
    if targets is None:
        count = USUAL_SAMPLES if n_samples is None else n_samples
        targets = draw_targets(system, count, sampler=sampler, seed=seed)
        n_samples = sampler = None
    if isinstance(methods, Mapping) and "closed_form" not in methods:
        methods = {"closed_form": ClosedForm(), **methods}
    study = checked_study(
        system, {}, methods, (n_samples, sampler, targets, seed), Scoring(), Conditions()
    )
    goal, batch = as_objective(score, "score"), study.targets
    assert batch is not None
    check_designed_for(system, batch)
    pairs = zip(study.by_method, study.methods.values(), strict=True)
    curves = [_curve(own, as_method(method), batch, goal) for own, method in pairs]
    kept = _finite_for_all(list(study.methods), [scores for scores, _ in curves])
    longest = max(len(times) for _, times in curves)

    def padded(rows: list[np.ndarray]) -> np.ndarray:
        return np.array([np.pad(x, (0, longest - len(x)), constant_values=np.nan) for x in rows])

    is_gain, axes = score is objectives.mean_gain, ("design", "iteration")
    means = padded([scores[kept].mean(axis=0) for scores, _ in curves])
    timed = {"long_name": "Design time for one target", "units": "s"}
    results = xr.Dataset(
        {
            "score_by_iteration": (
                axes,
                means,
                {"long_name": "Mean array gain" if is_gain else "Objective"},
            ),
            "time_by_iteration": (axes, padded([times for _, times in curves]), timed),
        },
        {
            "design": list(study.methods),
            "iteration": ("iteration", np.arange(longest), {"long_name": "Iteration"}),
        },
        {"n_targets": study.n_samples, "seed": study.seed},
    )
    if not isinstance(bound, bool):
        return results.assign(score_bound=float(bound))
    has_bound = bound and is_gain and not study.systems
    return _with_gain_bound(results, system, batch[kept]) if has_bound else results


def _curve(
    system: System, method: Method, targets: AnyTarget, goal: Objective
) -> tuple[Scores, Float[np.ndarray, " iteration"]]:
    """Return each iterate's scores, and the seconds for one target until that iterate is known."""
    total, designs = _timed_design(system, method, targets)
    report(system, designs._replace(failed=False))  # The scores show which targets failed.
    if not _has_iterations(method):
        return _single(system, designs.precoder, targets, goal), np.array([total])
    ready = as_method(method.prepare(system))
    ready = ready if _has_iterations(ready) else method
    example = one_of(targets, batch_shape(targets))
    program = trace(
        "The method's iterates", eqx.Partial(_score_iterates, ready, goal), system, example
    )
    scores = np.asarray(_for_all(program, system, targets), float)

    # A method that has settled on every target spends no more time.
    changes = np.flatnonzero((abs(np.diff(scores)) > 0).any(axis=0))
    last = int(changes[-1]) + 1 if len(changes) else scores.shape[1] - 1
    shorter = {k: x for k, x in sorted(method.shortened(system).items()) if k < last}
    times = [min(_timed_design(system, x, targets)[0], total) for x in shorter.values()]
    known = np.maximum.accumulate([0, *times, total])
    return scores[:, : last + 1], np.interp(np.arange(last + 1), [-1, *shorter, last], known)


def _has_iterations(method: Method) -> bool:
    """Tell whether it defines `iterates`. A parent's says nothing of a subclass's own design."""
    is_inherited = redefines(method, "__call__", "solve", after="iterates")
    return type(method).iterates is not Method.iterates and not is_inherited


def _single(system: System, designs: AnyPrecoder, targets: AnyTarget, goal: Objective) -> Scores:
    values = np.asarray(goal(system, designs, targets), float)
    require_scalar(jax.numpy.asarray(values[0]))
    return values[:, None]


def _score_iterates(
    method: Method, goal: Objective, system: System, target: AnyTarget
) -> Float[Array, " iteration"]:
    iterates = mapped_iterates(method.iterates, system, target, method.whole_link)
    score = lambda own: require_scalar(goal.score(system, own, target))  # noqa: E731
    return map_batch(score, (iterates, iterates.batch_shape[:1]))


@compiled
def _for_all(program: Traced, system: System, targets: AnyTarget) -> Float[Array, "target _"]:
    return map_batch(eqx.Partial(program, system), (targets, batch_shape(targets)))


def _timed_design(system: System, method: MethodLike, targets: AnyTarget) -> tuple[float, Designs]:
    """Return the median seconds for one target, without preparing or compiling, and the designs."""
    ready, times = prepared(method, system), []

    def function(system: System, targets: AnyTarget) -> Designs:
        return fitted(system, ready.design_batch(system, targets), "compensated")

    program = trace("The method", function, system, targets)
    designs = jax.block_until_ready(_run(program, system, targets))
    while len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        jax.block_until_ready(_run(program, system, targets))
        times.append(time.perf_counter() - began)
    return float(np.median(times)) / batch_shape(targets)[0], designs


@compiled
def _run(program: Traced, system: System, targets: AnyTarget) -> Designs:
    return program(system, targets)


def _finite_for_all(names: list[str], scores: list[Scores]) -> np.ndarray:
    """Flag the targets on which every iterate of every method has a finite score."""
    finite = np.array([np.isfinite(own).all(axis=1) for own in scores])
    counts = ", ".join(
        f"{(~x).sum()} of {name}" for name, x in zip(names, finite, strict=True) if not x.all()
    )
    if not (kept := np.asarray(finite.all(axis=0))).any():
        raise InputError(f"No target has finite scores ({counts}). Try one target alone.")
    if counts:
        warn(f"Some targets have a score that is not finite ({counts}). The means leave them out.")
    return kept


def _with_gain_bound(results: xr.Dataset, system: System, targets: AnyTarget) -> xr.Dataset:
    try:
        return results.assign(score_bound=float(np.mean(bounds.mean_gain(system, targets))))
    except InputError:  # The bound does not cover real parts, or targets that vary over the band.
        return results
