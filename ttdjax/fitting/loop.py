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
        parameters: The best that were seen, by their score on fixed training targets.
        history: The mean score of each step's batch, before that step.
        score: Their mean score on targets that played no part in training; `None` if all did.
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
    """Maximise the mean of `score(parameters, target)` over targets, on all devices.

    A score that is not finite, or Ctrl-C, ends it with a warning and the best parameters so far.
    A target whose gradient alone is not finite is left out of that step, with a warning.

    Args:
        score: One number for one target.
        parameters: Any pytree. Its float arrays are learned, and its floats outside any module.
        targets: A batch, or a sampler: a function from a key to one target.
        optimizer: From Optax; `None` is Adam from 0.01 with a cosine decay. It sees each number in
            units of its limits' width. Without limits, an array of tiny or huge numbers is seen in
            units of its largest, and one of zeros in a unit that its slope shows.
        steps: The number of updates.
        batch_size: The targets of one step.
        limits: `(lowest, highest)`. Each is one number for all, or like `parameters`, or `None`.
        held_out: The share of given targets that is kept for the final score. A sampler draws 1024
            more for it, unless this is 0.
        system: For a sampler of a key and a system, as a study has.
        seed: It decides the draws and the batches.
        progress: `True` shows it; a function is called with the steps done and their total.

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
    # With Adam's usual long memory, the first steep slopes would slow all later steps.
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
    """Return the mean score, the mean of the finite gradients, and a count of the others."""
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
    """Return the next parameters, and the next state: the variables and the optimiser's own."""
    score = lambda numbers: _mean_score(task, numbers, batch)  # noqa: E731
    state = task.optimizer.step(space, state[0], state[1], score, value, slopes, jnp.zeros(()))
    return space.clip(space.to_parameters(state[0])), state
