"""The main programs, each with a check against the float64 formula."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import ttdjax as tj
from benchmarks.baselines import broadcast_gain
from benchmarks.own_objective import bits
from tests import literal

SYSTEM = tj.System()
COARSE = SYSTEM.replace(phase_bits=3, delay_step=5e-12)
_LINES = np.linspace(0, 320e-12, 16)
_CODES = np.linspace(1, 0.8, 16) * np.exp(2j * np.pi * np.arange(16) / 16)
MEASURED = SYSTEM.replace(phase_shifter=tj.Device(_CODES), ttd=tj.Device.lines(_LINES))
# So many items of a batch are checked.
CHECKED = 8
# The dense formula takes 0.3 MB for each target, so it runs in blocks of this size.
_DENSE_BLOCK = 4096


class Program(NamedTuple):
    """A function of one batch.

    Attributes:
        batch: Makes the argument, for a number of targets.
        error: Of the first few results against the float64 formula, from the batch and the result.
        tolerance: The largest error that counts as right.
    """

    function: Callable[[PyTree], PyTree]
    batch: Callable[[int], PyTree]
    error: Callable[[PyTree, PyTree], float]
    tolerance: float


class _Settings(NamedTuple):
    """A precoder that stays in float64."""

    phases: np.ndarray
    delays: np.ndarray


def angles(count: int) -> Float[Array, " count"]:
    """Return values of psi in which any first few cover the range."""
    return jnp.asarray(2 * (np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1) - 1, jnp.float32)


def _channels(count: int) -> tj.Channel:
    return tj.random_channel(jax.random.key(0), SYSTEM, count, max_delay=2e-9)


def _with_precoders(count: int) -> tuple[tj.Precoder, Array]:
    return tj.design(SYSTEM, psi := angles(count)), psi


def _first(tree: PyTree) -> list[PyTree]:
    some = jax.tree.map(lambda x: np.asarray(x[:CHECKED]), tree)
    return [jax.tree.map(lambda x, i=i: x[i], some) for i in range(CHECKED)]


def _gain(system: tj.System, precoder: Any, psi: Any) -> np.ndarray:
    if system.phase_shifter is None:
        return literal.gain(system, precoder, psi)
    shifters = _CODES[np.round(precoder.phases / (2 * np.pi) * 16).astype(int) % 16]
    delays = _LINES[abs(precoder.delays[:, None] - _LINES).argmin(axis=1)]
    lags = literal.ula_delays(system, psi) - delays[:, None]
    waves = np.exp(2j * np.pi * literal.frequencies(system)[:, None, None] * lags)
    return abs((shifters * waves).mean(axis=(1, 2)))


def _rate(system: tj.System, precoder: Any, channel: Any) -> float:
    analog = literal.at_unit_power(literal.analog_matrix(system, precoder))
    return literal.capacity(literal.channel_matrix(system, channel) @ analog, 1.0, 4, False)


def _gain_error(batch: PyTree, gains: Array) -> float:
    return max(abs(_gain(SYSTEM, *own) - found).max() for own, found in _first((batch, gains)))


def _dense_gain(batch: tuple[tj.Precoder, Array]) -> Array:
    def one(own: tuple[tj.Precoder, Array]) -> Array:
        return broadcast_gain(own[0].phases[None], own[0].delays[None], own[1][None], jnp)[0]

    return jax.lax.map(one, batch, batch_size=_DENSE_BLOCK)


def _rate_and_design(channels: tj.Channel) -> tuple[Array, tj.Precoder]:
    precoder = tj.design(SYSTEM, channels)
    return tj.achievable_rate(SYSTEM, precoder, channels, 1.0), precoder


def _rate_error(channels: tj.Channel, result: PyTree) -> float:
    each = _first((*result, channels))
    return max(abs(found / _rate(SYSTEM, *own) - 1) for found, *own in each)


def _jpta_error(psi: Array, precoders: tj.Precoder) -> float:
    def error(own: Any, psi: Any) -> float:
        wanted = _Settings(*literal.jpta(SYSTEM, psi))
        return abs(_gain(SYSTEM, own, psi).mean() - _gain(SYSTEM, wanted, psi).mean())

    return max(error(*own) for own in _first((precoders, psi)))


def _refining(
    system: tj.System,
    objective: Any,
    formula: Callable[[tj.System, Any, Any], float],
    batch: Callable[[int], PyTree] = angles,
) -> Program:
    """The error is that of the device's own score, or any loss against `Centered` if larger."""

    def function(targets: PyTree) -> tj.Precoder:
        return tj.design(system, targets, tj.Refine(objective))

    def error(targets: PyTree, precoders: tj.Precoder) -> float:
        targets, precoders = jax.tree.map(lambda x: x[:CHECKED], (targets, precoders))
        values = jax.vmap(lambda *x: objective(system, *x))(precoders, targets)
        plain, errors = tj.design(system, targets, tj.Centered()), []
        for precoder, value, target, other in _first((precoders, values, targets, plain)):
            exact = formula(system, precoder, target)
            errors += [abs(value / exact - 1), 1 - exact / formula(system, other, target)]
        return float(np.max(errors))

    return Program(function, batch, error, 1e-3)


def _mean_gain(system: tj.System, precoder: Any, psi: Any) -> float:
    return _gain(system, precoder, psi).mean()


def _bits(system: tj.System, precoder: Any, psi: Any) -> float:
    return np.log2(1 + 100 * _gain(system, precoder, psi) ** 2).mean()


def study(count: int) -> float:
    """Return the closed form's mean gain over a study of so many samples."""
    return tj.studies.monte_carlo(SYSTEM, {"": tj.ClosedForm()}, count).mean_gain.item()


def study_error() -> float:
    """Return the error of a small study against the float64 formula on the same draws."""
    drawn = np.asarray(tj.studies.draw_targets(SYSTEM, 4 * CHECKED), float)
    designs = (_Settings(*literal.theorem_1(SYSTEM, psi)) for psi in drawn)
    wanted = np.mean([_mean_gain(SYSTEM, *x) for x in zip(designs, drawn, strict=True)])
    return abs(study(len(drawn)) - float(wanted))


_GAIN = tj.objectives.mean_gain
PROGRAMS = {
    "gain": Program(lambda x: tj.array_gain(SYSTEM, *x), _with_precoders, _gain_error, 2e-5),
    "dense_gain": Program(_dense_gain, _with_precoders, _gain_error, 1e-4),
    "rate": Program(_rate_and_design, _channels, _rate_error, 1e-3),
    "jpta": Program(lambda psi: tj.design(SYSTEM, psi, tj.JPTA()), angles, _jpta_error, 1e-3),
    "refine": _refining(SYSTEM, _GAIN, _mean_gain),
    "refine_own": _refining(SYSTEM, bits, _bits),
    "refine_rate": _refining(SYSTEM, tj.objectives.Rate(1.0), _rate, _channels),
    "refine_coarse": _refining(COARSE, _GAIN, _mean_gain),
    "refine_devices": _refining(MEASURED, _GAIN, _mean_gain),
}
# A study is no single program, so each half of the benchmark treats it apart.
NAMES = (*list(PROGRAMS)[:4], "study", *list(PROGRAMS)[4:])
