"""Gradient refinement of any objective."""

import math
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float

from ttdjax import objectives
from ttdjax._runtime.calls import Call
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.memory import memory_limit
from ttdjax._runtime.tracing import is_foreign
from ttdjax.checks import count_field
from ttdjax.errors import InputError
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.methods.method import (
    Designs,
    Faults,
    Improver,
    Method,
    MethodLike,
    as_method,
    for_each,
    replaced,
    report,
    run_method,
)
from ttdjax.model.channel import check_resolution
from ttdjax.model.network import network_of
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, check_system
from ttdjax.model.targets import AnyTarget, TargetLike, as_target, batch_shape, beams_of
from ttdjax.objectives.base import Effort, Objective, ObjectiveLike, as_objective
from ttdjax.refine.derivative import differentiable_search
from ttdjax.refine.optimizers import Adam, as_optimizer
from ttdjax.refine.problem import Plan
from ttdjax.refine.seeds import MOST_GIVEN, Seeding, Seeds

_NODES_PER_LOBE = 1.5
_MANY_STARTS, _MANY_STEPS = 32, 500
# Short steps, which the multipliers can follow.
_CONSTRAINED = Effort(starts=8, heat=12, learning_rate=0.1, momentum=0.8)
# The lag search knows no loss, and cannot move delays that are tied: the climb has to.
_TIED, _LEAST_STEPS = Effort(starts=8, heat=12, momentum=0.7), 50


class Refinement(eqx.Module):
    """What `Refine.solve` found for each target.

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


def _as_tuple(constraints: Any) -> tuple[Any, ...]:
    if constraints is None:
        return ()
    return tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)


class Refine(Improver):
    """Maximise an objective by gradient ascent from several starts, under constraints if any.

    The result is never below an initialiser that meets the constraints. On finite hardware it also
    searches the grid, and returns settings that need no more rounding.

    Attributes:
        objective: An `Objective`, or a function `(system, precoder, target) -> scalar` of one
            target. Its scale and offset do not matter.
        optimizer: An Optax optimiser; `None` is Adam with a cosine decay. It sees phases in
            radians, delays scaled to match, and the objective scaled to the range of the gain.
        steps: Steps of each climb. `None` races the starts, and stops the winner once it has
            settled: after at most 14 steps for mean gain, else 200. Rates take 60 from every start.
        init: The first start: any method, or given precoders.
        starts: Climbs, the initialiser's included; `None` is 3 to 12, by the objective.
        search_sweeps: Passes of the search over finite hardware; 0 only rounds.
        n_nodes: Frequencies on which starts are searched and the mean gain is climbed; `None`
            chooses them from the aperture and the band, or takes all where those are traced.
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
    optimizer: Any = None
    steps: int | None = count_field("steps", None)
    init: MethodLike = eqx.field(default_factory=ClosedForm, kw_only=True)
    starts: int | None = count_field("starts", None, kw_only=True)
    search_sweeps: int = count_field("search_sweeps", 2, least=0, kw_only=True)
    n_nodes: int | None = count_field("n_nodes", None, kw_only=True)
    constraints: tuple[Any, ...] = eqx.field(default=(), converter=_as_tuple, kw_only=True)

    def __check_init__(self) -> None:
        as_objective(self.objective)
        for index, constraint in enumerate(self.constraints):
            as_objective(constraint, f"constraints[{index}]")
        as_method(self.init, "init")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError(f"optimizer = {self.optimizer!r} must be one like optax.adam(0.05).")

    @classmethod
    def thorough(
        cls, objective: ObjectiveLike = objectives.mean_gain, *, constraints: Any = ()
    ) -> "Refine":
        """The setting for the best design rather than a quick one: 128 starts of 1000 steps."""
        return cls(objective, steps=1000, starts=128, search_sweeps=4, constraints=constraints)

    def solve(self, system: System, target: TargetLike) -> Refinement:
        """Like `design`, with the objective's value, history, convergence and feasibility."""
        check_system(system)
        target = as_target(target)
        check_resolution(system, target)
        method = self.sized_for(system).traced_for(system, target)
        result, faults = run_method(_solve_compiled, system, target, method)
        report(system, result.precoder, faults)
        return result

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.solve(system, target).precoder

    def sized_for(self, *systems: System) -> "Refine":
        # A long search is worth seeing how the gain's ripple falls on the very subcarriers.
        per_lobe = _NODES_PER_LOBE * (4 if (self.starts or 0) >= _MANY_STARTS else 1)
        n_nodes = self.n_nodes or max(_nodes_needed(system, per_lobe) for system in systems)
        return replaced(super().sized_for(*systems), n_nodes=n_nodes)

    def traced_for(self, system: System, target: AnyTarget) -> "Refine":
        if not is_foreign(self):
            return self
        objective, *constraints = (x._traced_for(system, target) for x in _goals(self))
        return replaced(
            self,
            objective=objective,
            constraints=tuple(constraints),
            optimizer=None if self.optimizer is None else as_optimizer(self.optimizer, system),
            init=as_method(self.init).traced_for(system, target),
        )

    def over_batch(self, system: System, target: AnyTarget) -> Designs:
        return self._after_groundwork(system, target, None)

    @property
    def _per_beam(self) -> bool:
        return all(goal._per_beam for goal in _goals(self))

    def _groundwork(self, system: System, target: AnyTarget) -> Call | None:
        """The seeds, which then serve every objective. Too many to hold are made block by block."""
        seeding = _seeding(self, system)
        count = math.prod(batch_shape(beams_of(target))) * (seeding.starts + MOST_GIVEN)
        if type(self) is not Refine or 16 * count * system.n_antennas > memory_limit() / 16:
            return None
        return _all_seeds, system, target, as_method(self.init), seeding, self._per_beam

    def _after_groundwork(self, system: System, target: AnyTarget, groundwork: Any) -> Designs:
        result, faults = _solve(system, target, self, groundwork, keeps_history=False)
        return Designs(result.precoder, faults)


def _goals(method: Refine) -> list[Objective]:
    """The objective, and then the constraints."""
    constraints = [as_objective(x)._as_constraint() for x in method.constraints]
    return [as_objective(method.objective), *constraints]


def _nodes_needed(system: System, per_lobe: float) -> int:
    """Enough for any `t_max` and target, so that neither causes a new compilation."""
    if is_traced(system.bandwidth, system.carrier, system.array):
        return system.n_subcarriers
    relative_bandwidth = float(system.bandwidth) / float(system.carrier)
    lobes = system.array.extent(system.n_antennas, system.carrier) * relative_bandwidth
    # Half of a multiple of 32 fills the SIMD lanes: 32 nodes are faster than 24.
    return min(32 * math.ceil((per_lobe * lobes + 4) / 32), system.n_subcarriers)


def _effort(method: Refine, system: System) -> Effort:
    effort = _CONSTRAINED if method.constraints else as_objective(method.objective)._effort
    is_tied = system.losses is not None or not network_of(system).is_parallel
    return _TIED if is_tied and effort.steps < _LEAST_STEPS else effort


def _plan(method: Refine, system: System, keeps_history: bool) -> Plan:
    (objective, *constraints), effort = _goals(method), _effort(method, system)
    roams = (method.steps or 0) >= _MANY_STEPS and not constraints and method.optimizer is None
    if roams:
        # A long climb has the time to roam, and still to settle.
        effort = effort._replace(learning_rate=min(3 * effort.learning_rate, 0.6), momentum=0.8)
    optimizer = method.optimizer or Adam(effort.learning_rate, effort.momentum)
    return Plan(
        objective=objective,
        constraints=tuple(constraints),
        optimizer=as_optimizer(optimizer, system),
        steps=method.steps or effort.steps,
        heat=None if method.steps else effort.heat,
        search_sweeps=method.search_sweeps,
        n_nodes=method.n_nodes or system.n_subcarriers,
        roams=roams,
        keeps_history=keeps_history,
    )


def _seeding(method: Refine, system: System) -> Seeding:
    effort, snr = _effort(method, system), as_objective(method.objective)._snr
    n_nodes = method.n_nodes or system.n_subcarriers
    return Seeding(method.starts or effort.starts, n_nodes, effort.rounds, snr)


@eqx.filter_jit
def _all_seeds(
    system: System, target: AnyTarget, init: Method, seeding: Seeding, is_per_beam: bool
) -> tuple[Seeds, Faults]:
    initial, faults = init.over_batch(system, target)
    return for_each(seeding, system, target, is_per_beam, initial), faults


def _solve(
    system: System,
    target: AnyTarget,
    method: Refine,
    groundwork: tuple[Seeds, Faults] | None = None,
    keeps_history: bool = True,
) -> tuple[Refinement, Faults]:
    plan, seeding = _plan(method, system, keeps_history), _seeding(method, system)

    def one(system: System, target: AnyTarget, own: Seeds | Precoder) -> Refinement:
        seeds = own if isinstance(own, Seeds) else seeding(system, target, own)
        found = differentiable_search((plan, system, target), seeds)
        flags = (found.converged, found.finite, found.violation == 0)
        return Refinement(found.precoder, found.value, found.history, *flags, found.violation)

    begun, faults = groundwork or as_method(method.init, "init").over_batch(system, target)
    result = for_each(one, system, target, method._per_beam, begun)
    own = {"failed": ~result.finite, "infeasible": result.finite & ~result.feasible}
    return result, faults | own


_solve_compiled = eqx.filter_jit(_solve)
