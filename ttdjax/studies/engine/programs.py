"""The tracing of a study's functions for one sample, at the start of a run."""

import functools
import operator
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ttdjax._runtime.fingerprint import Fingerprint, fingerprint
from ttdjax._runtime.jaxprs import one_of
from ttdjax._runtime.tracing import Traced, trace
from ttdjax.errors import InputError
from ttdjax.methods.fully_digital import FullyDigital
from ttdjax.methods.method import Given, Method, prepared
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.targets.base import beams_shape
from ttdjax.refine.both_ends import BothEnds
from ttdjax.studies.engine import sample
from ttdjax.studies.engine.sample import Ends, Targets, is_given
from ttdjax.studies.engine.study import Study
from ttdjax.studies.estimates import Estimate, estimated
from ttdjax.studies.metric import MetricFunction
from ttdjax.studies.sampling import Sampler, draw

FEW = 12


class Scorers(NamedTuple):
    """The traced functions that score one method's settings, which are precoders or weights.

    Both attributes take the systems, the settings and the targets.

    Attributes:
        gains: Gives the default metrics, and the data for their figures.
        metrics: The user's metrics and the objective, by name.
    """

    gains: Traced
    metrics: dict[str, Traced]


class Programs(NamedTuple):
    """A study's traced functions for systems of one structure. Each takes the systems first.

    Attributes:
        draw: The sampler, which takes the seed and an index. `None` for fixed targets.
        estimate: Takes the seed, an index and a target. `None` if the methods see the true target.
        designs: One function for each prepared method. It takes the targets and `given` precoders.
        given: For each method, its given precoders that differ from sample to sample.
        errors: For each method, a function that adds hardware errors, or `None`. It takes the seed,
            an index and the method's settings.
        scorers: One for each method. Methods whose settings are of the same kind share them.
        shared: The names of the metrics that ignore the settings, and so are computed only once.
        lists_targets: Whether the results list each target, as they do for a few given targets.
    """

    draw: Traced | None
    estimate: Traced | None
    designs: dict[str, Traced]
    given: dict[str, PyTree]
    errors: list[Traced | None]
    scorers: list[Scorers]
    shared: tuple[str, ...]
    lists_targets: bool

    @property
    def metrics(self) -> dict[str, Traced]:
        """The first method's metrics. Their output shapes are the same for every method."""
        return self.scorers[0].metrics

    def fingerprints(self) -> dict[str, Fingerprint]:
        """Return each function's fingerprint, by a name to show the user."""
        drawn = {"the sampler": self.draw, "the estimate": self.estimate}
        found = {name: x.fingerprint for name, x in drawn.items() if x is not None}
        for name, design in self.designs.items():
            given = jax.tree.leaves(self.given[name])
            found[f"the method {name!r}"] = fingerprint(design.fingerprint, given)
        return found | {f"the metric {n!r}": x.fingerprint for n, x in self.metrics.items()}


class _Functions(NamedTuple):
    """The prepared functions of one point of a sweep."""

    sampler: Sampler | None
    estimate: Estimate | None
    methods: list[Method | BothEnds]
    errors: tuple[float, float] | None
    metrics: list[MetricFunction]


def programs_for(study: Study) -> tuple[list[Programs], np.ndarray]:
    """Prepare the functions for each point, and trace them. Also return the seconds of preparing.

    Systems of one structure share their programs for as long as their functions are alike.
    """
    latest: dict[object, tuple[_Functions, Programs]] = {}
    programs, seconds, tracer = [], np.zeros((len(study.points), len(study.methods))), _Tracer()
    for point, took in zip(study.points, seconds, strict=True):
        functions = _prepared(point, took)
        before, shared = latest.get(kind := _kind((ends_of(point), point.systems)), (None, None))
        if shared is None or not _is_same(functions, before):
            latest[kind] = functions, _programs(study, point, functions, tracer)
        programs.append(latest[kind][1])
    return programs, seconds


def ends_of(point: Study) -> Ends:
    """Return the systems at one point of a sweep."""
    return Ends(point.system, point.receiving_system)


def ends_by_method(point: Study) -> list[Ends]:
    """Return each method's systems at one point of a sweep."""
    return [Ends(system, point.receiving_system) for system in point.by_method]


def distinct(programs: list[Programs]) -> list[Programs]:
    """List the programs without duplicates, since several systems may share them."""
    return list({id(own): own for own in programs}.values())


def _prepared(point: Study, seconds: np.ndarray) -> _Functions:
    system, receiver, methods = point.system, point.receiver, []
    for index, (method, own) in enumerate(
        zip(point.methods.values(), point.by_method, strict=True)
    ):
        began = time.perf_counter()
        ready = prepared(method, own) if receiver is None else BothEnds.of(method, own, receiver)
        methods.append(jax.block_until_ready(ready))
        seconds[index] = time.perf_counter() - began
    estimate: Any = point.estimate
    estimate = estimate.prepare(system) if hasattr(estimate, "prepare") else estimate
    metrics = list((point.metrics or {}).values())
    if point.objective is not None:
        metrics.append(eqx.Partial(sample.objective_value, point.objective))
    return _Functions(point.sampler, estimate, methods, point.errors, metrics)


class _Tracer:
    """A tracer that reuses its latest trace for the same function and kind of arguments."""

    def __init__(self) -> None:
        self._latest: dict[object, tuple[PyTree, Traced]] = {}

    def __call__(self, what: str, function: Callable[..., Any], *examples: PyTree) -> Traced:
        before, traced = self._latest.get(key := (what, _kind(examples)), (None, None))
        if traced is None or not _is_same(function, before):
            self._latest[key] = function, trace(what, function, *examples)
        return self._latest[key][1]


def _kind(tree: PyTree) -> object:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


def _is_same(first: PyTree, second: PyTree) -> bool:
    (ours, structure), (theirs, other) = map(jax.tree.flatten, (first, second))
    return structure == other and all(map(operator.is_, ours, theirs))


def _programs(study: Study, point: Study, functions: _Functions, traced: _Tracer) -> Programs:
    ends, drawing, estimate = ends_of(point), None, None
    draws = np.uint32(0), np.uint32(0)
    if functions.sampler is not None:
        drawing = traced("The sampler", eqx.Partial(draw, functions.sampler), ends.system, *draws)
    target = one_of(study.targets, (study.n_samples,)) if drawing is None else drawing.shapes
    if functions.estimate is not None:
        function = eqx.Partial(estimated, functions.estimate)
        estimate = traced("The estimate", function, ends.system, *draws, target)
    targets = Targets(target, None if estimate is None else estimate.shapes)

    chains, n_parts = beams_shape(target), unwrapped(target)[1]
    names, designs, given, errors, scorers = [*(study.metrics or ()), "objective"], {}, {}, [], []
    shared = ()
    for name, method, own in zip(
        study.methods, functions.methods, ends_by_method(point), strict=True
    ):
        is_whole = n_parts > 1 and own.system.n_antennas == n_parts * ends.system.n_antennas
        partial = functools.partial(eqx.Partial, *[sample.fully_connected] * is_whole)
        given[name], rest = _split_given(method, study.n_samples, chains)
        function = partial(sample.design, rest, study.rounding)
        examples = own, targets, one_of(given[name], (study.n_samples,))
        designs[name] = traced(f"The method {name!r}", function, *examples)
        settings, perturbing = designs[name].shapes[0], None
        if functions.errors and not isinstance(study.methods[name], FullyDigital):
            function = eqx.Partial(sample.with_errors, functions.errors)
            settings = (perturbing := traced("The errors", function, own, *draws, settings)).shapes
        errors.append(perturbing)
        scored, pairs = (own, settings, targets), zip(names, functions.metrics, strict=False)
        metrics = {
            k: traced(f"The metric {k!r}", partial(sample.values, k, x), *scored) for k, x in pairs
        }
        scorers.append(Scorers(traced("The gain", partial(sample.gains), *scored), metrics))
        if len(scorers) == 1 and not study.systems:
            places = len(jax.tree.leaves(own)), len(jax.tree.leaves(settings))
            shared = tuple(
                k for k, x in metrics.items() if k != "objective" and not x.reads(*places)
            )

    is_few = study.sampler is None and study.n_samples <= FEW and not chains
    lists_targets = is_few and not (study.metrics or study.over or study.systems)
    return Programs(drawing, estimate, designs, given, errors, scorers, shared, lists_targets)


def _split_given(
    method: Method | BothEnds, n_samples: int, chains: tuple[int, ...]
) -> tuple[PyTree, PyTree]:
    """Split off a method's precoders that differ by sample, and put them on one axis."""

    def by_sample(given: Given) -> Given:
        shape = given.precoder.batch_shape
        batch = shape[: len(shape) - len(chains)]
        if np.prod(batch) not in (1, n_samples):
            raise InputError(
                f"The given precoders {shape} do not match the {n_samples} targets. "
                "Give one for all, or one for each."
            )
        flat = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[len(batch) :])), given)
        return jax.tree.map(lambda x: np.broadcast_to(x, (n_samples, *x.shape[1:])), flat)

    def varies(node: object) -> bool:
        return isinstance(node, Given) and len(node.precoder.batch_shape) > len(chains)

    given, rest = eqx.partition(method, varies, is_leaf=is_given)
    return jax.tree.map(by_sample, given, is_leaf=is_given), rest
