"""`Refine` turns its settings into a plan."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from ttdjax import objectives
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import count_field
from ttdjax.errors import InputError
from ttdjax.methods.closed_forms import Centered, ClosedForm
from ttdjax.methods.design import report
from ttdjax.methods.jpta import JPTA
from ttdjax.methods.method import (
    Designs,
    Flags,
    Method,
    MethodLike,
    as_method,
    example_of,
    prepared,
    prepared_part,
)
from ttdjax.model.channels.channel import check_target
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, check_system, has_codes, ideal_devices
from ttdjax.model.targets.across_band import FrequencyDependent
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target, without_data
from ttdjax.numerics.loops import varying, varying_axes
from ttdjax.objectives.base import Objective, ObjectiveLike, as_objective, freeze, hints_of
from ttdjax.objectives.hints import Hints
from ttdjax.optimize.optimizers import Adam, as_optimizer
from ttdjax.refine import coded, stages
from ttdjax.refine.derivative import differentiable_search, has_derivative
from ttdjax.refine.problem import Plan
from ttdjax.refine.seeds import Seeding, Seeds
from ttdjax.refine.starts import is_tied
from ttdjax.refine.tuning import TUNING
from ttdjax.refine.variables import Variables
from ttdjax.subclassing import replaced

# Multipliers can follow only short steps.
_CONSTRAINED = Hints(starts=8, screening_steps=12, learning_rate=0.1, momentum=0.8)
# Where the lag search cannot choose the delays, even a short climb is long.
_TIED, _SHORT_CLIMB = Hints(starts=8, screening_steps=12, momentum=0.7), 50
_LINE_SEARCH = JPTA(update="line_search")


class Refinement(eqx.Module):
    """This is what `Refine.solve` found for each target.

    Attributes:
        precoder: What `design` returns.
        value: The objective there.
        history: `[..., steps]`: the objective after each step of the best climb, before rounding.
            A climb that settled early repeats its last value.
        converged: Whether it moved, over the last quarter of those steps, by less than 0.1% of
            the gap between a good and a random design. A decaying step size settles a climb too,
            so this does not prove an optimum.
        finite: False where no climb stayed finite; the precoder is then an unrefined start.
        feasible: Whether the precoder, as rounded, meets every constraint.
        violation: How far the worst constraint is below 0, in its own units; 0 where feasible.
    """

    precoder: Precoder
    value: Float[Array, "..."]
    history: Float[Array, "... steps"]
    converged: Bool[Array, "..."]
    finite: Bool[Array, "..."]
    feasible: Bool[Array, "..."]
    violation: Float[Array, "..."]


def as_tuple(items: object) -> tuple:
    """Return one thing, several or none as a tuple."""
    if items is None:
        return ()
    return tuple(items) if isinstance(items, list | tuple) else (items,)


class Refine(Method):
    """Maximise an objective by gradient ascent from several starts, under constraints if any.

    The result is never below an initialiser that meets the constraints. On finite hardware it also
    searches the grid, and returns settings that need no more rounding.

    Attributes:
        objective: An `Objective`, or a function `(system, precoder, target) -> scalar` of one
            target. Its scale and offset do not matter.
        optimizer: An Optax optimiser; `None` is Adam with a cosine decay. It sees phases in
            radians, delays scaled to match, and the objective scaled to the range of the gain.
        steps: The most steps that a climb takes. This and the other settings that are `None` are
            taken from the objective's [hints][ttdjax.objectives.Hints].
        init: Your own start: any method, or given precoders; or a list of several.
        starts: The number of climbs, those from `init` included.
        search_sweeps: Passes of the search over finite hardware; 0 only rounds.
        n_nodes: Frequencies on which starts are searched and a mean over the band is climbed.
            `None` chooses them from the aperture and the band, or takes all where those are traced.
        nodes_per_lobe: For that choice, the nodes for each `1 / B` of delay; `None` is 1.5.
        screening_steps: The steps that every start takes before only the leader goes on. With as
            many as `steps`, every start goes to the end.
        early_stop: Whether a climb by the default optimiser ends sooner once it has settled.
        large_steps: Whether that optimiser starts with larger steps, which suit a long climb.
        polish: Whether Newton's method takes the best climb to the very optimum. Set it where the
            precoder is [differentiated](derivatives.md#through-refine).
        constraints: Each is like an objective, but may return a vector, and is met where that is
            at least 0. `Null` and `Sidelobes` serve. They need no weights.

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
        """Return the setting for the best design, not a quick one: 128 starts of 1000 steps."""
        method = cls(objective, steps=1000, starts=128, search_sweeps=4, constraints=constraints)
        # A long search is worth seeing how the gain's ripple falls on the very subcarriers.
        whole = {"screening_steps": 1000, "early_stop": False, "nodes_per_lobe": 6.0}
        return replaced(method, **whole, large_steps=not method.constraints)

    @property
    def whole_link(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The chains are refined together, unless the objective and each constraint say not to."""
        return not all(hints.per_beam for _, hints in goals_of(self))

    def solve(self, system: System, target: TargetLike) -> Refinement:
        """Do as `design` does, and add the objective's value, history and feasibility."""
        target = _checked(system, target)
        result, designs = _solve(self, system, target, keeps_history=True)
        report(system, designs)
        return result

    def has_derivative(self, system: System, target: TargetLike) -> Bool[Array, "..."]:
        """Flag the targets whose precoder has a [derivative](derivatives.md#through-refine).

        It has none where the search did not reach an optimum, or where that is degenerate. The
        derivative is NaN there. Beside a `Device`, that of a continuous part is only approximate.
        """
        target = _checked(system, target)
        if has_codes(system):
            is_coded = (system.phase_shifter or system.phase_bits) and (
                system.ttd or system.delay_step
            )
            return _solve(self, system, target, False)[0].finite & bool(is_coded)
        plan, seeding, target, own = _planned(self, system, target, keeps_history=False)
        return stages.run(has_derivative, plan, seeding, system, target, own)[0]

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.solve(system, target).precoder

    def prepare(self, system: System) -> "Refine":
        """Choose the nodes while the band has values, and prepare the starts' methods."""
        inits = tuple(prepared_part(self, init, system) for init in as_tuple(self.init))
        init = inits if isinstance(self.init, list | tuple) else inits[0]
        sizes = {"n_nodes": _n_nodes(self, system), "_line_search": _LINE_SEARCH.prepare(system)}
        return replaced(self, init=init, **sizes)

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        return _solve(self, system, target, keeps_history=False)[1]


def _checked(system: System, target: TargetLike) -> AnyTarget:
    check_system(system)
    check_target(system, target := as_target(target))
    return target


def _solve(
    method: Refine, system: System, target: AnyTarget, keeps_history: bool
) -> tuple[Refinement, Designs]:
    plan, seeding, target, own = _planned(method, system, target, keeps_history)
    if has_codes(system):
        # The climb is for ideal devices of the same range. Its result starts the search of codes.
        ideal = replaced(ideal_devices(system), losses=system.losses)
        climbed = replaced(method, init=Centered(), search_sweeps=0)
        first, designs = _solve(climbed, ideal, target, keeps_history)
        given = (first.precoder, *(x.precoder for x in own))
        precoder, value, violation, finite = stages.run_on_codes(
            coded.search, plan, system, target, given
        )
        flags, clipped = (first.converged, finite, violation == 0), designs.clipped
        result = Refinement(precoder, value, first.history, *flags, violation)
    else:
        result, clipped = stages.run(_solved, plan, seeding, system, target, own)
    return result, Designs(result.precoder, *_faults(result.finite, result.feasible, clipped))


@jax.jit
def _faults(finite: Array, feasible: Array, clipped: Flags) -> tuple[Flags, Flags, Flags]:
    return ~finite, clipped, finite & ~feasible


def _solved(plan: Plan, system: System, target: AnyTarget, seeds: Seeds) -> Refinement:
    found = differentiable_search(plan, system, target, seeds)
    flags = (found.converged, found.finite, found.violation == 0)
    return Refinement(found.precoder, found.value, found.history, *flags, found.violation)


def _planned(
    method: Refine, system: System, target: AnyTarget, keeps_history: bool
) -> tuple[Plan, Seeding, AnyTarget, list[Designs]]:
    """Freeze the user's functions, fill in the defaults, and design the user's own starts."""
    own = [prepared(x, system).design_batch(system, target) for x in as_tuple(method.init)]
    goals = goals_of(method)
    whole_link, hints = not all(x.per_beam for _, x in goals), _effort(method, system, goals[0][1])
    example, n_nodes = example_of(system, target, whole_link), _n_nodes(method, system)
    objective, *constraints = (freeze(*goal, *example) for goal in goals)
    if more := varying_axes(own, objective, constraints) - varying_axes(system, target):
        # Inside `shard_map`, every function must be frozen for a design that varies as all do.
        return _planned(method, system, varying(target, more), keeps_history)
    optimizer = Adam(hints.learning_rate, hints.momentum)
    if method.optimizer is not None:
        phases = jnp.zeros((system.n_ttd, system.antennas_per_ttd))
        optimizer = as_optimizer(method.optimizer, Variables(phases, phases[:, 0]))
    plan = Plan(
        objective=objective,
        constraints=tuple(constraints),
        optimizer=optimizer,
        steps=hints.steps,
        screening_steps=hints.screening_steps,
        early_stop=hints.early_stop,
        large_steps=bool(method.large_steps),
        search_sweeps=method.search_sweeps,
        polishes=bool(method.polish),
        n_nodes=n_nodes,
        n_own_starts=len(own),
        keeps_history=keeps_history,
        whole_link=whole_link,
    )
    n_extra = hints.starts - 1 if method.starts is None else method.starts - len(own)
    moves = isinstance(without_data(target), FrequencyDependent)
    line_search = method._line_search.prepare(system) if moves else None
    seeding = Seeding(n_extra, n_nodes, hints.lag_rounds, goals[0][1].snr, line_search)
    return plan, seeding, target, own


def goals_of(method: Refine) -> list[tuple[Objective, Hints]]:
    """List the objective and then each constraint's margins, with their hints."""
    constraints = (hints_of(x).margins or x for x in map(as_objective, method.constraints))
    return [(x, hints_of(x)) for x in map(as_objective, (method.objective, *constraints))]


def _effort(method: Refine, system: System, hints: Hints) -> Hints:
    """Return how hard to search: as hinted, unless the problem or the user says otherwise."""
    hints = _CONSTRAINED if method.constraints else hints
    hints = _TIED if is_tied(system) and hints.steps < _SHORT_CLIMB else hints
    names = ("steps", "screening_steps", "early_stop")
    changes = {name: x for name in names if (x := getattr(method, name)) is not None}
    if method.large_steps:
        rate = min(TUNING.large_step_factor * hints.learning_rate, TUNING.largest_step)
        changes |= {"learning_rate": rate, "momentum": TUNING.large_step_momentum}
    return hints.replace(**changes) if changes else hints


def _n_nodes(method: Refine, system: System) -> int:
    """Choose enough nodes for any `t_max` and target, so that neither compiles anew."""
    if method.n_nodes or is_traced(system.bandwidth, system.carrier, system.array):
        return method.n_nodes or system.n_subcarriers
    relative_bandwidth = float(system.bandwidth) / float(system.carrier)
    lobes = system.array.extent(system.n_antennas, system.carrier) * relative_bandwidth
    needed = (method.nodes_per_lobe or TUNING.nodes_per_lobe) * lobes + 4
    # Half of a multiple of 32 fills the SIMD lanes: 32 nodes are faster than 24.
    return min(32 * math.ceil(needed / 32), system.n_subcarriers)
