"""One sample is drawn, designed for and scored by programs that are traced when a run starts."""

import operator
import time
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ttdjax._runtime.fingerprint import Fingerprint, fingerprint
from ttdjax._runtime.jaxprs import one_of
from ttdjax._runtime.tracing import Traced, trace
from ttdjax.errors import InputError
from ttdjax.methods.method import Designs, Given, Method, prepared
from ttdjax.methods.rounding import fitted
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, batch_shape, beams_of
from ttdjax.model.wavefront import local_direction
from ttdjax.studies.engine.study import Metric, Study
from ttdjax.studies.sampling import draw, with_errors

FEW = 12


class Programs(NamedTuple):
    """These are a study's functions, for systems of one structure. Each takes the system first.

    Attributes:
        draw: Of the seed and an index; `None` for fixed targets.
        designs: For each prepared method, of a target and its `given` precoders.
        given: For each method, those of its precoders that differ from sample to sample.
        errors: Of the seed, an index and a precoder; `None` for perfect hardware.
        gains: Of a precoder and a target: the default metrics, and what their figures need.
        metrics: Likewise, the user's, and the objective.
        shared: The names of those that ignore the precoder, such as a bound: they are found once.
        keeps_samples: Whether the results list each target, since they are few and given.
    """

    draw: Traced | None
    designs: dict[str, Traced]
    given: dict[str, PyTree]
    errors: Traced | None
    gains: Traced
    metrics: dict[str, Traced]
    shared: tuple[str, ...]
    keeps_samples: bool

    def fingerprints(self) -> dict[str, Fingerprint]:
        """Return each function's fingerprint, by a name to show the user."""
        found = {} if self.draw is None else {"the sampler": self.draw.fingerprint}
        for name, design in self.designs.items():
            given = jax.tree.leaves(self.given[name])
            found[f"the method {name!r}"] = fingerprint(design.fingerprint, given)
        return found | {f"the metric {n!r}": x.fingerprint for n, x in self.metrics.items()}


def programs_for(study: Study, systems: list[System]) -> tuple[list[Programs], np.ndarray]:
    """Prepare the methods for each system, and trace them. Also return the seconds of preparing.

    Systems of one structure share their programs for as long as their prepared methods are alike.
    """
    latest: dict[object, tuple[dict[str, Method], Programs]] = {}
    programs, seconds = [], np.zeros((len(systems), len(study.methods)))
    for point, system in enumerate(systems):
        methods = {}
        for index, (name, method) in enumerate(study.methods.items()):
            began = time.perf_counter()
            methods[name] = jax.block_until_ready(prepared(method, system))
            seconds[point, index] = time.perf_counter() - began
        before, shared = latest.get(structure := jax.tree.structure(system), ({}, None))
        changed = {k: x for k, x in methods.items() if not _is_same(x, before.get(k))}
        if shared is None or changed:
            latest[structure] = methods, _programs(study, system, changed, shared)
        programs.append(latest[structure][1])
    return programs, seconds


def distinct(programs: list[Programs]) -> list[Programs]:
    """List once the programs that several systems share."""
    return list({id(own): own for own in programs}.values())


def _is_same(first: Method, second: Method | None) -> bool:
    (ours, structure), (theirs, other) = map(jax.tree.flatten, (first, second))
    return structure == other and all(map(operator.is_, ours, theirs))


def _programs(
    study: Study, system: System, methods: dict[str, Method], earlier: Programs | None
) -> Programs:
    """Trace these methods, and take all else from `earlier` programs if there are any."""
    drawing, errors, index = earlier and earlier.draw, None, np.uint32(0)
    if drawing is None and study.sampler is not None:
        drawing = trace("The sampler", eqx.Partial(draw, study.sampler), system, index, index)
    target = one_of(study.targets, (study.n_samples,)) if drawing is None else drawing.shapes
    chains, designs, given = batch_shape(jax.eval_shape(beams_of, target)), {}, {}
    for name, method in methods.items():
        given[name], rest = _split_given(method, study.n_samples, chains)
        own = one_of(given[name], (study.n_samples,))
        function = eqx.Partial(_design, rest, study.rounding)
        designs[name] = trace(f"The method {name!r}", function, system, target, own)
    if earlier is not None:
        return earlier._replace(designs=earlier.designs | designs, given=earlier.given | given)
    scored = (system, next(iter(designs.values())).shapes.precoder, target)
    if study.errors:
        perturbed = partial(with_errors, study.errors)
        errors = trace("The errors", perturbed, system, index, index, scored[1])
        scored = (system, errors.shapes, target)
    metrics = {
        name: trace(f"The metric {name!r}", eqx.Partial(_values, name, metric), *scored)
        for name, metric in study.scores.items()
    }
    precoder = len(jax.tree.leaves(system)), len(jax.tree.leaves(scored[1]))
    shared = tuple(k for k, x in metrics.items() if k != "objective" and not x.reads(*precoder))
    is_few = study.sampler is None and study.n_samples <= FEW and not chains
    keeps_samples = is_few and not (study.metrics or study.over)
    gains = trace("The gain", _gains, *scored)
    return Programs(drawing, designs, given, errors, gains, metrics, shared, keeps_samples)


def _is_given(node: object) -> bool:
    return isinstance(node, Given)


def _split_given(method: Method, n_samples: int, chains: tuple[int, ...]) -> tuple[PyTree, Method]:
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

    given, rest = eqx.partition(method, varies, is_leaf=_is_given)
    return jax.tree.map(by_sample, given, is_leaf=_is_given), rest


def _design(
    rest: Method, rounding: str, system: System, target: AnyTarget, given: PyTree
) -> Designs:
    method = eqx.combine(given, rest, is_leaf=_is_given)
    precoder, *flags = fitted(system, method.design_batch(system, target), rounding)
    return Designs(precoder, *map(jnp.any, flags))


def _gains(system: System, precoder: Precoder, target: AnyTarget) -> dict[str, Array]:
    found = {"gains": array_gain(system, precoder, target).ravel()}
    if not batch_shape(beam := beams_of(target)):
        found["angle"] = jnp.arcsin(jnp.clip(local_direction(system, beam)[1], -1, 1))
    return found


def _values(
    name: str, metric: Metric, system: System, precoder: Precoder, target: AnyTarget
) -> Float[Array, "..."]:
    value = metric(system, precoder, target)
    if not eqx.is_array_like(value) or jnp.ndim(value) > 1 or jnp.iscomplexobj(value):
        raise InputError(f"The metric {name!r} must return a real scalar or vector for one target.")
    return jnp.asarray(value).astype(float)
