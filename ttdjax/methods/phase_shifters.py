"""The published hybrid precoders that use phase shifters alone, and set every delay to zero."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ttdjax._runtime.tracing import pure
from ttdjax.checks import count_field
from ttdjax.errors import InputError, require_choice
from ttdjax.methods.fully_digital import (
    digital_columns,
    link_matrix,
    on_active_chains,
    ridge_inverse,
)
from ttdjax.methods.iterates import iterates_of
from ttdjax.methods.method import Iterative, Method
from ttdjax.metrics.links import WHOLE_LINK, as_snr
from ttdjax.model.channels.beam_choice import at_unit_power
from ttdjax.model.channels.channel import AnyChannel, Channel, MultiUser
from ttdjax.model.hardware.code_lookup import turns_to_make_up
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target, without_data
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.model.targets.waves import direction_grid, plane_wave
from ttdjax.numerics import band, loops, safe
from ttdjax.numerics.eigh import eigh_descending
from ttdjax.numerics.safe import complex_matmul
from ttdjax.numerics.small_matrices import adjoint, product
from ttdjax.numerics.turns import phasor

Analog = Complex[Array, "antenna chain"]
Active = Bool[Array, " chain"]
FullLink = AnyChannel | MultiUser

UPDATES = ("phase_extraction", "manifold")
# MO-AltMin takes this many conjugate gradient steps for each digital update. Each step tries these
# multiples of the step size that is best for the quadratic model.
_MANIFOLD_STEPS, _TRIAL_STEPS = 8, (2.0, 1.0, 0.5, 0.1, 0.0)
# OMP's grid has this many directions for each antenna.
_GRID_DENSITY = 4


class _Iteration(NamedTuple):
    """An initial analog matrix, of which only the phases matter, and the step that improves it."""

    start: Analog
    step: Callable[[Analog], Analog] = lambda analog: analog
    length: int = 0


class PhaseShiftersOnly(Method):
    """The base of methods that give one analog matrix for the whole band."""

    whole_link: ClassVar[bool] = True

    @abc.abstractmethod
    def _iteration(self, system: System, link: FullLink, active: Active) -> _Iteration:
        """Return the iteration that finds the analog matrix. The `active` chains come first."""

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self._run(False, system, as_target(target))

    def iterates(self, system: System, target: TargetLike) -> Precoder:
        """Return the start and the design after each iteration."""
        return iterates_of(eqx.Partial(self._run, True), system, target, whole_link=True)

    def _run(self, keep_all: bool, system: System, target: AnyTarget) -> Precoder:
        if not isinstance(link := without_data(target), FullLink):
            raise InputError(
                f"{type(self).__name__} designs the chains of a fully connected link together, "
                "and not of a SubConnected one. "
                "Give a Channel, a MatrixChannel or a MultiUser, as `ttdjax rate` does. For one "
                f"beam, use PhaseOnly, or Refine with t_max=0. {WHOLE_LINK}"
            )
        active, delays = link.active_chains, jnp.zeros((link.n_beams, system.n_ttd))

        def precoder(analog: Analog) -> Precoder:
            turns = on_active_chains(safe.angle_in_turns(analog).T, active)
            turns = turns.reshape(*delays.shape, -1) - turns_to_make_up(system, delays)
            return Precoder(2 * jnp.pi * turns, delays)

        start, step, length = self._iteration(system, link, jnp.arange(len(active)) < active.sum())
        return loops.iterate(length, step, start, precoder, keep_all)


class SohrabiYu(PhaseShiftersOnly, Iterative):
    r"""The covariance method of Sohrabi and Yu (IEEE JSAC, 2017), for phase shifters alone.

    $$\max_F \; \log\det\Big(I + \frac{\rho}{N_t N_\mathrm{RF}} F^H R F\Big), \qquad
    R = \frac{1}{K}\sum_k H_k^H H_k$$

    The method starts with all phases at zero, and sets one phase after another to its best value.
    Several users are treated as one receiver.

    Attributes:
        iterations: The number of passes over all phases.
        snr: The linear SNR $\rho$ to design for. `None` means an average SNR of 10 dB between one
            transmit and one receive antenna.
    """

    iterations: int = count_field("iterations", 20)
    snr: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.snr is not None and as_snr(self.snr).shape:
            raise InputError(f"snr = {self.snr!r:.40} must be one number.")

    def _iteration(self, system: System, link: FullLink, active: Active) -> _Iteration:
        matrix, count = link_matrix(system, link), system.n_antennas
        if self.snr is None:
            matrix = at_unit_power(matrix)
        share = (10.0 if self.snr is None else self.snr) / (len(matrix) * count * len(active))
        rows = safe.scale(jax.lax.collapse(matrix, 0, 2), jnp.sqrt(share))
        covariance = complex_matmul(rows.conj().T, rows)

        def update_column(analog: Analog, chain: Array) -> tuple[Analog, None]:
            others = safe.scale(analog, (active & (jnp.arange(len(active)) != chain))[None])
            seen = complex_matmul(covariance, others)
            inner = jnp.eye(len(active), dtype=complex) + complex_matmul(others.conj().T, seen)
            # The paper's G: the covariance minus what the other chains deliver.
            left = covariance - complex_matmul(complex_matmul(seen, _inverse(inner)), seen.conj().T)

            def update_entry(column: Array, index: Array) -> tuple[Array, None]:
                pull = jnp.sum(left[index] * column) - left[index, index] * column[index]
                return column.at[index].set(safe.unit(pull)), None

            column = loops.scan(update_entry, analog[:, chain], jnp.arange(count))[0]
            return analog.at[:, chain].set(column), None

        def one_pass(analog: Analog) -> Analog:
            return loops.scan(update_column, analog, jnp.arange(len(active)))[0]

        return _Iteration(jnp.ones((count, len(active)), complex), one_pass, self.iterations)


class AltMin(PhaseShiftersOnly, Iterative):
    r"""PE-AltMin and MO-AltMin of Yu, Shen, Zhang and Letaief (IEEE JSTSP, 2016), for OFDM.

    $$\min_{F,\, W_k} \; \sum_k \|D_k - F W_k\|_F^2$$

    Both algorithms approximate the fully digital precoder $D_k$ with phase shifters only, and
    update the digital precoder $W_k$ and the analog precoder $F$ in turn. They start from random
    phases with a fixed seed. Several users are treated as one receiver.

    Attributes:
        iterations: The number of iterations.
        update: `"phase_extraction"` is PE-AltMin, which keeps $W_k$ semi-unitary and takes the
            phases of $\sum_k D_k W_k^H$. `"manifold"` is MO-AltMin, which finds $W_k$ by least
            squares and $F$ by conjugate gradients on the unit circles.
        n_streams: The number of columns of $D_k$. Use the same value as in your rate. `None` uses
            as many as the RF chains and receive antennas allow.
    """

    iterations: int = count_field("iterations", 100)
    update: str = eqx.field(static=True, default="phase_extraction", kw_only=True)
    n_streams: int | None = count_field("n_streams", None, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("update", self.update, UPDATES)

    def _iteration(self, system: System, link: FullLink, active: Active) -> _Iteration:
        digital = digital_columns(system, link, self.n_streams).transpose(1, 2, 0)
        step = _phase_extraction if self.update == "phase_extraction" else _on_the_manifold
        start = phasor(
            band.as_constant(np.random.default_rng(0).random((len(digital), len(active))))
        )
        return _Iteration(
            start, lambda x: step(digital, safe.scale(x, active[None])), self.iterations
        )


class OMP(PhaseShiftersOnly):
    """The orthogonal matching pursuit of El Ayach et al. (IEEE TWC, 2014), over all subcarriers.

    Each RF chain in turn takes the array response at the carrier that best matches the residual:
    the part of the fully digital precoder that the earlier chains do not cover. For a `Channel` the
    candidates are its own paths. For a `MatrixChannel` they are a grid of about four directions for
    each antenna.

    Attributes:
        n_streams: The number of columns of the fully digital precoder, as in `AltMin`.
    """

    n_streams: int | None = count_field("n_streams", None, kw_only=True)

    def _iteration(self, system: System, link: FullLink, active: Active) -> _Iteration:
        candidates = _responses(system, link)
        columns = jax.lax.collapse(
            digital_columns(system, link, self.n_streams).transpose(1, 2, 0), 1
        )
        # The residual enters only through its covariance, which is far smaller.
        covariance = complex_matmul(columns, columns.conj().T)

        def add(left: Array, _: None) -> tuple[Array, Array]:
            matches = (complex_matmul(left.conj(), covariance) * left).real.sum(axis=1)
            best = jnp.argmax(matches)
            unit = safe.scale(left[best], jax.lax.rsqrt(safe.power(left[best]).sum() + 1e-6))
            return left - jnp.outer((left * unit.conj()[None]).sum(axis=1), unit), candidates[best]

        return _Iteration(loops.scan(add, candidates, length=len(active))[1].T)


def _responses(system: System, link: FullLink) -> Complex[Array, "candidate antenna"]:
    channel = link.channels if isinstance(link, MultiUser) else link
    if not isinstance(channel, Channel):
        fronts = jax.vmap(lambda x: plane_wave(system, x))(direction_grid(system, _GRID_DENSITY))
        return phasor(-jax.lax.collapse(fronts.turns, 1))
    n_axes, present = channel.gains.ndim, channel.gains.reshape(-1, 1) != 0
    paths = jax.tree.map(lambda x: jax.lax.collapse(jnp.asarray(x), 0, n_axes), channel.departure)
    fronts = jax.vmap(lambda path: wavefront(system, path))(paths)
    return safe.scale(phasor(-jax.lax.collapse(fronts.turns, 1)), present)


def _inverse(gram: Complex[Array, "chain chain"]) -> Complex[Array, "chain chain"]:
    return ridge_inverse(gram[..., None])[..., 0]


def _phase_extraction(
    digital: Complex[Array, "antenna stream subcarrier"], analog: Analog
) -> Analog:
    """Take for `W` the semi-unitary factor of `F^H D`, and for `F` the phases of `sum D W^H`."""
    columns = jax.lax.collapse(digital, 1)
    seen = complex_matmul(analog.conj().T, columns).reshape(-1, *digital.shape[1:])
    values, vectors = eigh_descending(product(adjoint(seen), seen))
    values = jnp.where(values > 1e-6 * values[:1], values, 0)
    roots = safe.scale(vectors, safe.divide(1, safe.sqrt(values))[None])
    mixers = jax.lax.collapse(product(seen, roots, adjoint(vectors)), 1)
    return safe.unit(complex_matmul(columns, mixers.conj().T))


def _on_the_manifold(
    digital: Complex[Array, "antenna stream subcarrier"], analog: Analog
) -> Analog:
    """Take `W = F^+ D`, and lower `tr(F A F^H) - 2 Re tr(F^H B)` by conjugate gradients."""
    columns, conjugate = jax.lax.collapse(digital, 1), analog.conj().T
    pseudo_inverse = complex_matmul(_inverse(complex_matmul(conjugate, analog)), conjugate)
    mixers = complex_matmul(pseudo_inverse, columns)
    square, linear = (complex_matmul(x, mixers.conj().T) for x in (mixers, columns))

    def inner(first: Analog, second: Analog) -> Float[Array, ""]:
        return jnp.sum((first.conj() * second).real)

    def tangent(at: Analog, vector: Analog) -> Analog:
        return vector - safe.scale(at, (vector * at.conj()).real)

    def step(state: tuple[Analog, Analog, Analog], _: None) -> tuple[tuple, None]:
        at, earlier, direction = state
        full_slope = complex_matmul(at, square) - linear
        slope = tangent(at, full_slope)
        beta = safe.divide(inner(slope, slope - tangent(at, earlier)), inner(earlier, earlier))
        direction = safe.scale(tangent(at, direction), jnp.maximum(beta, 0)) - slope
        best = safe.divide(
            -inner(slope, direction), inner(direction, complex_matmul(direction, square))
        )

        def trial(factor: Float[Array, ""]) -> tuple[Analog, Float[Array, ""]]:
            change = (moved := safe.unit(at + safe.scale(direction, factor * best))) - at
            return moved, inner(change, 2 * full_slope + complex_matmul(change, square))

        trials, costs = jax.vmap(trial)(jnp.array(_TRIAL_STEPS))
        return (trials[jnp.argmin(costs)], slope, direction), None

    return loops.scan(step, (safe.unit(analog), 0 * analog, 0 * analog), length=_MANIFOLD_STEPS)[0][
        0
    ]
