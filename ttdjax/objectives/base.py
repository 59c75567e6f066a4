"""What all objectives share: batching, arithmetic, and the forms that the search takes them in."""

import abc
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import one_of
from ttdjax._runtime.tracing import Traced, is_foreign, is_overridden, trace, with_gradient_rules
from ttdjax.checks import Scalar, as_finite, common_shape
from ttdjax.errors import InputError
from ttdjax.model.network import vmap_chains
from ttdjax.model.precoder import Precoder, Residual, check_precoder, matched
from ttdjax.model.system import System, check_system
from ttdjax.model.targets import AnyTarget, as_target, batch_shape, beams_of, is_link
from ttdjax.model.wavefront import wavefronts

Score = Float[Array, ""]
# One number for an objective; a constraint may have several.
Scores = Float[Array, "..."]
# What the search climbs: a function of the precoder, and of its progress from 0 to 1.
Relaxed = Callable[[Residual, Score], Scores]


class Effort(NamedTuple):
    """The default search for an objective. These suit one of which nothing is known.

    Attributes:
        steps: The most that the winner of the race takes.
        starts: Those that enter it.
        heat: The steps that each of them takes before the winner is picked; `None` is all.
        learning_rate: Adam's, at first.
        momentum: Adam's.
        rounds: Of each leg of the lag search.
    """

    steps: int = 200
    starts: int = 12
    heat: int | None = 8
    learning_rate: float = 0.3
    momentum: float = 0.6
    rounds: int = 2


# A worst case has many local optima, and its first steps say less of its end.
_SHARPENING = Effort(heat=16, learning_rate=0.35, momentum=0.88, rounds=4)


class Objective(eqx.Module):
    """A score to maximise. Subclass it where a plain function is hard to climb.

    Define `score` and, for a score with kinks or steps, `smooth`. Instances can be called on
    batches, combined by arithmetic, and used as constraints.

    Examples:
        >>> import ttdjax as tj
        >>> class WorstOfLowerHalf(tj.objectives.Objective):
        ...     def score(self, system, precoder, target):
        ...         return tj.array_gain(system, precoder, target)[:64].min()
        ...
        ...     def smooth(self, system, precoder, target, progress):
        ...         gain = tj.array_gain(system, precoder, target)[:64]
        ...         return tj.objectives.soft_min(gain, progress)
        >>> print(f"{tj.Refine(WorstOfLowerHalf()).solve(tj.System(), 0.9).value:.1f}")
        0.9
    """

    @abc.abstractmethod
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Scores:
        """The exact value for one target. It picks the best design, and is what is reported."""

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        """What is climbed. It should approach `score` as `progress` goes from 0 to 1."""
        return self.score(system, precoder, target)

    def __call__(self, system: System, precoder: Precoder, target: Any) -> Scores:
        check_system(system)
        check_precoder(system, precoder)
        target = as_target(target)
        beams = beams_of(target)
        common_shape(precoder=precoder.batch_shape, target=batch_shape(beams))
        if not batch_shape(target) and precoder.batch_shape == batch_shape(beams):
            return self.score(system, precoder, target)
        return _score_batch(self._traced_for(system, target), system, precoder, target)

    def __add__(self, other: Any) -> "Objective":
        return _WeightedSum((1.0, 1.0), (self, _as_term(other)))

    def __sub__(self, other: Any) -> "Objective":
        return _WeightedSum((1.0, -1.0), (self, _as_term(other)))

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

    @property
    def _per_beam(self) -> bool:
        """Whether each RF chain of a link can be refined on its own."""
        return False

    @property
    def _has_stand_in(self) -> bool:
        return type(self).smooth is not Objective.smooth

    @property
    def _effort(self) -> Effort:
        return _SHARPENING if self._has_stand_in else Effort()

    @property
    def _snr(self) -> Any:
        """At which to choose a channel's paths for the starts, if the objective has one."""
        return None

    def _relax(self, system: System, target: AnyTarget, n_nodes: int) -> Relaxed:
        """`smooth` in the search's own variables. It may use only `n_nodes` frequencies."""
        front, period = wavefronts(system, target), 1 / system.carrier

        def relaxed(residual: Residual, progress: Score) -> Scores:
            precoder = matched(system, front, residual.delays * period, residual.turns)
            return self.smooth(system, precoder, target, progress)

        return relaxed

    def _as_constraint(self) -> "Objective":
        """The margins, which are met where they are at least 0."""
        return self

    def _traced_for(self, system: System, target: AnyTarget) -> "Objective":
        """A copy that holds what its users' functions compute now, for targets like these."""
        if not is_foreign(self):
            return self
        one = one_of(target, batch_shape(target))
        examples = (system, jax.eval_shape(_any_precoder, system, one), one)

        def traced(function: Callable[..., Any], *more: Any) -> Traced:
            real = lambda *arguments: _as_real(function(*arguments))  # noqa: E731
            return trace("The objective or constraint", real, *examples, *more)

        if not self._has_stand_in:
            return _Traced(with_gradient_rules(traced(self.score)), None, self._effort)
        smooth = with_gradient_rules(traced(self.smooth, jnp.zeros(())))
        return _Traced(traced(self.score), smooth, self._effort)


if TYPE_CHECKING:
    ObjectiveLike = Objective | Callable[[System, Precoder, Any], Any]
else:
    ObjectiveLike = Any


class BeamObjective(Objective):
    """A score of one beam. On a link it is the mean over the RF chains."""

    @abc.abstractmethod
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score: ...

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return each_beam(self.beam_score, system, precoder, target).mean()

    @property
    def _per_beam(self) -> bool:
        return True


def each_beam(
    function: Callable[..., Array], system: System, precoder: Precoder, target: AnyTarget
) -> Scores:
    """`function(system, precoder, beam)` of one target; for a link, along its RF chains."""
    beams = beams_of(target)
    return (partial(vmap_chains, function) if is_link(target) else function)(
        system, precoder, beams
    )


def as_objective(objective: Any, name: str = "objective") -> Objective:
    """An `Objective` as it is, and a function or a module wrapped as one."""
    if isinstance(objective, Objective):
        # A built-in's score knows nothing of a subclass's own call.
        has_score = is_overridden(objective, "score") or not is_overridden(objective, "__call__")
        return objective if has_score else _Function(objective)
    if isinstance(objective, type) or not callable(objective):
        raise InputError(
            f"{name} = {objective!r} must be a function of (system, precoder, target), or one of "
            "ttdjax.objectives, such as min_gain or Rate(snr=1.0)."
        )
    return _Function(objective)


def require_scalar(value: Scores) -> Score:
    """Refuse the value of an objective that is not one number."""
    if value.shape:
        raise InputError(
            f"The objective returned {value.dtype} of shape {value.shape}, not a real scalar. "
            "Reduce it to one float, with .mean() for instance."
        )
    return value


def _as_real(value: Any) -> Scores:
    if not eqx.is_array_like(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        kind = getattr(value, "dtype", f"a {type(value).__name__}")
        raise InputError(
            f"The objective or constraint returned {kind}, not a real scalar. Return floats; for "
            "a constraint, the margin, such as `gain - 0.5` in place of `gain >= 0.5`."
        )
    return jnp.asarray(value).astype(float)


def _as_term(term: Any) -> ObjectiveLike:
    return _WeightedSum((term,), (_One(),)) if eqx.is_array_like(term) else term


@at_either_precision
@eqx.filter_jit
def _score_batch(
    objective: Objective, system: System, precoder: Precoder, target: AnyTarget
) -> Scores:
    batch = precoder.batch_shape[:-1] if is_link(target) else precoder.batch_shape
    return map_batch(
        partial(objective.score, system), (precoder, batch), (target, batch_shape(target))
    )


def _any_precoder(system: System, target: AnyTarget) -> Precoder:
    shape = (*batch_shape(beams_of(target)), system.n_ttd)
    return Precoder(jnp.zeros((*shape, system.antennas_per_ttd)), jnp.zeros(shape))


class _Function(Objective):
    function: Callable[..., Any]

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Scores:
        return _as_real(self.function(system, precoder, target))


class _Traced(Objective):
    exact: Traced
    stand_in: Traced | None
    effort: Effort = eqx.field(static=True)

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Scores:
        return self.exact(system, precoder, target)

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        if self.stand_in is None:
            return self.exact(system, precoder, target)
        return self.stand_in(system, precoder, target, progress)

    @property
    def _has_stand_in(self) -> bool:
        return self.stand_in is not None

    @property
    def _effort(self) -> Effort:
        return self.effort


class _One(BeamObjective):
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return jnp.ones(())

    @property
    def _effort(self) -> Effort:
        return Effort(steps=0)


class _WeightedSum(Objective):
    weights: tuple[Scalar, ...]
    terms: tuple[Objective, ...]

    def __init__(self, weights: tuple[Any, ...], terms: tuple[ObjectiveLike, ...]) -> None:
        self.weights = tuple(as_finite("weight", weight) for weight in weights)
        if any(weight.shape for weight in self.weights):
            raise InputError("The weight or offset of an objective must be one number.")
        self.terms = tuple(map(as_objective, terms))

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Scores:
        return self._total([term.score(system, precoder, target) for term in self.terms])

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        return self._total([x.smooth(system, precoder, target, progress) for x in self.terms])

    @property
    def _per_beam(self) -> bool:
        return all(term._per_beam for term in self.terms)

    @property
    def _has_stand_in(self) -> bool:
        return any(term._has_stand_in for term in self.terms)

    @property
    def _effort(self) -> Effort:
        return max((term._effort for term in self.terms), key=lambda x: (x.steps, x.rounds))

    def _relax(self, system: System, target: AnyTarget, n_nodes: int) -> Relaxed:
        parts = [term._relax(system, target, n_nodes) for term in self.terms]
        return lambda residual, progress: self._total([part(residual, progress) for part in parts])

    def _traced_for(self, system: System, target: AnyTarget) -> Objective:
        return _WeightedSum(self.weights, tuple(x._traced_for(system, target) for x in self.terms))

    def _total(self, values: list[Scores]) -> Scores:
        return jnp.sum(jnp.stack(jnp.broadcast_arrays(*map(jnp.multiply, self.weights, values))), 0)
