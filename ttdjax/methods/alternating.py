"""A baseline for channels: the alternating minimisation of Gao et al."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import count_field
from ttdjax.errors import InputError
from ttdjax.methods.method import Designs, Improver, as_method, is_finite, replaced
from ttdjax.metrics.matrices import channel_matrix, delay_phasors
from ttdjax.model.channel import Channel
from ttdjax.model.network import network_of
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, TargetLike, as_target, without_data
from ttdjax.numerics import safe
from ttdjax.numerics.eigh import eigh_descending
from ttdjax.numerics.small_matrices import (
    Matrices,
    adjoint,
    diagonal,
    identity_like,
    inverse_root,
    product,
)
from ttdjax.numerics.turns import phasor, wrapped_product

_N_DELAYS, _ROUNDS = 1024, 30

Tall = Complex[Array, "subcarrier antenna _"]


class Alternating(Improver):
    r"""Fit all RF chains of a `Channel` to its fully digital precoder $D$, by turns.

    $$W_k = F_k^+ D_k, \qquad G_k = D_k W_k^+$$

    $F$ is then fitted to $G$ with the weights $\|W_k\|^2$: first each phase, then each delay as the
    best of 1024. With `t_max=0` it is a wideband baseline of phase shifters alone. On wirings other
    than parallel we fit each round's delays by least squares.

    Attributes:
        iterations: Rounds of that.
        init: The start: any method or given precoders. `None` is random, with a fixed seed.
    """

    iterations: int = count_field("iterations", _ROUNDS)
    init: Any = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.init is not None:
            as_method(self.init, "init")

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.over_batch(system, as_target(target)).precoder

    def traced_for(self, system: System, target: AnyTarget) -> "Alternating":
        init = self.init and as_method(self.init).traced_for(system, target)
        return replaced(self, init=init)

    def over_batch(self, system: System, target: AnyTarget) -> Designs:
        channel = without_data(target)
        if not isinstance(channel, Channel):
            raise InputError(
                "Alternating designs the chains of a fully connected Channel together. Give one, "
                "as `ttdjax rate` does for a single receiver."
            )
        if self.init is None:
            start, faults = random_settings(system, channel.n_chains), {}
        else:
            start, faults = as_method(self.init).over_batch(system, target)
        precoder = _alternate_each(system, channel, start, self.iterations)
        return Designs(precoder, faults | {"failed": ~is_finite(precoder)})

    @property
    def _per_beam(self) -> bool:
        return False


def random_settings(system: System, n_chains: int, seed: int = 0, spread: float = 1) -> Precoder:
    """The same at every call. The delays lie about the middle, within that share of their reach."""
    rng, shape = np.random.default_rng(seed), (n_chains, system.n_ttd)
    phases = rng.uniform(0, 2 * np.pi, (*shape, system.antennas_per_ttd))
    return Precoder(
        phases,
        jnp.asarray(0.5 + spread * (rng.random(shape) - 0.5), float) * network_of(system).reach,
    )


def alternate(
    system: System, channel: Channel, start: Precoder, iterations: int = _ROUNDS
) -> Precoder:
    """For one channel."""
    network, digital = network_of(system), _digital(system, channel)
    grid = jnp.linspace(0, 1, _N_DELAYS) * network.reach
    candidates, shape = delay_phasors(system, grid).T, start.phases.shape

    def improved(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        weights, delayed = state[0], delay_phasors(system, state[1])
        analog = (
            (weights[..., None] * delayed[:, :, None]).reshape(shape[0], system.n_antennas, -1).T
        )
        mixer = product(_inverse(_overlaps(analog, analog)), _overlaps(analog, digital))
        undo = product(_inverse(product(adjoint(mixer), mixer)), adjoint(mixer))
        undo = safe.scale(undo, safe.power(mixer).sum(axis=(0, 1), keepdims=True))
        goal = product(digital.transpose(1, 2, 0), undo).swapaxes(0, 1).reshape(*shape, -1)
        weights = safe.unit((goal * delayed.conj()[:, :, None]).sum(axis=-1))
        sums = (goal.conj() * weights[..., None]).sum(axis=2)
        scores = safe.matmul(sums.real, candidates.real) - safe.matmul(sums.imag, candidates.imag)
        chosen = grid[jnp.argmax(scores, axis=-1)]
        delays = network.fit(chosen)
        moved = wrapped_product(system.carrier, delays) - wrapped_product(system.carrier, chosen)
        return (weights * phasor(moved)[..., None], delays), None

    first = (phasor(start.phases / (2 * jnp.pi)), start.delays)
    weights, delays = jax.lax.scan(improved, first, length=iterations)[0]
    return Precoder(2 * jnp.pi * safe.angle_in_turns(weights), delays)


@at_either_precision
@eqx.filter_jit
def _alternate_each(system: System, channel: Channel, start: Precoder, iterations: int) -> Precoder:
    return map_batch(
        lambda own, first: alternate(system, own, first, iterations),
        (channel, channel.batch_shape),
        (start, start.batch_shape[:-1]),
    )


def _digital(system: System, channel: Channel) -> Tall:
    """The strongest right singular vectors of H. Those of no power stay zero."""
    columns = channel_matrix(system, channel).conj().mT
    columns = safe.scale(columns, safe.divide(1, abs(columns).max()))
    values, vectors = eigh_descending(_overlaps(columns, columns))
    values = jnp.where(values > 1e-5 * values[:1], values, 0)[: channel.n_chains]
    unit = safe.scale(vectors[:, : channel.n_chains], safe.divide(1, safe.sqrt(values))[None])
    return product(columns.transpose(1, 2, 0), unit).transpose(2, 0, 1)


def _overlaps(first: Tall, second: Tall) -> Matrices:
    return jnp.moveaxis(jax.vmap(safe.complex_matmul)(first.conj().mT, second), 0, -1)


def _inverse(gram: Matrices) -> Matrices:
    """With a small ridge, which makes it a pseudo-inverse."""
    size = diagonal(gram).real.sum(axis=0)[None, None] + 1e-15
    root = inverse_root(
        gram + safe.scale(identity_like(gram), 8 * float(jnp.finfo(gram.dtype).eps) * size)
    )
    return product(root, adjoint(root))
