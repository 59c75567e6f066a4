"""The loop that learns shared parameters."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PyTree

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.sharding import usable_devices
from ttdjax._runtime.tracing import explaining
from ttdjax.checks import as_count, as_real, require_scalar
from ttdjax.errors import InputError, warn
from ttdjax.fitting.batches import Batch, Batches
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, TargetLike
from ttdjax.objectives.base import Score
from ttdjax.optimize.optimizers import Optimizer, as_optimizer
from ttdjax.optimize.space import Space, space_of, split, with_units_of_zeros
from ttdjax.studies.progress import progress_line

# The parameters are compared with the best so far this many times in a run.
_COMPARISONS = 25


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        parameters: The best parameters seen during training, judged on a fixed set of training
            targets.
        history: The mean score of each step's batch, before the update of that step.
        score: The mean score of `parameters` on the held-out targets; `None` if none were held out.
    """

    parameters: Any
    history: Float[np.ndarray, " step"]
    score: float | None


def fit(
    score: Callable[[Any, Any], ArrayLike],
    parameters: PyTree,
    targets: TargetLike | Callable[..., TargetLike],
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    batch_size: int = 64,
    limits: tuple[PyTree, PyTree] | None = None,
    held_out: float = 0.2,
    system: System | None = None,
    seed: int = 0,
    progress: Callable[[int, int], object] | bool | None = None,
) -> Fit:
    """Maximise the mean of `score(parameters, target)` over targets, using all JAX devices.

    To learn a precoder, learn the delays and any phase offsets, and build the precoder with
    `matched`. Do not learn raw phases and delays: a change of a delay turns the phase at the
    carrier by many cycles, so that problem is badly conditioned and ends at a clearly lower score.

    If the score is not finite, or if you press Ctrl-C, `fit` warns and returns the best parameters
    so far. If only a target's gradient is not finite, `fit` leaves that target out of the step and
    warns.

    Args:
        score: A function of the parameters and one target that returns one number.
        parameters: The initial values, as any pytree. Float arrays are learned, and so are Python
            floats that are not fields of a module.
        targets: A batch of targets, or a sampler: a function from a random key to one target.
        optimizer: An Optax optimiser; `None` is Adam with a learning rate of 0.01 and a cosine
            decay. The optimiser sees each parameter in units of the width of its limits. Without
            limits, an array of very small or very large numbers is scaled by its largest entry, and
            an array of zeros by a unit derived from its gradient.
        steps: The number of updates.
        batch_size: The number of targets in one step.
        limits: `(lowest, highest)`, or `None` for no limits. Each of the two is one number for all
            parameters, a pytree like `parameters`, or `None`.
        held_out: The fraction of the given targets that is kept out of training for the final
            score. A sampler draws 1024 separate targets for that score, unless `held_out` is 0.
        system: The system to pass to a sampler that takes `(key, system)`, as in a study.
        seed: The seed of the drawn targets and of the batches.
        progress: `True` shows the progress. A function is called with the number of steps done and
            the total.

    Examples:
        >>> import ttdjax as tj
        >>> def worth(t_max, psi):  # The gain, less a cost of 0.1 for each 100 ps.
        ...     system = tj.System(n_antennas=64, n_ttd=8, t_max=t_max, n_subcarriers=17)
        ...     return tj.array_gain(system, tj.design(system, psi), psi).mean() - 1e9 * t_max
        >>> found = tj.fit(worth, 20e-12, tj.studies.uniform_aod, limits=(0, 200e-12), steps=200)
        >>> print(f"{round(float(found.parameters) * 1e12, -1)} ps, {found.score:.1f}")
        80.0 ps, 0.9
    """
    steps, batch_size = as_count("steps", steps), as_count("batch_size", batch_size)
    if not callable(score):
        raise InputError(f"score = {score!r:.60} must be a function of (parameters, target).")
    # With Adam's default `b2`, the large first gradients would slow all later steps.
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.01, steps), b2=0.95)
    report = progress_line("steps") if progress is True else progress or (lambda *_: None)
    devices = usable_devices()
    with jax.set_mesh(None):
        numbers, rest = split(parameters)
        space = space_of([numbers], limits)
        batches = Batches(targets, system, held_out, as_count("seed", seed, 0), len(devices))
        with explaining("The sampler"):
            batches.check()
        # A new function each time, so that `jit` never keeps a score whose globals have changed.
        one = lambda own, target: require_scalar(as_real(score(eqx.combine(own, rest), target)))  # noqa: E731
        task = _Task(one, batches.take, as_optimizer(optimizer, numbers))
        space = dataclasses.replace(space, is_smooth=task.optimizer.searches_lines)
        mesh = Mesh(devices, ("target",)) if len(devices) > 1 else None
        with jax.set_mesh(mesh), explaining("The score", "parameters, target"):
            best, history = _train(task, space, numbers, batches, steps, batch_size, report)
            kept = batches.held_out
            final = None if kept is None else float(_mean_score(task, best, kept))
        best = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), best)
    return Fit(eqx.combine(best, rest), np.array(history), final)


class _Task(eqx.Module):
    score: Callable[[PyTree, AnyTarget], Score]
    take: Callable[[Array], AnyTarget]
    optimizer: Optimizer

    def each(self, function: Callable[..., PyTree], numbers: PyTree, batch: Batch) -> PyTree:
        targets = self.take(jnp.asarray(batch.indices))
        return map_batch(eqx.Partial(function, numbers), (targets, batch.indices.shape))


def _train(
    task: _Task,
    space: Space,
    numbers: PyTree,
    batches: Batches,
    steps: int,
    batch_size: int,
    report: Callable[[int, int], object],
) -> tuple[PyTree, list[float]]:
    best, history, state, n_left_out, ending = (-np.inf, numbers), [], None, 0, None

    def better(numbers: PyTree) -> tuple[float, PyTree]:
        value = float(_mean_score(task, numbers, batches.watched))
        return (value, numbers) if np.isfinite(value) and value >= best[0] else best

    try:
        report(0, steps)
        for step in range(steps):
            best = better(numbers) if step % -(-steps // _COMPARISONS) == 0 else best
            batch = batches.training(batch_size)
            value, slopes, n_lost = _mean_slope(task, numbers, batch)
            if not np.isfinite(value) or n_lost == batch.real.sum():
                ending = "the score or its gradient is not finite"
                if step == 0:
                    raise InputError(f"At the first parameters, {ending}. Try one target alone.")
                break
            history.append(float(value))
            n_left_out += int(n_lost)
            if step == 0:
                space = with_units_of_zeros(space, numbers, slopes, history[0])
                state = (variables := space.to_variables(numbers)), task.optimizer.init(variables)
            numbers, state = _update(task, space, state, value, slopes, batch)
            report(step + 1, steps)
    except KeyboardInterrupt:
        ending = "it was interrupted"
    with contextlib.suppress(KeyboardInterrupt):
        best = better(numbers)
    if ending:
        warn(f"fit ended after {len(history)} steps, with the best parameters so far: {ending}.")
    if n_left_out:
        warn(
            f"The gradient was not finite for {n_left_out} targets, which were left out of their "
            "steps. Through Refine, more steps reach more optima: see Refine.has_derivative."
        )
    return best[1], history


@compiled
def _mean_score(task: _Task, numbers: PyTree, batch: Batch) -> Score:
    return task.each(task.score, numbers, batch).mean(where=batch.real)


@compiled
def _mean_slope(task: _Task, numbers: PyTree, batch: Batch) -> tuple[Score, PyTree, Array]:
    """Return the mean score, the mean of the finite gradients, and how many were not finite."""
    values, slopes = task.each(jax.value_and_grad(task.score), numbers, batch)
    finite = (jnp.isfinite(x).all(range(1, x.ndim)) for x in jax.tree.leaves(slopes))
    kept = batch.real & jnp.stack(list(finite)).all(axis=0)

    def mean(own: Array) -> Array:
        return own.conj().mean(axis=0, where=jnp.expand_dims(kept, range(1, own.ndim)))

    return values.mean(where=batch.real), jax.tree.map(mean, slopes), jnp.sum(batch.real & ~kept)


@compiled
def _update(
    task: _Task,
    space: Space,
    state: PyTree,
    value: Score,
    slopes: PyTree,
    batch: Batch,
) -> tuple[PyTree, PyTree]:
    """Return the next parameters and the next state: the variables and the optimiser's state."""
    score = lambda numbers: _mean_score(task, numbers, batch)  # noqa: E731
    state = task.optimizer.step(space, state[0], state[1], score, value, slopes, jnp.zeros(()))
    return space.clip(space.to_parameters(state[0])), state
