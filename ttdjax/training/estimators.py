"""Estimators of a user's position from the received samples of the pilots."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Values, as_finite, require
from ttdjax.errors import InputError, require_choice
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, on_band
from ttdjax.model.targets.base import AnyTarget, TargetLike
from ttdjax.numerics import safe
from ttdjax.numerics.trees import held, pick
from ttdjax.training.coordinates import coordinates_of, moved
from ttdjax.training.likelihood import PilotWeights, as_reals, model_of, polished, written_out
from ttdjax.training.samples import Samples, checked_pilots
from ttdjax.training.table import ResponseTable, standardized, tabulate

ESTIMATORS = ("polished", "grid", "strongest")

# The number of candidates, the best by magnitude, whose phases are compared too.
_SHORTLIST = 512
# Points of the delay grid for each 1 / B. With this many, at most 5% of the power is lost.
_POINTS_PER_LOBE = 4


def estimate(
    system: System,
    pilots: Precoder,
    samples: Numbers,
    candidates: TargetLike | ResponseTable,
    *,
    estimator: str = "polished",
) -> AnyTarget:
    """Estimate each user's position, and return it as a target of the same kind as the candidates.

    The model is one path whose complex gain and delay are unknown, but the same for all pilots. If
    the phase drifts from pilot to pilot, pass `abs(samples)`. The result has no derivative.

    Args:
        system: The transmitter and the band.
        pilots: A batch of precoders along one axis.
        samples: The received samples, of shape `[..., pilot, subcarrier]`. Real values are taken as
            magnitudes.
        candidates: The places to compare: a grid of `psi`, directions or points, with at least two
            per beamwidth. You may also pass the table that `tabulate` made from such a grid.
        estimator: `"grid"` picks the candidate that fits all samples best. `"polished"` then
            refines that candidate off the grid, but within the range that the grid covers.
            `"strongest"` is the published baseline: the candidate with the highest gain on the
            pilot and subcarrier where the received power is largest.

    Examples:
        >>> import jax, numpy as np, ttdjax as tj
        >>> system = tj.System(32, 32, t_max=600e-12, n_subcarriers=64)
        >>> pilots = tj.training.rainbow(system, n_pilots=2)
        >>> samples = tj.training.measure(jax.random.key(0), system, pilots, 0.4, snr=100.0)
        >>> psi = tj.training.estimate(system, pilots, samples, np.linspace(-0.9, 0.9, 64))
        >>> print(f"{psi:.2f}")
        0.40
    """
    require_choice("estimator", estimator, ESTIMATORS)
    pilots = checked_pilots(system, pilots)
    samples = _checked_samples(samples, (*pilots.batch_shape, system.n_subcarriers))
    table = (
        candidates
        if isinstance(candidates, ResponseTable)
        else tabulate(system, pilots, candidates)
    )
    is_other = table.responses.shape[1:] != samples.shape[-2:]
    if is_other or not (
        is_traced(pilots, table, jax.device_put(0)) or eqx.tree_equal(table.pilots, pilots)
    ):
        raise InputError("This table was made for other pilots or subcarriers. Tabulate it again.")
    return _estimate_each(held(system), held(table), held(samples), estimator)


def _checked_samples(samples: Numbers, shape: tuple[int, ...]) -> Values:
    is_complex = any(map(np.iscomplexobj, jax.tree.leaves(samples)))
    values = as_finite("samples", samples, complex if is_complex else float)
    if values.shape[-2:] != shape:
        raise InputError(
            f"samples has shape {values.shape}, which does not fit {shape[0]} pilots on {shape[1]} "
            f"subcarriers. It must be [..., {shape[0]}, {shape[1]}]."
        )
    if not is_traced(values):
        silent = "throughout, which tells nothing. Leave that user out"
        require("samples", np.abs(values).max(axis=(-2, -1)), lambda x: x > 0, silent)
    if not is_complex:
        require(
            "samples", values, lambda x: x >= 0, "is negative. Real samples are magnitudes, not dB"
        )
    return values


@compiled
def _estimate_each(
    system: System, table: ResponseTable, samples: Inexact[Array, "..."], estimator: str
) -> AnyTarget:
    def one(
        system: System,
        table: ResponseTable,
        sent: PilotWeights,
        samples: Inexact[Array, "pilot subcarrier"],
    ) -> AnyTarget:
        # Normalise the samples, so that their squares cannot overflow in any unit.
        samples = samples * safe.divide(1, abs(samples).max()).astype(samples.dtype)
        magnitudes, has_phases = abs(samples).ravel(), jnp.iscomplexobj(samples)
        if estimator == "strongest":
            return pick(table.candidates, table.loudest[jnp.argmax(magnitudes)])
        likeness = safe.matmul(table.shapes, standardized(magnitudes))
        best, delay = (
            _by_phases(table, samples, likeness) if has_phases else (jnp.argmax(likeness), 0.0)
        )
        place = pick(table.candidates, best)
        if estimator == "grid":
            return place
        free = np.array(table.free, int)
        start = jnp.append(delay, coordinates_of(place)[free])
        low, high = (
            jnp.append(delay + side, x[free]) for side, x in zip((-1, 1), table.limits, strict=True)
        )
        model = model_of(system, sent, place, table.free, has_phases)
        return moved(place, table.free, polished(model, as_reals(samples), start, low, high)[1:])

    sent = written_out(system := on_band(system), table.pilots)
    return map_batch(eqx.Partial(one, system, table, sent), (samples, samples.shape[:-2]))


def _by_phases(
    table: ResponseTable, samples: Samples, likeness: Float[Array, " candidate"]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Return the index of the most likely candidate, and its path delay in units of `1 / B`."""
    listed = jax.lax.top_k(likeness, min(_SHORTLIST, len(likeness)))[1]
    matched: Complex[Array, "listed subcarrier"] = (
        table.responses[listed].conj() * samples[None]
    ).sum(1)
    count = samples.shape[1]
    n_points = 2 ** (_POINTS_PER_LOBE * count - 1).bit_length()
    powers = safe.power(jnp.fft.ifft(matched, n_points))
    best = jnp.argmax(powers.max(axis=1))
    return listed[best], (jnp.fft.fftfreq(n_points).astype(float) * count)[jnp.argmax(powers[best])]
