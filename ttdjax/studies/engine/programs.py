"""What is done to one sample: drawn, designed for and scored. Traced once, when a run starts."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ttdjax._runtime.fingerprint import Fingerprint, fingerprint
from ttdjax._runtime.jaxprs import one_of
from ttdjax._runtime.tracing import Traced, trace, with_table_apart
from ttdjax.errors import InputError
from ttdjax.methods.design import design_batch
from ttdjax.methods.method import Designs, Method, as_method
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, batch_shape, beams_of
from ttdjax.model.wavefront import local_direction
from ttdjax.studies.engine.study import Metric, Study
from ttdjax.studies.sampling import draw, with_errors

FEW = 12


class Programs(NamedTuple):
    """A study's functions, for all systems of one structure. Each takes the system first.

    Attributes:
        draw: Of the seed and an index; `None` for fixed targets.
        tables: For each method that has one, what all its targets share.
        designs: For each method, of its table, a target and its `given` precoders.
        given: For each method, those of its precoders that differ from sample to sample.
        errors: Of the seed, an index and a precoder; `None` for perfect hardware.
        gains: Of a precoder and a target: the default metrics, and what their figures need.
        metrics: Likewise, the user's, and the objective.
        shared: The names of those that ignore the precoder, such as a bound: they are found once.
        keeps_samples: Whether the results list each target, since they are few and given.
    """

    draw: Traced | None
    tables: dict[str, Traced]
    designs: dict[str, Traced]
    given: dict[str, PyTree]
    errors: Traced | None
    gains: Traced
    metrics: dict[str, Traced]
    shared: tuple[str, ...]
    keeps_samples: bool

    def fingerprints(self) -> dict[str, Fingerprint]:
        """Of each function, by a name to show the user."""
        found = {} if self.draw is None else {"the sampler": self.draw.fingerprint}
        for name, design in self.designs.items():
            given = jax.tree.leaves(self.given[name])
            given += [self.tables[name].fingerprint] if name in self.tables else []
            found[f"the method {name!r}"] = fingerprint(design.fingerprint, given)
        return found | {f"the metric {n!r}": x.fingerprint for n, x in self.metrics.items()}


def programs_for(study: Study, systems: list[System]) -> list[Programs]:
    """For each system. Those that can share compiled programs do, sized for the widest of them."""
    groups: dict[Any, list[System]] = {}
    for system in systems:
        groups.setdefault(jax.tree.structure(system), []).append(system)
    shared = {structure: _programs(study, alike) for structure, alike in groups.items()}
    return [shared[jax.tree.structure(system)] for system in systems]


def distinct(programs: list[Programs]) -> list[Programs]:
    """Those that several systems share, once."""
    return list({id(own): own for own in programs}.values())


def _programs(study: Study, systems: list[System]) -> Programs:
    system, drawing, errors, index = systems[0], None, None, np.uint32(0)
    if study.sampler is None:
        target = one_of(study.targets, (study.n_samples,))
    else:
        drawing = trace("The sampler", partial(draw, study.sampler), system, index, index)
        target = drawing.shapes
    chains = batch_shape(jax.eval_shape(beams_of, target))
    tables, designs, given = {}, {}, {}
    for name, method in study.methods.items():
        method = as_method(method).sized_for(*systems)
        given[name], rest = _split_given(method, study.n_samples, chains)
        own = one_of(given[name], (study.n_samples,))
        whole = trace(
            f"The method {name!r}", partial(_design, rest, study.rounding), system, target, own
        )
        table, designs[name] = with_table_apart(whole, system, target, own)
        tables |= {} if table is None else {name: table}
    scored = (system, next(iter(designs.values())).shapes.precoder, target)
    metrics = {
        name: trace(f"The metric {name!r}", partial(_values, name, metric), *scored)
        for name, metric in study.scores.items()
    }
    if study.errors:
        errors = trace(
            "The errors", partial(with_errors, study.errors), system, index, index, scored[1]
        )
    shared = tuple(
        name for name, x in metrics.items() if name != "objective" and _ignores_precoder(x, system)
    )
    is_few = study.sampler is None and study.n_samples <= FEW and not chains
    keeps_samples = is_few and not (study.metrics or study.over)
    gains = trace("The gain", _gains, *scored)
    return Programs(drawing, tables, designs, given, errors, gains, metrics, shared, keeps_samples)


def _ignores_precoder(metric: Traced, system: System) -> bool:
    first = len(metric.constants) + len(jax.tree.leaves(system))
    used = [*metric.jaxpr.outvars, *(x for equation in metric.jaxpr.eqns for x in equation.invars)]
    return not any(x is own for x in used for own in metric.jaxpr.invars[first : first + 2])


def _split_given(method: Method, n_samples: int, chains: tuple[int, ...]) -> tuple[PyTree, Method]:
    """The precoders of which each sample has its own, on one axis, and the rest of the method."""

    def is_precoder(node: Any) -> bool:
        return isinstance(node, Precoder)

    def by_sample(precoder: Precoder) -> Precoder:
        batch = precoder.batch_shape[: len(precoder.batch_shape) - len(chains)]
        if np.prod(batch) not in (1, n_samples):
            raise InputError(
                f"The given precoders {precoder.batch_shape} do not match the {n_samples} targets. "
                "Give one for all, or one for each."
            )
        flat = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[len(batch) :])), precoder)
        return jax.tree.map(lambda x: np.broadcast_to(x, (n_samples, *x.shape[1:])), flat)

    def varies(node: Any) -> bool:
        return is_precoder(node) and len(node.batch_shape) > len(chains)

    # Only a method's own fields: what a user's function holds is that function's business.
    def is_leaf(node: Any) -> bool:
        return is_precoder(node) or not isinstance(node, Method)

    given, rest = eqx.partition(method, varies, is_leaf=is_leaf)
    return jax.tree.map(by_sample, given, is_leaf=is_precoder), rest


def _design(
    rest: Method, rounding: str, system: System, target: AnyTarget, given: PyTree
) -> Designs:
    method = eqx.combine(given, rest, is_leaf=lambda node: not isinstance(node, Method))
    precoder, faults = design_batch(system, target, method.traced_for(system, target), rounding)
    return Designs(precoder, {name: flags.any() for name, flags in faults.items()})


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
