"""`Refine`: its checks, the plan made from its settings, and the mapping over a batch."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from ttdjax import objectives
from ttdjax._runtime.compiling import Effort, compiled
from ttdjax._runtime.memory import memory_limit
from ttdjax.checks import as_tuple, count_field
from ttdjax.errors import InputError
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.methods.design import report
from ttdjax.methods.iterates import iterations_first
from ttdjax.methods.jpta import JPTA
from ttdjax.methods.lag_search.method import count_nodes
from ttdjax.methods.method import (
    Designs,
    Method,
    MethodLike,
    as_method,
    example_of,
    for_each,
    prepared,
    prepared_part,
)
from ttdjax.methods.rounding import shifted_into_range
from ttdjax.model.channels.target_checks import check_designed_for, check_target
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, check_precoder
from ttdjax.model.system import System, check_system, has_codes, without_codes
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    aimed,
    as_object,
    as_target,
)
from ttdjax.numerics.loops import varying, varying_axes
from ttdjax.objectives.base import Objective, ObjectiveLike, as_objective, freeze, hints_of
from ttdjax.objectives.hints import UNKNOWN, Hints
from ttdjax.optimize.optimizers import as_optimizer
from ttdjax.refine.search import Plan, Refinement, refine
from ttdjax.refine.starts import StartMaker, Starts
from ttdjax.refine.variables import Variables
from ttdjax.subclassing import replaced

# The lag search ignores losses and chained TTDs, so with either a short ascent must be lengthened.
_COUPLED, _SHORT_CLIMB = Hints(starts=8, screening_steps=12, momentum=0.7), 50
# The scan of directions gives every third start, and at most this many.
_MOST_SCANNED = 4
_LONG_MOMENTUM = 0.8
_LINE_SEARCH = JPTA(update="line_search")


class Refine(Method):
    """Gradient ascent on any objective, from several starts and under constraints if there are any.

    `Refine` makes several starting points (starts), passes them to `maximize`, and rounds the
    result. The result is never worse than an `init` that meets the constraints. On hardware with
    finite resolution, `Refine` also searches the grid of settings, and returns settings that need
    no more rounding. `Refine(starts=1)` is the textbook method: one projected gradient ascent from
    `init`, with no other start.

    Attributes:
        objective: An `Objective`, or a function `(system, precoder, target) -> scalar` of one
            target. Its scale and offset do not matter.
        optimizer: An Optax optimiser. `None` uses Adam with a cosine decay of the step size. The
            optimiser sees phases in radians, delays scaled to match, and the objective scaled to
            the range of the gain.
        steps: The maximum number of gradient steps from one start. If `steps`, `starts`,
            `screening_steps` or `early_stop` is `None`, it is taken from the objective's
            [hints][ttdjax.objectives.Hints]. With `constraints`, these defaults are those of a
            plain function instead.
        init: Your own start: any method, given precoders, or a list of these.
        starts: The number of starts, including those from `init`.
        search_sweeps: The number of passes of the search over finite-resolution settings. With 0,
            the result is only rounded.
        n_nodes: The number of frequencies (nodes) on which starts are searched and a mean over the
            band is maximised. `None` chooses the number from the aperture and the band, or uses all
            subcarriers if the aperture or the band is traced.
        nodes_per_lobe: The number of nodes for each `1 / B` of delay across the aperture, used when
            `n_nodes` is `None`. `None` means 1.5.
        screening_steps: The number of steps that every start takes. After them only the best start
            continues, or the best sixth if there are more than six. If it equals `steps`, every
            start runs to the end.
        early_stop: Whether an ascent by the default optimiser ends early once it stops improving.
        large_steps: Whether the default optimiser starts with larger steps, which suit a long
            ascent. It has no effect if the hints ask for a momentum above 0.8, as the hints of
            `min_gain` do.
        polish: Whether to move the best result to the exact optimum by Newton's method. Set it if
            you [differentiate](derivatives.md#through-refine) the precoder.
        constraints: Functions with the same arguments as an objective, such as `Null` and
            `Sidelobes`. Each may return a vector, and is met where all entries are at least 0.
            Constraints need no penalty weights.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System()
        >>> precoder = tj.design(system, 0.9, tj.Refine(objective=tj.objectives.min_gain))
        >>> print(f"{tj.array_gain(system, precoder, 0.9).min():.1f}")
        0.8
    """

    objective: ObjectiveLike = objectives.mean_gain
    optimizer: optax.GradientTransformation | None = None
    steps: int | None = count_field("steps", None)
    init: MethodLike | Sequence[MethodLike] = eqx.field(default_factory=ClosedForm, kw_only=True)
    starts: int | None = count_field("starts", None, kw_only=True)
    search_sweeps: int = count_field("search_sweeps", 2, least=0, kw_only=True)
    n_nodes: int | None = count_field("n_nodes", None, kw_only=True)
    constraints: tuple[ObjectiveLike, ...] = eqx.field(default=(), converter=as_tuple, kw_only=True)
    nodes_per_lobe: float | None = eqx.field(static=True, default=None, kw_only=True)
    screening_steps: int | None = count_field("screening_steps", None, kw_only=True)
    early_stop: bool | None = eqx.field(static=True, default=None, kw_only=True)
    large_steps: bool | None = eqx.field(static=True, default=None, kw_only=True)
    polish: bool | None = eqx.field(static=True, default=None, kw_only=True)
    _line_search: JPTA = eqx.field(default=_LINE_SEARCH, init=False, repr=False, compare=False)

    def __check_init__(self) -> None:
        as_objective(self.objective)
        for index, constraint in enumerate(self.constraints):
            as_objective(constraint, f"constraints[{index}]")
        inits = [as_method(init, "init") for init in as_tuple(self.init) or (self.init,)]
        if self.starts is not None and self.starts < len(inits):
            raise InputError(
                f"starts = {self.starts} counts the {len(inits)} of init too. Raise it."
            )
        if self.nodes_per_lobe is not None and not 0 < self.nodes_per_lobe < math.inf:
            raise InputError(f"nodes_per_lobe = {self.nodes_per_lobe} must be above 0, such as 3.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError(f"optimizer = {self.optimizer!r} must be one like optax.adam(0.05).")

    @classmethod
    def thorough(
        cls,
        objective: ObjectiveLike = objectives.mean_gain,
        *,
        constraints: ObjectiveLike | Sequence[ObjectiveLike] = (),
    ) -> "Refine":
        """Return a `Refine` for the best design and not for speed: 128 starts of 1000 steps."""
        method = cls(objective, steps=1000, starts=128, search_sweeps=4, constraints=constraints)
        # In a long search, more nodes pay off: they show the gain's ripple on the subcarriers.
        method = replaced(method, early_stop=False, nodes_per_lobe=6.0)
        if method.constraints:
            # In one long round the penalty rises slowly, and every start can end far below the
            # default's result. So the screening is only as long as a whole default ascent.
            return replaced(method, screening_steps=UNKNOWN.steps, large_steps=False)
        return replaced(method, screening_steps=1000, large_steps=True)

    @property
    def whole_link(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether a link's RF chains are refined together.

        They are refined separately only if the objective and every constraint set `per_beam`.
        """
        return not all(hints.per_beam for _, hints in goals_of(self))

    def solve(self, system: System, target: TargetLike) -> Refinement:
        """Return what `design` returns, with the objective's value, history and feasibility."""
        check_system(system)
        check_designed_for(system, target := as_target(target))
        result, designs = _solve(self, system, target, "history")
        report(system, designs)
        return result

    def has_derivative(self, system: System, target: TargetLike) -> Bool[Array, "..."]:
        """Flag the targets whose precoder has a [derivative](derivatives.md#through-refine).

        A precoder has no derivative if the search did not reach an optimum, or if the optimum is
        degenerate. Differentiating it then gives NaN. If the system has a `Device` and also
        continuous phases or delays, their derivative is only approximate, and the flag is false.
        """
        check_system(system)
        check_target(system, target := as_target(target))
        method = replaced(self, n_nodes=self.n_nodes or count_nodes(system, self.nodes_per_lobe))

        def solved(carrier: Array) -> tuple[Array, Bool[Array, "..."]]:
            result = _solve(method, replaced(system, carrier=carrier), target, None)[0]
            return result.precoder.phases, result.finite

        carrier = jnp.asarray(system.carrier, float)
        _, change, finite = jax.jvp(solved, (carrier,), (0 * carrier,), has_aux=True)
        is_coded = (system.phase_shifter or system.phase_bits) and (system.ttd or system.delay_step)
        is_defined = jnp.isfinite(change).all(axis=range(finite.ndim, change.ndim))
        return finite & is_defined & (bool(is_coded) or not has_codes(system))

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.solve(system, target).precoder

    def prepare(self, system: System) -> "Refine":
        """Choose `n_nodes` before the system is traced, and prepare the methods of the starts."""
        inits = tuple(prepared_part(self, init, system) for init in as_tuple(self.init))
        init = inits if isinstance(self.init, list | tuple) else inits[0]
        n_nodes = self.n_nodes or count_nodes(system, self.nodes_per_lobe)
        return replaced(
            self, init=init, n_nodes=n_nodes, _line_search=self._line_search.prepare(system)
        )

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        return _solve(self, system, target, None)[1]

    def iterates(self, system: System, target: TargetLike) -> Precoder:
        """Return `init`, the best of any further starts, and the best design after each step.

        During the screening, one step means a step of every start. Only the last iterate includes
        the search over finite-resolution settings and any repair of a violated constraint.
        """
        check_system(system)
        check_target(system, target := as_target(target))
        each = _solve(self.prepare(system), system, target, "path")[0]
        return iterations_first(system, each, target, self.whole_link)

    def shortened(self, system: System) -> dict[int, MethodLike]:
        """Return `init`, and this search stopped after its first step and after its screening."""
        hints, inits = _effort(self, system, goals_of(self)[0][1]), as_tuple(self.init)
        if (self.starts or hints.starts + len(inits) - 1) == 1:
            return {0: inits[0]}
        # The starts cannot be timed without a step, so the first step counts toward them.
        screening = min(hints.screening_steps or 1, hints.steps)
        ends = {1: 1} | ({1 + screening: screening} if screening > 1 else {})
        stopped = (
            replaced(self, steps=n, screening_steps=n, search_sweeps=0) for n in ends.values()
        )
        return {0: inits[0], **dict(zip(ends, stopped, strict=True))}


def goals_of(method: Refine) -> list[tuple[Objective, Hints]]:
    """List the objective and then each constraint's margins, with their hints."""
    constraints = (hints_of(x).margins or x for x in map(as_objective, method.constraints))
    return [(x, hints_of(x)) for x in map(as_objective, (method.objective, *constraints))]


def _solve(
    method: Refine, system: System, target: AnyTarget, keep: Literal["history", "path"] | None
) -> tuple[Any, Designs]:
    """Return the `Refinement` (the path's precoders if `keep="path"`), and the `Designs`."""
    target = aimed(system, target)
    own = [prepared(x, system).design_batch(system, target) for x in as_tuple(method.init)]
    for designs in own:
        check_precoder(system, designs.precoder, "The result of init")
    plan, maker = _planned(method, system, target, keep)
    if more := varying_axes(own, plan.goals) - varying_axes(system, target):
        # Inside `shard_map`, every function must be frozen for a design that varies as all do.
        plan, maker = _planned(method, system, target := varying(target, more), keep)
    # If the batch's starts fit in memory, compile them separately, so later objectives reuse that.
    n_bytes = 16 * own[0].precoder.phases.size * (maker.count + 2 * len(own) + 4)
    fits = n_bytes <= memory_limit() / 16
    starts = _make_starts(maker, system, target, plan.whole_link, own) if fits else None
    return _refine_batch(plan, None if fits else maker, system, target, starts, own)


def _planned(
    method: Refine, system: System, target: AnyTarget, keep: str | None
) -> tuple[Plan, StartMaker]:
    """Freeze the user's functions, and fill in the settings that were left to the hints."""
    goals = goals_of(method)
    whole_link, hints = not all(x.per_beam for _, x in goals), _effort(method, system, goals[0][1])

    def frozen(system: System) -> tuple:
        return tuple(freeze(*goal, *example_of(system, target, whole_link)) for goal in goals)

    climbed, optimizer = frozen(without_codes(system)), None
    if method.optimizer is not None:
        phases = jnp.zeros((system.n_ttd, system.antennas_per_ttd))
        optimizer = as_optimizer(method.optimizer, Variables(phases, phases[:, 0]))
    names = ("steps", "screening_steps", "early_stop", "learning_rate", "momentum")
    ascent = {name: getattr(hints, name) for name in names}
    ascent |= {
        "polish": bool(method.polish),
        "keep_history": keep == "history",
        "keep_path": keep == "path",
    }
    count = (
        hints.starts - 1 if method.starts is None else method.starts - len(as_tuple(method.init))
    )
    scans = any(x.scan is not False for _, x in goals)
    n_scanned = min((count + 1) // 3, _MOST_SCANNED) if scans and count > 2 else 0
    n_nodes = method.n_nodes or count_nodes(system, method.nodes_per_lobe)
    real = frozen(system) if has_codes(system) else climbed
    plan = Plan(
        climbed, real, optimizer, ascent, n_scanned, n_nodes, method.search_sweeps, whole_link
    )
    moves = as_object(target).varies_over_band
    line_search = method._line_search.prepare(system) if moves else None
    return plan, StartMaker(
        count - n_scanned, n_nodes, hints.lag_rounds, goals[0][1].snr, line_search
    )


def _effort(method: Refine, system: System, hints: Hints) -> Hints:
    """Return the search effort: the hints, unless the problem or the user overrides them."""
    if method.constraints:
        # The objective's hints say nothing of where the constraints allow a design.
        hints = UNKNOWN
    elif hints.steps < _SHORT_CLIMB and (system.losses or not network_of(system).is_parallel):
        hints = _COUPLED
    names = ("steps", "screening_steps", "early_stop")
    changes = {name: x for name in names if (x := getattr(method, name)) is not None}
    # Steps with higher momentum already travel far, and larger steps end at worse optima.
    if method.large_steps and hints.momentum <= _LONG_MOMENTUM:
        changes |= {"learning_rate": min(3 * hints.learning_rate, 0.6), "momentum": _LONG_MOMENTUM}
    return hints.replace(**changes)


@functools.partial(compiled, effort=Effort.RUNS_BRIEFLY)
def _make_starts(
    maker: StartMaker, system: System, target: AnyTarget, whole_link: bool, own: list[Designs]
) -> Starts:
    return for_each(maker, system, target, whole_link, _in_range(system, own)[0])


@compiled
def _refine_batch(
    plan: Plan,
    maker: StartMaker | None,
    system: System,
    target: AnyTarget,
    starts: Starts | None,
    own: list[Designs],
) -> tuple[Refinement | Precoder, Designs]:
    """Refine each target from its `starts`, or from those that the `maker` makes block by block."""

    def one(
        plan: Plan,
        maker: StartMaker,
        system: System,
        target: AnyTarget,
        starts: Starts | None,
        own: tuple[Precoder, ...],
    ) -> Refinement | Precoder:
        return refine(plan, system, target, starts or maker(system, target, own), own)

    given, clipped = _in_range(system, own)
    result = for_each(eqx.Partial(one, plan, maker), system, target, plan.whole_link, starts, given)
    if isinstance(result, Precoder):
        return result, Designs(result)
    return result, Designs(
        result.precoder, ~result.finite, clipped, result.finite & ~result.feasible
    )


def _in_range(system: System, own: list[Designs]) -> tuple[tuple[Precoder, ...], Array]:
    """Shift the user's starts into the range, and flag the targets where one had to be clipped."""
    shifted = [shifted_into_range(system, designs) for designs in own]
    clipped = functools.reduce(jnp.logical_or, (x.clipped for x in shifted))
    # A TTD's table need not begin at 0, so it is `realize` that shifts delays to its codes.
    return tuple(x.precoder for x in (own if system.ttd else shifted)), jnp.asarray(clipped)
