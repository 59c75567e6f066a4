"""Samples are a place's response times an unknown gain and delay. This module fits that model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ttdjax.model.precoder import Precoder
from ttdjax.model.signal import dense, steering, weights
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.least_squares import dual_basis
from ttdjax.numerics.turns import phasor
from ttdjax.training.coordinates import moved

PilotWeights = Complex[Array, "subcarrier pilot antenna"]
# These are a delay in units of 1 / B, and then the place's free coordinates.
Unknowns = Float[Array, " unknown"]
# The samples, as real numbers, are a weighted sum of the two rows that this returns.
Model = Callable[[Unknowns], Float[Array, "2 n"]]

# From within half a beam, the steps of Gauss and Newton have settled by then.
_STEPS = 5
# A direction that the others explain this well would only take a wild step.
_DEPENDENT = 2e-3


def as_reals(samples: Inexact[Array, "pilot subcarrier"]) -> Float[Array, " n"]:
    """List the magnitudes, or the real parts and then the imaginary ones."""
    return jnp.stack(
        [samples.real, samples.imag] if jnp.iscomplexobj(samples) else [samples]
    ).ravel()


def written_out(system: System, pilots: Precoder) -> PilotWeights:
    """Return the pilots' weights, which no place changes."""
    each = jax.vmap(lambda pilot: dense(system, weights(system, pilot)))(pilots)
    return jnp.moveaxis(jax.lax.collapse(each, 1, 3), -1, 0) / system.n_antennas


def model_of(
    system: System, sent: PilotWeights, place: AnyTarget, free: tuple[int, ...], has_phases: bool
) -> Model:
    """Return the model of complex samples, or of magnitudes above a floor of noise.

    Only the `free` coordinates move from those of `place`.
    """
    position = band.as_constant(band.subcarriers(system.n_subcarriers))

    def rows(unknowns: Unknowns) -> Float[Array, "2 n"]:
        toward = dense(system, steering(system, moved(place, free, unknowns[1:])))
        heard = jnp.einsum(
            "nk,kpn->pk", jax.lax.collapse(toward, 0, 2), sent, precision=safe.HIGHEST
        )
        if has_phases:
            heard = heard * phasor(-unknowns[0] * position)[None]
            return jnp.stack([as_reals(heard), as_reals(heard * 1j)])
        magnitudes = safe.sqrt(safe.power(heard)).ravel()
        return jnp.stack([jnp.ones_like(magnitudes), magnitudes])

    return rows


def polished(
    model: Model, samples: Float[Array, " n"], start: Unknowns, low: Unknowns, high: Unknowns
) -> Unknowns:
    """Fit the unknowns within their limits by least squares. A step that loses is halved."""

    def error_and_step(unknowns: Unknowns) -> tuple[Array, Unknowns]:
        rows, slope = jax.linearize(model, unknowns)
        axes = loops.varying(jnp.eye(len(start)), loops.varying_axes(unknowns))
        amounts = safe.matmul(dual_basis(rows, _DEPENDENT), samples)
        slopes = safe.matmul(amounts, jax.vmap(slope)(axes))
        left = samples - safe.matmul(amounts, rows)
        duals = dual_basis(jnp.concatenate([rows, slopes]), _DEPENDENT)
        return jnp.sum(left**2), safe.matmul(duals[2:], left)

    def attempt(state: tuple[Unknowns, Array, Unknowns], _: None) -> tuple[tuple, None]:
        best, lowest, step = state
        trial = jnp.clip(best + step, low, high)
        error, onward = error_and_step(trial)
        outcomes = zip((trial, error, onward), (best, lowest, step / 2), strict=True)
        return tuple(jnp.where(error < lowest, *x) for x in outcomes), None

    first = start, jnp.full((), jnp.inf, float), jnp.zeros_like(start)
    return loops.scan(attempt, first, length=_STEPS + 1)[0][0]
