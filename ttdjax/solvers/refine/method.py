"""Gradient refinement of any objective."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax import objectives
from ttdjax.errors import InputError
from ttdjax.model.channel import check_resolution
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, check_system, is_quantized
from ttdjax.model.targets import AnyTarget, as_target, batch_shape, beams_of
from ttdjax.numerics.batching import call_with_notice, map_batch
from ttdjax.numerics.checks import as_count, is_traced
from ttdjax.numerics.tracing import is_foreign
from ttdjax.objectives.base import as_objective
from ttdjax.solvers.closed_forms import ClosedForm
from ttdjax.solvers.method import Designs, Method, as_method, report
from ttdjax.solvers.refine.climb import default_optimizer, judged
from ttdjax.solvers.refine.search import Plan, best_of_starts

_NODES_PER_LOBE = 1.5
_SETTLED = 1e-3


class Refinement(eqx.Module):
    """What `Refine.solve` found for each target.

    Attributes:
        precoder: What `design` returns.
        value: The objective there.
        history: `[..., steps]`: the objective after each step of the best climb, before rounding.
        converged: Whether it moved by less than 0.1% over the last quarter of those steps. A
            decaying step size settles a climb too, so this does not prove an optimum.
        finite: False where no climb stayed finite; the precoder is then an unrefined start.
    """

    precoder: Precoder
    value: Float[Array, "..."]
    history: Float[Array, "... steps"]
    converged: Bool[Array, "..."]
    finite: Bool[Array, "..."]


class Refine(Method):
    """Maximise an objective by gradient ascent from several starts. Never below its initialiser.

    On finite hardware it also searches the grid, and returns settings that need no more rounding.

    Attributes:
        objective: A function `(system, precoder, target) -> scalar` of one target.
        optimizer: Any Optax optimiser; `None` is Adam with a cosine decay. It sees
            phases in radians, and delays scaled to match.
        steps: Steps of each climb; `None` is 14 for mean gain, 60 for rates, else 200.
        init: The first start: any method, or given precoders.
        starts: Climbs, the initialiser's included; `None` is 4 for mean gain and rates, else 8.
        search_sweeps: Passes of the search over finite hardware; 0 only rounds.
        n_nodes: Frequencies on which the mean gain is climbed; `None` chooses them from the
            aperture and the band, or takes every subcarrier where those are traced.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System()
        >>> precoder = tj.design(system, 0.9, tj.Refine(objective=tj.objectives.min_gain))
        >>> print(f"{tj.array_gain(system, precoder, 0.9).min():.2f}")
        0.79
    """

    objective: Any = objectives.mean_gain
    optimizer: Any = None
    steps: int | None = eqx.field(static=True, default=None)
    init: Any = eqx.field(default_factory=ClosedForm, kw_only=True)
    starts: int | None = eqx.field(static=True, default=None, kw_only=True)
    search_sweeps: int = eqx.field(static=True, default=2, kw_only=True)
    n_nodes: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        as_objective(self.objective)
        as_method(self.init, "init")
        as_count("search_sweeps", self.search_sweeps, least=0)
        for name in ("steps", "starts", "n_nodes"):
            if getattr(self, name) is not None:
                as_count(name, getattr(self, name))
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError(f"optimizer = {self.optimizer!r} must be one like optax.adam(0.05).")

    @classmethod
    def thorough(cls, objective: Any = objectives.mean_gain) -> "Refine":
        """The setting for the best design rather than a quick one: 48 starts of 1500 steps."""
        return cls(objective, steps=1500, starts=48, search_sweeps=4)

    def solve(self, system: System, target: Any) -> Refinement:
        """Like `design`, with the objective's value, history and convergence."""
        check_system(system)
        target = as_target(target)
        check_resolution(system, target)
        method = self.sized_for(system).traced_for(system, target)
        result = call_with_notice(_solve_compiled, method, system, target)
        report({"failed": ~result.finite})
        return result

    def __call__(self, system: System, target: Any) -> Precoder:
        return self.solve(system, target).precoder

    def sized_for(self, *systems: System) -> "Refine":
        n_nodes = self.n_nodes or max(map(_nodes_needed, systems))
        return dataclasses.replace(
            self, n_nodes=n_nodes, init=as_method(self.init).sized_for(*systems)
        )

    def traced_for(self, system: System, target: AnyTarget) -> "Refine":
        if not is_foreign(self):
            return self
        return dataclasses.replace(
            self,
            objective=as_objective(self.objective).traced_for(system, target),
            optimizer=None if self.optimizer is None else judged(self.optimizer, system),
            init=as_method(self.init).traced_for(system, target),
        )

    def over_batch(self, system: System, target: AnyTarget) -> Designs:
        result = _solve(self, system, target)
        return Designs(result.precoder, {"failed": ~result.finite})


def _nodes_needed(system: System) -> int:
    """Enough for any `t_max` and target, so that neither causes a new compilation."""
    if is_traced(system.bandwidth, system.carrier, system.array):
        return system.n_subcarriers
    relative_bandwidth = float(system.bandwidth) / float(system.carrier)
    lobes = system.array.extent(system.n_antennas, system.carrier) * relative_bandwidth
    # Half of a multiple of 32 fills the SIMD lanes: 32 nodes are faster than 24.
    return min(32 * math.ceil((_NODES_PER_LOBE * lobes + 4) / 32), system.n_subcarriers)


def _solve(method: Refine, system: System, target: AnyTarget) -> Refinement:
    objective = as_objective(method.objective)
    target = beams_of(target) if objective.per_beam else target
    starts, steps = method.starts or objective.effort.starts, method.steps or objective.effort.steps
    plan = Plan(
        objective=objective,
        optimizer=default_optimizer(objective.effort, steps)
        if method.optimizer is None
        else method.optimizer,
        steps=steps,
        starts=starts,
        search_sweeps=method.search_sweeps if is_quantized(system) else 0,
        n_nodes=method.n_nodes or system.n_subcarriers,
    )

    def one(target: AnyTarget, initial: Precoder) -> Refinement:
        precoder, value, history, finite = best_of_starts(plan, system, target, initial)
        recent = history[-max(2, steps // 4 + 1) :]
        settled = (jnp.ptp(recent) <= _SETTLED * abs(recent[-1]) + 1e-6) & (steps > 1)
        return Refinement(precoder, value, history, settled, finite)

    shape = batch_shape(target)
    initial, _ = as_method(method.init, "init").over_batch(system, target)
    return map_batch(one, (target, shape), (initial, shape))


_solve_compiled = eqx.filter_jit(_solve)
