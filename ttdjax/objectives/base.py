"""What all objectives share: batching, arithmetic, and a form that suits the optimiser."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax.errors import InputError
from ttdjax.model.precoder import Precoder, Residual, check_precoder, matched
from ttdjax.model.system import System, check_system
from ttdjax.model.targets import AnyTarget, Link, as_target, batch_shape, beams_of
from ttdjax.model.wavefront import wavefronts
from ttdjax.numerics.batching import map_batch
from ttdjax.numerics.checks import Scalar, as_finite, common_shape
from ttdjax.numerics.jaxprs import one_of
from ttdjax.numerics.tracing import is_foreign, trace, with_gradient_rules

Score = Float[Array, ""]
# A stand-in for the score, of the precoder and of how far the search has come, from 0 to 1.
Relaxed = Callable[[Residual, Score], Score]


class Effort(NamedTuple):
    """The default search for an objective: its size, and Adam's settings. These suit most."""

    steps: int = 200
    starts: int = 8
    learning_rate: float = 0.3
    momentum: float = 0.8


class Objective(eqx.Module):
    """A score to maximise."""

    @abc.abstractmethod
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        """The exact value for one target."""

    def relax(self, system: System, target: AnyTarget, n_nodes: int) -> Relaxed:
        """What the optimiser climbs. It may be smoother, and use only `n_nodes` frequencies."""
        return via_precoder(
            system, target, lambda precoder, _: self.score(system, precoder, target)
        )

    @property
    def per_beam(self) -> bool:
        """Whether each RF chain of a link can be refined on its own."""
        return False

    @property
    def effort(self) -> Effort:
        return Effort()

    def traced_for(self, system: System, target: AnyTarget) -> "Objective":
        """A copy that holds what its users' functions compute now, for targets like these."""
        if not is_foreign(self):
            return self
        one = one_of(target, batch_shape(target))
        examples = (system, jax.eval_shape(_any_precoder, system, one), one)
        return _UserObjective(with_gradient_rules(trace("The objective", self.score, *examples)))

    def __call__(self, system: System, precoder: Precoder, target: Any) -> Float[Array, "..."]:
        check_system(system)
        check_precoder(system, precoder)
        target = as_target(target)
        beams = beams_of(target)
        common_shape(precoder=precoder.batch_shape, target=batch_shape(beams))
        if not batch_shape(target) and precoder.batch_shape == batch_shape(beams):
            return self.score(system, precoder, target)
        return _score_batch(self.traced_for(system, target), system, precoder, target)

    def __add__(self, other: Any) -> "Objective":
        return _WeightedSum((1.0, 1.0), (self, as_objective(other)))

    def __sub__(self, other: Any) -> "Objective":
        return _WeightedSum((1.0, -1.0), (self, as_objective(other)))

    def __rsub__(self, other: Any) -> "Objective":
        return -self + other

    def __mul__(self, weight: Any) -> "Objective":
        return _WeightedSum((weight,), (self,))

    def __neg__(self) -> "Objective":
        return self * -1.0

    def __radd__(self, other: Any) -> "Objective":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    __rmul__ = __mul__


@eqx.filter_jit
def _score_batch(
    objective: Objective, system: System, precoder: Precoder, target: AnyTarget
) -> Float[Array, "..."]:
    batch = precoder.batch_shape[:-1] if isinstance(target, Link) else precoder.batch_shape
    return map_batch(
        partial(objective.score, system), (precoder, batch), (target, batch_shape(target))
    )


def _any_precoder(system: System, target: AnyTarget) -> Precoder:
    shape = (*batch_shape(beams_of(target)), system.n_ttd)
    return Precoder(jnp.zeros((*shape, system.antennas_per_ttd)), jnp.zeros(shape))


class BeamObjective(Objective):
    """A score of one beam. On a link it is the mean over the RF chains."""

    @abc.abstractmethod
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score: ...

    def relax_beam(self, system: System, beam: AnyTarget, n_nodes: int) -> Relaxed:
        return super().relax(system, beam, n_nodes)

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        if isinstance(target, Link):
            return self(system, precoder, target.beams).mean()
        return self.beam_score(system, precoder, target)

    def relax(self, system: System, target: AnyTarget, n_nodes: int) -> Relaxed:
        if isinstance(target, Link):
            return super().relax(system, target, n_nodes)
        return self.relax_beam(system, target, n_nodes)

    @property
    def per_beam(self) -> bool:
        return True


def via_precoder(
    system: System, target: AnyTarget, function: Callable[[Precoder, Score], Score]
) -> Relaxed:
    """Turn a function of a precoder and the progress into one that the optimiser can climb."""
    front = wavefronts(system, target)

    def relaxed(residual: Residual, progress: Score) -> Score:
        return function(
            matched(system, front, residual.delays / system.carrier, residual.turns), progress
        )

    return relaxed


def as_objective(objective: Any) -> Objective:
    """A built-in objective as it is, and a user's function or module wrapped as one."""
    if isinstance(objective, Objective):
        return objective
    if isinstance(objective, type) or not callable(objective):
        raise InputError(
            f"objective = {objective!r} must be a function (system, precoder, target) -> scalar, "
            "such as ttdjax.objectives.min_gain or ttdjax.objectives.Rate(snr=1.0)."
        )
    return _UserObjective(objective)


class _UserObjective(Objective):
    function: Callable[..., Any]

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        value = self.function(system, precoder, target)
        if not eqx.is_array_like(value):
            raise InputError(f"The objective returned a {type(value).__name__}, not a real scalar.")
        value = jnp.asarray(value)
        if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            raise InputError(
                f"The objective returned {value.dtype} of shape {value.shape}, not a real scalar. "
                "Reduce it to one float, with .mean() for instance."
            )
        return value.astype(float)


class _WeightedSum(Objective):
    weights: tuple[Scalar, ...]
    terms: tuple[Objective, ...]

    def __init__(self, weights: tuple[Any, ...], terms: tuple[Objective, ...]) -> None:
        self.weights = tuple(as_finite("weight", weight) for weight in weights)
        if any(weight.shape for weight in self.weights):
            raise InputError("The weight of an objective must be one number.")
        self.terms = terms

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return self._total([term.score(system, precoder, target) for term in self.terms])

    def relax(self, system: System, target: AnyTarget, n_nodes: int) -> Relaxed:
        parts = [term.relax(system, target, n_nodes) for term in self.terms]
        return lambda residual, progress: self._total([part(residual, progress) for part in parts])

    @property
    def per_beam(self) -> bool:
        return all(term.per_beam for term in self.terms)

    @property
    def effort(self) -> Effort:
        return max(term.effort for term in self.terms)

    def traced_for(self, system: System, target: AnyTarget) -> Objective:
        return _WeightedSum(self.weights, tuple(x.traced_for(system, target) for x in self.terms))

    def _total(self, values: list[Score]) -> Score:
        return jnp.sum(jnp.stack(values) * jnp.array(self.weights))
