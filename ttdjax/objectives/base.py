"""The base class of objectives, with batching, arithmetic and hints."""

import abc
import functools
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax._runtime.jaxprs import is_traced, one_of
from ttdjax._runtime.tracing import is_pure, pure, trace, with_gradient_rules
from ttdjax.checks import Scalar, as_finite, as_real, common_shape
from ttdjax.errors import InputError
from ttdjax.model.hardware.network import vmap_chains
from ttdjax.model.hardware.settings import warn_if_too_wide
from ttdjax.model.precoder import AnyPrecoder, Precoder, Weights, check_scored
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_target,
    batch_shape,
    beams_of,
    beams_shape,
    is_link,
)
from ttdjax.numerics.loops import varying, varying_axes
from ttdjax.objectives.hints import UNKNOWN, WORST_CASE, Hints
from ttdjax.subclassing import redefines

Score = Float[Array, ""]
# An objective gives one number, and a constraint may give several.
Scores = Float[Array, "..."]

_WITH_SURROGATE = WORST_CASE.replace(starts=UNKNOWN.starts)


class Objective(eqx.Module):
    """A score to maximise. Subclass it when gradient ascent on a plain function works poorly.

    A subclass must define `score`. Also define `smooth` if the score has kinks or steps, and
    `hints` to speed up the search. You can call an instance on a batch, combine it with others by
    arithmetic, and use it as a constraint.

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
        """Return the exact value for one target, which selects the best design and is reported."""

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        """Return the smooth surrogate that the gradient ascent maximises in place of `score`.

        The surrogate should approach `score` as `progress` goes from 0 to 1 during the ascent.
        """
        return self.score(system, precoder, target)

    @property
    def hints(self) -> Hints:
        """The `Hints` for `Refine`.

        A subclass that redefines `score` inherits the effort settings, such as `steps` and
        `starts`, but not the claims about the score, such as `per_beam` and `of_gain`. If its
        parent has a surrogate and the subclass does not redefine `smooth`, it gets a plain
        function's hints.
        """
        return UNKNOWN if type(self).smooth is Objective.smooth else _WITH_SURROGATE

    def __call__(self, system: System, precoder: AnyPrecoder, target: TargetLike) -> Scores:
        check_system(system)
        check_scored(system, precoder)
        target = as_target(target)
        common_shape(precoder=precoder.batch_shape, target=beams_shape(target))
        if not batch_shape(target) and precoder.batch_shape == beams_shape(target):
            return self.score(system, cast(Precoder, precoder), target)
        warn_if_too_wide(system, precoder)
        own = one_of(varying(target, varying_axes(precoder)), batch_shape(target))
        examples = _examples(system, own)
        if isinstance(precoder, Weights):
            outer = precoder.batch_shape[:-1] if is_link(target) else precoder.batch_shape
            examples = system, one_of(varying(precoder, varying_axes(target)), outer), own
        score = _frozen(self.score, *examples)
        return _score_batch(score, system, precoder, target)

    def __add__(self, other: "ObjectiveLike | ArrayLike") -> "Objective":
        # `sum` starts from 0.
        if isinstance(other, int | float) and other == 0:
            return self
        return _WeightedSum((1.0, 1.0), (self, _as_term(other)))

    def __sub__(self, other: "ObjectiveLike | ArrayLike") -> "Objective":
        return _WeightedSum((1.0, -1.0), (self, _as_term(other)))

    def __rsub__(self, other: "ObjectiveLike | ArrayLike") -> "Objective":
        return -self + other

    def __mul__(self, weight: ArrayLike) -> "Objective":
        return _WeightedSum((weight,), (self,))

    def __neg__(self) -> "Objective":
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


# The target is of whatever kind the user designs for.
ObjectiveLike = Objective | Callable[[System, Precoder, Any], ArrayLike]


class BeamObjective(Objective):
    """An objective for one beam. On a link, its score is the mean over the RF chains."""

    @abc.abstractmethod
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score: ...

    @pure
    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Score:
        return each_beam(self.beam_score, system, precoder, target).mean()

    @property
    def hints(self) -> Hints:
        return UNKNOWN.replace(per_beam=True, scan=False)


def each_beam(
    function: Callable[..., Array], system: System, precoder: Precoder, target: AnyTarget
) -> Scores:
    """Call `function(system, precoder, beam)` for one target, or along a link's RF chains."""
    mapped = partial(vmap_chains, function) if is_link(target) else function
    return mapped(system, precoder, beams_of(system, target))


def as_objective(objective: object, name: str = "objective") -> Objective:
    """Return an `Objective` as it is, and wrap a function or a module as one."""
    # The inherited `score` would ignore a `__call__` that a subclass redefines.
    if isinstance(objective, Objective) and not redefines(objective, "__call__", after="score"):
        return objective
    if isinstance(objective, type) or not callable(objective):
        raise InputError(
            f"{name} = {objective!r} must be a function of (system, precoder, target), or one of "
            "ttdjax.objectives, such as min_gain or Rate(snr=1.0)."
        )
    return _Function(objective)


def hints_of(objective: Objective) -> Hints:
    """Return an objective's hints, without claims about a `score` or `smooth` that is redefined."""
    if not isinstance(hints := objective.hints, Hints):
        raise InputError(f"hints = {hints!r:.60} must be a ttdjax.objectives.Hints, or a property.")
    score, smooth = (redefines(objective, name, after="hints") for name in ("score", "smooth"))
    if score and not smooth and hints.has_surrogate:
        return UNKNOWN.replace(has_surrogate=False)
    if score or smooth:
        margins, surrogate = None if score else hints.margins, smooth or hints.has_surrogate
        hints = hints.replace(per_beam=False, of_gain=None, scan=None)
        hints = hints.replace(margins=margins, has_surrogate=surrogate)
    if hints.of_gain is not None and hints.scan is None:
        hints = hints.replace(scan=False)
    if hints.has_surrogate is None:
        return hints.replace(has_surrogate=type(objective).smooth is not Objective.smooth)
    return hints


class Frozen(eqx.Module):
    """A traced snapshot of an objective, so that `jit` cannot reuse an outdated version.

    Attributes:
        score: The function that gives the exact value.
        smooth: The surrogate that the ascent maximises, or `None` if there is no surrogate.
        of_gain: See `Hints.of_gain`.
    """

    score: Callable[[System, Precoder, AnyTarget], Scores]
    smooth: Callable[[System, Precoder, AnyTarget, Score], Scores] | None
    of_gain: Callable[[Score], Score] | None


def freeze(objective: Objective, hints: Hints, system: System, target: PyTree) -> Frozen:
    """Trace an objective's functions for a system and a target of these shapes."""
    examples, scalar = _examples(system, target), jax.ShapeDtypeStruct((), jnp.result_type(float))
    is_plain = isinstance(objective, _Function) and is_pure(objective.function)
    score = objective.score if is_plain else _frozen(objective.score, *examples)
    if hints.has_surrogate:
        return Frozen(score, _frozen(objective.smooth, *examples, scalar), None)
    gain = one_of((scalar, examples), ())[0]  # Inside `shard_map`, it varies as the target does.
    return Frozen(score, None, None if hints.of_gain is None else _frozen(hints.of_gain, gain))


def _frozen(function: Callable[..., ArrayLike], *examples: object) -> Callable[..., Any]:
    if is_pure(function):
        return function
    real = eqx.Partial(_real_result, function)
    takes = "system, precoder, target" if len(examples) > 1 else "gain"
    return with_gradient_rules(trace("The objective or constraint", real, *examples, takes=takes))


def _real_result(function: Callable[..., ArrayLike], *arguments: object) -> Scores:
    return as_real(function(*arguments))


def _examples(system: System, target: PyTree) -> tuple[System, Precoder, PyTree]:
    """Return example arguments for tracing a score. Only their shapes matter."""
    chains = beams_shape(target)
    shape = (*chains, system.n_ttd, system.antennas_per_ttd)
    return system, _precoder_like(shape, jnp.result_type(float)), target


@functools.cache
def _precoder_like(shape: tuple[int, ...], dtype: jnp.dtype) -> Precoder:
    return jax.eval_shape(lambda: Precoder(jnp.zeros(shape, dtype), jnp.zeros(shape[:-1], dtype)))


def _as_term(term: ObjectiveLike | ArrayLike) -> Any:
    return _WeightedSum((term,), (_One(),)) if eqx.is_array_like(term) else term


@at_either_precision
@eqx.filter_jit
def _score_batch(
    score: Callable[..., Scores], system: System, precoder: AnyPrecoder, target: AnyTarget
) -> Scores:
    batch = precoder.batch_shape[:-1] if is_link(target) else precoder.batch_shape
    return map_batch(eqx.Partial(score, system), (precoder, batch), (target, batch_shape(target)))


class _Function(Objective):
    function: Callable[..., Any]

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Scores:
        return as_real(self.function(system, precoder, target))


class _One(BeamObjective):
    def beam_score(self, system: System, precoder: Precoder, beam: AnyTarget) -> Score:
        return jnp.ones(())

    @property
    def hints(self) -> Hints:
        return Hints(steps=1, starts=1, per_beam=True, of_gain=jnp.ones_like, scan=False)


class _WeightedSum(Objective):
    weights: tuple[Scalar, ...]
    terms: tuple[Objective, ...]

    def __init__(self, weights: tuple[object, ...], terms: tuple[ObjectiveLike, ...]) -> None:
        self.weights = tuple(as_finite("weight", weight) for weight in weights)
        if any(weight.shape for weight in self.weights):
            raise InputError("The weight or offset of an objective must be one number.")
        self.terms = tuple(map(as_objective, terms))

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Scores:
        return self._total([term.score(system, precoder, target) for term in self.terms])

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        def climbed(term: Objective) -> Scores:
            if hints_of(term).has_surrogate:
                return term.smooth(system, precoder, target, progress)
            return term.score(system, precoder, target)

        return self._total(list(map(climbed, self.terms)))

    @property
    def hints(self) -> Hints:
        """The effort settings of the term with the most steps, and the claims common to all terms.

        `starts` is the largest of any term.
        """
        each, weight = list(map(hints_of, self.terms)), self.weights[0]
        functions = [x.of_gain for x in each if x.of_gain is not None]
        is_scaled = len(each) == 1 and not is_traced(weight) and weight > 0
        total = lambda gain: self._total([f(gain) for f in functions])  # noqa: E731
        margins = each[0].margins if is_scaled else None
        return max(each, key=lambda x: (x.steps, x.lag_rounds)).replace(
            starts=max(x.starts for x in each),
            per_beam=all(x.per_beam for x in each),
            has_surrogate=any(x.has_surrogate for x in each),
            scan=False if all(x.scan is False for x in each) else None,
            of_gain=total if len(functions) == len(each) else None,
            snr=next((x.snr for x in each if x.snr is not None), None),
            margins=None if margins is None else _WeightedSum(self.weights, (margins,)),
        )

    def _total(self, values: list[ArrayLike]) -> Scores:
        return jnp.sum(jnp.stack(jnp.broadcast_arrays(*map(jnp.multiply, self.weights, values))), 0)
