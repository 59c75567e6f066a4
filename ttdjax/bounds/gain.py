"""An upper bound on the mean gain. The comments name the steps of the proof in docs/bound.md."""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import Effort, compiled
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.memory import require_memory
from ttdjax.bounds.bilinear import largest_form
from ttdjax.bounds.mplp import best_labelling_bound
from ttdjax.errors import InputError
from ttdjax.model.hardware.compatibility import require_ideal
from ttdjax.model.hardware.network import amplitudes, longest_leads
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_object,
    as_target,
    beams_of,
    without_data,
)
from ttdjax.model.targets.wavefront import ideal_delays
from ttdjax.numerics import band

_POINTS_PER_LOBE = 16
# Limits on the table entries of one sweep and of all sweeps, and on the number of sweeps. A larger
# problem gets a coarser grid or fewer sweeps, and so a looser bound.
_MOST_PER_SWEEP, _MOST_IN_ALL, _MOST_SWEEPS = 6e7, 4e9, 60
_MOST_PAIRED = 128
_NEGLIGIBLE = 1e-4


def mean_gain(system: System, target: TargetLike) -> Float[Array, "*batch"]:
    """Return an upper bound on the mean gain, and so the worst gain, of any design for `target`.

    The bound holds for isotropic antennas and ideal devices, with any array, wiring, losses and
    grids. [The bound](bound.md) says how tight it is, and how long it takes, and gives the
    proof. The work runs on the host in float64, also under `jit` and `vmap`, and has no gradient.

    Examples:
        >>> import ttdjax as tj
        >>> print(f"{tj.bounds.mean_gain(tj.System(), 0.9):.1f}")
        0.9
    """
    check_system(system)
    require_ideal(system, "The bound")
    beams = without_data(beams_of(system, as_target(target)))
    if as_object(beams).varies_over_band:
        raise InputError(
            "The bound is for one beam, not a PerSubcarrier, SubBands or Steering. "
            "Give psi, a Direction or a Point."
        )
    inputs = ideal, *_ = _in_lobes(system, beams)
    _require_room(system.n_subcarriers * system.antennas_per_ttd)
    each = functools.partial(_of_batch, band.subcarriers(system.n_subcarriers))
    if not is_traced(inputs):
        return _sharded_like(ideal, each(*inputs))

    def one(leads: Array, kept: Array, own: Float[Array, "ttd element"]) -> Float[Array, ""]:
        result = jax.ShapeDtypeStruct((), own.dtype)
        return jax.pure_callback(each, result, own, leads, kept, vmap_method="sequential")

    return map_batch(eqx.Partial(one, *inputs[1:]), (ideal, ideal.shape[:-2]))


@functools.partial(compiled, effort=Effort.RUNS_ONCE)
def _in_lobes(system: System, beams: AnyTarget) -> tuple[Array, Array, Array]:
    """Return the ideal delays and the longest leads in units of 1 / B, and the amplitudes."""
    plain = system.replace(wiring=None, losses=None) if system.wiring.both_ways else system
    kept = amplitudes(plain, jnp.zeros(system.n_ttd))
    kept = jnp.ones(system.n_ttd) if kept is None else kept
    ideal, leads = ideal_delays(system, beams), longest_leads(system)
    return ideal * system.bandwidth, leads * system.bandwidth, kept


def _of_batch(offsets: np.ndarray, *inputs: Any) -> np.ndarray:
    dtype, (ideal, leads, kept) = inputs[0].dtype, (np.asarray(x, float) for x in inputs)
    found = np.array(
        [_of_one(offsets, x, leads, kept) for x in ideal.reshape(-1, *ideal.shape[-2:])]
    )
    # Step 6: allow for the rounding errors of the inputs and of the result.
    rounding = 16 * np.finfo(dtype).eps * (1 + abs(ideal).max(axis=(-2, -1)) + leads.max()) + 1e-9
    return np.asarray(np.minimum(found.reshape(ideal.shape[:-2]) + rounding, 1), dtype)


@jax.jit
def _sharded_like(ideal: Array, found: np.ndarray | Array) -> Array:
    return 0 * ideal[..., 0, 0] + found


def _of_one(offsets: np.ndarray, ideal: np.ndarray, leads: np.ndarray, kept: np.ndarray) -> float:
    if not all(np.isfinite(x).all() for x in (ideal, leads, kept)):
        return np.nan
    centers = ideal.mean(axis=1)
    within = ideal - centers[:, None]
    # Step 5: subarrays that differ only by rounding errors are treated as identical.
    apart = abs(within - within[:1]).mean()
    within, apart = (within[:1], apart) if apart < _NEGLIGIBLE else (within, 0)
    alone = np.mean([abs(_waves(offsets, own).sum(axis=1)) for own in within], axis=0)
    alone /= ideal.shape[1] ** 0.5

    # Step 1 holds for any weights. The square root of a good design's gain gives a tight bound.
    middle = centers - centers.mean()
    lags = middle - np.clip(middle, -leads[:-1, -1].max() / 2, leads[:-1, -1].max() / 2)
    guess = alone * abs(np.exp(2j * np.pi * np.outer(offsets, lags)).mean(axis=1))
    shape = guess**0.5 if guess.min() > 0.3 else np.ones_like(guess)
    bounds = [_separately(offsets, within, kept, c) for c in (np.ones_like(alone), alone + 0.02)]
    is_reachable = np.all(centers[:, None] - centers <= leads[:-1, :-1] + _NEGLIGIBLE)
    if len(centers) <= _MOST_PAIRED and not is_reachable:
        bounds.append(_in_pairs(offsets, within, centers, leads, kept, shape))
    return min(bounds) + np.pi * apart


class _Subarray(NamedTuple):
    """A subarray's weighted responses as a truncated SVD, and the largest value dropped."""

    factors: np.ndarray
    modes: np.ndarray
    left_out: float


def _require_room(n_entries: int, copies: int = 8) -> None:
    """Refuse if several `copies` of a complex array of this size exceed the memory limit."""
    require_memory(16 * copies * n_entries, "The bound")


def _waves(offsets: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return one subarray's `[subcarrier, element]` phasors. All at once could fill the memory."""
    return np.exp(2j * np.pi * np.outer(offsets, within)) / len(within) ** 0.5


def _factored(offsets: np.ndarray, within: np.ndarray, shape: np.ndarray) -> _Subarray:
    weighted = _waves(offsets, within) * np.sqrt(shape.mean() / shape / len(shape))[:, None]
    vectors, values, modes = np.linalg.svd(weighted, full_matrices=False)
    rank = max(int((values > _NEGLIGIBLE).sum()), 1)
    left_out = float(values[rank:].max(initial=0))
    return _Subarray(vectors[:, :rank] * values[:rank], modes[:rank].copy(), left_out)


def _power(own: _Subarray) -> float:
    """Take step 2 for a subarray paired with itself."""
    core = own.factors.T @ own.factors.conj()
    return float(largest_form(own.modes, core[None], own.modes.conj())[0])


def _separately(
    offsets: np.ndarray, within: np.ndarray, kept: np.ndarray, shape: np.ndarray
) -> float:
    """Bound the gain as if the TTDs could realise any delays."""
    subarrays = (_factored(offsets, own, shape) for own in within)
    return float(np.mean(kept * np.sqrt([_power(x) + x.left_out**2 for x in subarrays])))


def _in_pairs(
    offsets: np.ndarray,
    within: np.ndarray,
    centers: np.ndarray,
    leads: np.ndarray,
    kept: np.ndarray,
    shape: np.ndarray,
) -> float:
    count, subarrays = len(centers), []
    for own in within:
        subarrays.append(last := _factored(offsets, own, shape))
        _require_room(len(within) * (last.factors.size + last.modes.size), copies=1)
    factors, modes, left_outs = zip(*subarrays, strict=True)
    # Step 3: a grid of delays. With K subcarriers, the response repeats after a delay of K / B.
    reaches, pairs = np.minimum(leads[:-1, -1], len(offsets)), count * (count - 1) / 2
    n_steps = np.ceil(min(_POINTS_PER_LOBE * reaches.max(), np.sqrt(_MOST_PER_SWEEP / pairs)))
    step = reaches.max() / max(n_steps, 1)
    sizes = (np.ceil(reaches / (step or 1) - 1e-9) + 1).astype(int).tolist()
    steps = step * np.arange(-n_steps, n_steps + 1)
    rank = max(map(len, modes))
    _require_room(
        (len(offsets) + len(steps)) * rank**2 + len(steps) * (len(offsets) + within.shape[1])
    )
    shifts, is_folded = np.exp(-2j * np.pi * np.outer(steps, offsets)), leads.max() > len(offsets)

    # Step 2: the most that two subarrays can give together, at each difference of their delays.
    @functools.cache
    def overlaps(first: int, second: int, gap: float) -> np.ndarray:
        terms = factors[first][:, :, None] * factors[second].conj()[:, None]
        terms *= np.exp(2j * np.pi * offsets * gap)[:, None, None]
        matrices = (shifts @ terms.reshape(len(offsets), -1)).reshape(-1, *terms.shape[1:])
        return largest_form(modes[first], matrices, modes[second].conj())

    # Step 5 again: in a uniform linear array, many pairs have the same gap and share one table.
    even = np.linspace(centers[0], centers[-1], count)
    moved = abs(centers - even).mean()
    is_even = moved < _NEGLIGIBLE
    rewards = {}
    for i, j in itertools.combinations(range(count), 2):
        gap = (i - j) * (even[1] - even[0]) if is_even else centers[i] - centers[j]
        own = 2 * kept[i] * kept[j] * overlaps(i % len(factors), j % len(factors), gap)
        fits = (steps <= leads[i, j] + 2 * step) & (-steps <= leads[j, i] + 2 * step)
        window = slice(int(n_steps) + 1 - sizes[j], int(n_steps) + sizes[i])
        rewards[i, j] = np.where(is_folded | fits, own, -count)[window]
    sweeps = int(np.clip(_MOST_IN_ALL / pairs / (n_steps + 60) ** 2, 5, _MOST_SWEEPS))
    # Step 4.
    total = best_labelling_bound(sizes, rewards, sweeps)
    total += np.sum(kept**2 * list(map(_power, subarrays)))
    between = np.mean((2 * np.pi * offsets * step) ** 2) / 8
    return np.sqrt(total) / count + max(left_outs) + between + np.pi * moved * is_even
