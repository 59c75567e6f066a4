"""The least-squares fit of samples to a place's response times an unknown gain and delay."""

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
# The path delay in units of 1 / B, followed by the free coordinates of the place.
Unknowns = Float[Array, " unknown"]
# A model returns two rows. The samples, as real numbers, are a weighted sum of the rows.
Model = Callable[[Unknowns], Float[Array, "2 n"]]

# Gauss-Newton converges in this many steps when it starts within half a beamwidth.
_STEPS = 5
# A direction this close to the span of the others is dropped, since its step would be huge.
_DEPENDENT = 2e-3


def as_reals(samples: Inexact[Array, "pilot subcarrier"]) -> Float[Array, " n"]:
    """Flatten the samples to a real vector: magnitudes, or real and then imaginary parts."""
    return jnp.stack(
        [samples.real, samples.imag] if jnp.iscomplexobj(samples) else [samples]
    ).ravel()


def written_out(system: System, pilots: Precoder) -> PilotWeights:
    """Return the pilots' weights as a dense array. They do not depend on the user's place."""
    each = jax.vmap(lambda pilot: dense(system, weights(system, pilot)))(pilots)
    return jnp.moveaxis(jax.lax.collapse(each, 1, 3), -1, 0) / system.n_antennas


def model_of(
    system: System, sent: PilotWeights, place: AnyTarget, free: tuple[int, ...], has_phases: bool
) -> Model:
    """Return the model of complex samples, or of magnitudes on top of a noise floor.

    The coordinates whose indices are in `free` vary. The others keep their values in `place`.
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
    """Fit the unknowns within their limits by Gauss-Newton. Halve a step that raises the error."""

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
