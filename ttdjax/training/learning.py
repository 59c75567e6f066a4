"""Pilots learned by gradient ascent, for hardware that cannot form a rainbow beam."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, PyTree

from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.memory import require_memory
from ttdjax.checks import as_count
from ttdjax.errors import InputError
from ttdjax.methods.design import design
from ttdjax.methods.rounding import realize
from ttdjax.metrics.links import as_snr
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.precoder import Precoder, Residual, matched
from ttdjax.model.signal import dense, steering, weights
from ttdjax.model.system import System, band_offsets, check_system, on_band
from ttdjax.model.targets.base import AnyTarget, TargetLike, batch_shape
from ttdjax.numerics import loops, safe
from ttdjax.numerics.trees import held, join, pick, stack
from ttdjax.numerics.turns import phasor
from ttdjax.optimize.optimizers import Adam
from ttdjax.optimize.space import space_of
from ttdjax.refine.variables import Variables, limits_of, units_of
from ttdjax.training.coordinates import as_candidates
from ttdjax.training.pilots import swept_sectors
from ttdjax.training.samples import checked_pilots, noise
from ttdjax.training.table import standardized

# The learning rate is in radians. The long moving averages smooth the noise of the random draws.
_ADAM = Adam(learning_rate=0.15, momentum=0.9, memory=0.99)
# A softmax replaces the choice of the best candidate. Its sharpness rises between these values,
# which are relative to the noise of the correlations.
_SOFT, _SHARP = 2.7, 5.4
# The score is log(gain + _FLOOR), which gives weight to users that no pilot reaches yet.
_FLOOR = 0.1
# The numbers of users drawn for each step, and for the comparison of results.
_TRAINED_ON, _JUDGED_ON = 512, 2048
# On coarse hardware the last step may not be the best, so this many snapshots are compared.
_LEGS = 20


def learn(
    system: System,
    candidates: TargetLike,
    *,
    n_pilots: int | None = None,
    snr: ArrayLike,
    init: Precoder | None = None,
    steps: int = 1000,
    seed: int = 0,
) -> Precoder:
    """Learn pilots for this hardware, so that the beam chosen after training has a high gain.

    Adam maximises the expected power gain, at the carrier, of a beam toward the candidate that best
    fits the noisy magnitudes of the samples. The pilots therefore work with magnitudes alone, and
    better still with complex samples. Each step is scored on the true response of settings that the
    hardware can realise.

    Args:
        system: Any hardware, including a short delay range, shared TTDs, a wiring, grids or devices
            with codes.
        candidates: The possible places of the user, all equally likely: `psi`, directions or
            points.
        n_pilots: The number of pilots to learn. It may be `None` only if you give `init`.
        snr: The linear SNR of one sample, as for `measure`. It must be one number.
        init: The pilots to start from; `None` starts from `swept_sectors`. The starting pilots are
            returned if they score higher than the learned ones.
        steps: The number of updates. Above 20, it is rounded down to a multiple of 20.
        seed: The seed of the random users and noise.
    """
    check_system(system)
    check_target(system, candidates := as_candidates(candidates))
    if (level := as_snr(snr)).shape:
        raise InputError(f"snr has shape {level.shape}. Pilots are learned for one SNR.")
    (count,), steps = batch_shape(candidates), as_count("steps", steps)
    entries = count * (system.n_antennas * system.n_subcarriers + count)
    require_memory(
        6 * jnp.result_type(float).itemsize * entries, f"Learning on {count:,} candidates"
    )
    if init is None:
        init = swept_sectors(system, candidates, as_count("n_pilots", n_pilots))
    init = checked_pilots(system, init)
    if n_pilots not in (None, *init.batch_shape):
        raise InputError(
            f"n_pilots = {n_pilots}, but init has {init.batch_shape[0]}. Leave it out."
        )
    start = design(system, jnp.zeros(init.batch_shape), init)
    key = jax.random.key(as_count("seed", seed, least=0))
    return _learn(key, steps, *held((system, candidates, start, level)))


class _Task(NamedTuple):
    """The data of the problem that does not depend on the pilots.

    Attributes:
        toward: The steering of each candidate.
        worth: The power gain toward one candidate of a beam aimed at another.
    """

    system: System
    toward: Complex[Array, "subcarrier candidate antenna"]
    worth: Float[Array, "candidate candidate"]
    snr: Float[Array, ""]

    @classmethod
    def of(cls, system: System, candidates: AnyTarget, snr: Array) -> "_Task":
        each = jax.vmap(lambda place: dense(system, steering(system, place)))(candidates)
        toward = jnp.moveaxis(jax.lax.collapse(each, 1, 3), -1, 0) / system.n_antennas
        middle = toward[system.n_subcarriers // 2]
        return cls(
            system, toward, safe.power(safe.complex_matmul(middle, safe.unit(middle).conj().T)), snr
        )

    def precoders(self, at: Residual) -> Precoder:
        """Return the nearest realisable pilots. The phases cancel each TTD's carrier phase."""
        wanted = Precoder(0 * at.turns, at.delays / self.system.carrier)
        delays = realize(self.system, wanted).delays
        return realize(self.system, matched(self.system, 0.0, delays, 2 * jnp.pi * at.turns))

    def residual(self, pilots: Precoder) -> Residual:
        """Return the residual phases and delays of pilots: the inverse of `precoders`."""
        turns = (pilots.phases - matched(self.system, 0.0, pilots.delays).phases) / (2 * jnp.pi)
        return Residual(turns, pilots.delays * self.system.carrier)

    def sent(self, pilots: Precoder) -> Complex[Array, "pilot ttd element subcarrier"]:
        return jax.vmap(lambda own: dense(self.system, weights(self.system, own)))(pilots)

    def gains(
        self, key: PRNGKeyArray, sent: Array, sharpness: ArrayLike, n_users: int
    ) -> Float[Array, " user"]:
        """Draw users and noise, and return each user's expected power gain after training."""
        heard = safe.matmul(self.toward, jax.lax.collapse(sent, 1, 3).T)
        heard, keys = jax.lax.collapse(heard.swapaxes(0, 1), 1), jax.random.split(key)
        places = jnp.arange(n_users, dtype=float) + jax.random.uniform(keys[0], (n_users,))
        users = jnp.minimum((places / n_users * len(heard)).astype(int), len(heard) - 1)
        samples = safe.scale(heard[users], safe.sqrt(self.snr)) + noise(keys[1], heard[users].shape)
        measured, expected = (standardized(safe.sqrt(safe.power(x))) for x in (samples, heard))
        picks = jax.nn.softmax(
            sharpness * heard.shape[1] ** 0.5 * safe.matmul(measured, expected.T)
        )
        return jnp.sum(picks * self.worth[users], axis=1)


@compiled
def _learn(
    key: PRNGKeyArray,
    steps: int,
    system: System,
    candidates: AnyTarget,
    start: Precoder,
    snr: Array,
) -> Precoder:
    task = _Task.of(on_band(system), candidates, snr)
    first = Variables.of(system, task.residual(start))
    space = space_of([first], limits_of(system), units_of(system))

    def score(parameters: Variables, key: PRNGKeyArray, sharpness: Array) -> Array:
        at = parameters.residual(system)
        # The value comes from the true devices, and the gradient from ideal devices.
        turns, delays = jax.tree.map(jnp.subtract, at, held(at))
        moved = turns[..., None] - delays[..., None, None] * band_offsets(system)[None, None, None]
        sent = task.sent(task.precoders(held(at))) * phasor(moved)
        return jnp.log(task.gains(key, sent, sharpness, _TRAINED_ON) + _FLOOR).mean()

    def step(
        state: tuple[Variables, PyTree], own: tuple[PRNGKeyArray, Array]
    ) -> tuple[tuple, None]:
        (variables, memory), (key, progress) = state, own
        sampled = partial(score, key=key, sharpness=_SOFT + (_SHARP - _SOFT) * progress)
        value, slope = jax.value_and_grad(sampled)(space.to_parameters(variables))
        return _ADAM.step(space, variables, memory, sampled, value, slope, progress), None

    def judged(pilots: Precoder) -> Array:
        return task.gains(judging, task.sent(pilots), 100 * _SHARP, _JUDGED_ON).mean()

    def leg(state: tuple[Variables, PyTree], schedule: PyTree) -> tuple[tuple, Precoder]:
        state = loops.scan(step, state, schedule)[0]
        return state, task.precoders(space.to_parameters(state[0]).residual(system))

    first, (judging, training) = space.to_variables(first), jax.random.split(key)
    shape = (n_legs := min(_LEGS, steps), steps // n_legs)
    progress = jnp.linspace(0, 1, shape[0] * shape[1], endpoint=False).reshape(shape)
    schedule = jax.random.split(training, shape), progress
    rivals = join(stack([start]), loops.scan(leg, (first, _ADAM.init(first)), schedule)[1])
    return pick(rivals, jnp.argmax(jnp.nan_to_num(jax.lax.map(judged, rivals))))
