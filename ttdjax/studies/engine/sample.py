"""The steps for one sample of a study: the design, the hardware errors and the scores."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree, UInt32

from ttdjax._runtime.tracing import explaining
from ttdjax.checks import require_scalar
from ttdjax.errors import InputError
from ttdjax.methods.design import FAULTS
from ttdjax.methods.method import Given
from ttdjax.methods.rounding import fitted
from ttdjax.metrics.gain import array_gain
from ttdjax.model.channels.receiver import heard_by
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.hardware.settings import perturb
from ttdjax.model.precoder import Precoder, with_chains
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, as_object, beams_shape, with_data_of
from ttdjax.model.targets.wavefront import local_direction
from ttdjax.objectives.base import ObjectiveLike, Score, as_objective
from ttdjax.studies.engine.arguments import requires
from ttdjax.studies.metric import Metric, MetricFunction
from ttdjax.studies.sampling import ERRORS, RECEIVE_ERRORS, sample_key

Flags = dict[str, Bool[Array, "*sample"]]


class Ends(NamedTuple):
    """The transmitter and the receiver. With `None`, a channel keeps its own digital receiver."""

    system: System
    receiver: System | None


class Settings(NamedTuple):
    """The precoder and the combiner that a method designs for the two ends."""

    precoder: Precoder
    combiner: Precoder | None


class Targets(NamedTuple):
    """The true target, which the scores use, and any estimate, which the methods see instead."""

    true: AnyTarget
    estimate: AnyTarget | None

    @property
    def seen(self) -> AnyTarget:
        return self.true if self.estimate is None else self.estimate


def is_given(node: object) -> bool:
    """Tell whether a part of a method is precoders that were made elsewhere."""
    return isinstance(node, Given)


def design(
    rest: PyTree, rounding: str, ends: Ends, targets: Targets, given: PyTree
) -> tuple[Settings, Flags]:
    """Design with a method or a `BothEnds`, split into this sample's `given` and the `rest`."""
    method, (system, receiver) = eqx.combine(given, rest, is_leaf=is_given), ends
    if receiver is None:
        sent, heard = fitted(system, method.design_batch(system, targets.seen), rounding), None
    else:
        sent, heard = method(system, receiver, targets.seen, rounding)
    chains, precoder = beams_shape(targets.true), sent.precoder
    precoder = with_chains(precoder) if chains == (1,) else precoder
    if precoder.batch_shape != chains:
        raise InputError(
            f"The estimate has RF chains of shape {sent.precoder.batch_shape}, and the true target "
            f"{chains}. Return a target of the same kind; a beam serves only a link of one chain."
        )
    both = [own for own in (sent, heard) if own is not None]
    flags = {x: jnp.stack([jnp.any(getattr(own, x)) for own in both]).any() for x in FAULTS}
    return Settings(precoder, None if heard is None else heard.precoder), flags


def fully_connected(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function` on the links of sub-connected targets, for a system with all antennas."""

    def bare(target: AnyTarget | None) -> AnyTarget | None:
        return None if target is None else with_data_of(target, unwrapped(target)[0])

    return function(
        *(Targets._make(map(bare, x)) if isinstance(x, Targets) else x for x in arguments)
    )


def with_errors(
    errors: tuple[float, float],
    ends: Ends,
    seed: UInt32[Array, ""],
    index: UInt32[Array, ""],
    settings: Settings,
) -> Settings:
    """Return the settings on this sample's own imperfect hardware, at both ends."""
    precoder = perturb(sample_key(seed, index, ERRORS), ends.system, settings.precoder, *errors)
    if ends.receiver is None or settings.combiner is None:
        return Settings(precoder, None)
    key = sample_key(seed, index, RECEIVE_ERRORS)
    return Settings(precoder, perturb(key, ends.receiver, settings.combiner, *errors))


def gains(ends: Ends, settings: Settings, targets: Targets) -> dict[str, Array]:
    """Return the gains, and the angle of a single beam."""
    found = {"gains": array_gain(ends.system, settings.precoder, targets.true).ravel()}
    if not beams_shape(beam := targets.true) and as_object(beam).has_direction:
        found["angle"] = jnp.arcsin(jnp.clip(local_direction(ends.system, beam)[1], -1, 1))
    return found


def values(
    name: str, metric: MetricFunction, ends: Ends, settings: Settings, targets: Targets
) -> Array:
    """Return a metric's floats or booleans. It gets the estimate if it requires an `estimate`."""
    true, seen = targets.true, targets.seen
    if ends.receiver is not None:
        true = heard_by(true, ends.receiver, settings.combiner)
    function = metric.function if isinstance(metric, Metric) else metric
    more = {"estimate": seen} if requires(function, "estimate") else {}
    with explaining(f"The metric {name!r}", "system, precoder, target"):
        value = metric(ends.system, settings.precoder, true, **more)
    if not eqx.is_array_like(value) or jnp.ndim(value) > 1 or jnp.iscomplexobj(value):
        raise InputError(f"The metric {name!r} must return a real scalar or vector for one target.")
    value = jnp.asarray(value)
    if isinstance(metric, Metric) and metric.axis and value.shape != (len(metric.axis[1]),):
        raise InputError(
            f"The metric {name!r} has shape {value.shape}, and its axis {len(metric.axis[1])} "
            "values. Give one for each entry."
        )
    return value if value.dtype == bool else value.astype(float)


def objective_value(
    objective: ObjectiveLike, system: System, precoder: Precoder, target: AnyTarget
) -> Score:
    """Score the study's objective, as a metric."""
    return require_scalar(as_objective(objective).score(system, precoder, target))
