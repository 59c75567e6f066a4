"""Newton's method takes the end of a search to the very optimum, if the plan asks for that."""

import jax
import jax.numpy as jnp

from ttdjax.model.precoder import Residual
from ttdjax.model.system import System, is_quantized
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics.trees import pick, stack
from ttdjax.refine.landscape import Landscape
from ttdjax.refine.merit import Scales, worst
from ttdjax.refine.problem import Plan, Problem
from ttdjax.refine.search import Optimum, search
from ttdjax.refine.seeds import Seeds


def polished_search(plan: Plan, system: System, target: AnyTarget, seeds: Seeds) -> Optimum:
    """Run `search`, and keep the polished design unless it is worse, as rounding may make it."""
    found = search(plan, system, target, seeds)
    if not plan.polishes:
        return found
    landscape = Landscape.around(lambda _: (plan, system, target), (), found)
    turns, delays = landscape.design(landscape.lowest()[0])
    problem = Problem(plan, system, target, wavefronts(system, target))
    unrounded = Residual(turns, delays * system.carrier)
    designs = stack([problem.precoder(unrounded, system), found.precoder])
    verdicts = problem.judge(designs)
    best = Scales.of(verdicts).best(verdicts)
    if not is_quantized(system):
        unrounded = jax.tree.map(lambda *x: jnp.where(best == 0, *x), unrounded, found.unrounded)
    return found._replace(
        precoder=pick(designs, best),
        unrounded=unrounded,
        value=verdicts.value[best],
        violation=worst(tuple(-margin[best] for margin in verdicts.margins)),
    )
