"""The alternating minimisation of Gao et al. is the baseline for channels."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax.checks import count_field
from ttdjax.errors import InputError
from ttdjax.methods.method import Designs, Method, MethodLike, as_method, prepared, prepared_part
from ttdjax.methods.rounding import shifted_into_range
from ttdjax.metrics.links import WHOLE_LINK
from ttdjax.metrics.matrices import channel_matrix, ideal_matrix
from ttdjax.model.channels.channel import Channel
from ttdjax.model.hardware.code_lookup import turns_to_make_up
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, with_chains
from ttdjax.model.signal import delay_phasors, dense, weights
from ttdjax.model.system import System, ideal_devices
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.numerics import loops, safe
from ttdjax.numerics.eigh import eigh_descending
from ttdjax.numerics.small_matrices import (
    Matrices,
    adjoint,
    diagonal,
    identity_like,
    inverse_root,
    product,
)
from ttdjax.numerics.turns import wrapped_product
from ttdjax.subclassing import replaced

_N_DELAYS, _ROUNDS = 1024, 30

Tall = Complex[Array, "subcarrier antenna _"]


class Alternating(Method):
    r"""Fit all RF chains of a `Channel` to its fully digital precoder $D$, by turns.

    $$W_k = F_k^+ D_k, \qquad G_k = D_k W_k^+$$

    $F$ is then fitted to $G$ with the weights $\|W_k\|^2$: first each phase, then each delay as the
    best of 1024. With `t_max=0` it is a wideband baseline of phase shifters alone. On wirings other
    than parallel we fit each round's delays by least squares. On `SubBands`, $D$ is the ideal beam.

    Attributes:
        iterations: Rounds of that.
        init: The start: any method or given precoders. `None` is random, with a fixed seed.
    """

    whole_link: ClassVar[bool] = True
    iterations: int = count_field("iterations", _ROUNDS)
    init: MethodLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.init is not None:
            as_method(self.init, "init")

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return self.design_batch(system, as_target(target)).precoder

    def prepare(self, system: System) -> "Alternating":
        if self.init is None:
            return self
        return replaced(self, init=prepared_part(self, self.init, system))

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        channel = without_data(target)
        if not isinstance(channel, Channel | SubBands):
            raise InputError(
                "Alternating designs the chains of a fully connected Channel together. Give one, "
                f"as `ttdjax rate` does for a single receiver. {WHOLE_LINK}"
            )
        init = self.init
        if init is None:
            is_link = isinstance(channel, Channel)
            init = (
                random_settings(system, channel.n_chains)
                if is_link
                else random_settings(system, 1)[0]
            )
        start = prepared(init, system).design_batch(system, target)
        if self.init is not None:
            start = shifted_into_range(system, start)
        precoder = _alternate_each(system, channel, start.precoder, self.iterations)
        return start._replace(precoder=precoder)


def random_settings(system: System, n_chains: int, seed: int = 0, spread: float = 1) -> Precoder:
    """Draw fixed settings, whose delays lie about the middle within that share of their reach."""
    rng, shape = np.random.default_rng(seed), (n_chains, system.n_ttd)
    phases = rng.uniform(0, 2 * np.pi, (*shape, system.antennas_per_ttd))
    shares = jnp.asarray(0.5 + spread * (rng.random(shape) - 0.5), float)
    return Precoder(phases, shares * network_of(system).reach)


def alternate(
    system: System, channel: Channel | SubBands, start: Precoder, iterations: int = _ROUNDS
) -> Precoder:
    """Run the alternation for one channel, or for the one chain of users on sub-bands."""
    if not start.batch_shape:
        return alternate(system, channel, with_chains(start), iterations)[0]
    network, digital = network_of(system), _digital(system, channel)
    grid = jnp.linspace(0, 1, _N_DELAYS) * network.reach
    candidates, shape = delay_phasors(system, grid).T, start.phases.shape
    lossless = ideal_devices(system)

    def improved(precoder: Precoder, _: None) -> tuple[Precoder, None]:
        columns = jax.vmap(lambda own: dense(system, weights(lossless, own)))(precoder)
        analog = jax.lax.collapse(columns, 1, 3).T
        mixer = product(_inverse(_overlaps(analog, analog)), _overlaps(analog, digital))
        undo = product(_inverse(product(adjoint(mixer), mixer)), adjoint(mixer))
        undo = safe.scale(undo, safe.power(mixer).sum(axis=(0, 1), keepdims=True))
        goal = product(digital.transpose(1, 2, 0), undo).swapaxes(0, 1).reshape(*shape, -1)
        delayed = jax.vmap(lambda own: delay_phasors(system, own))(precoder.delays)
        shifters = safe.unit((goal * delayed.conj()[:, :, None]).sum(axis=-1))
        sums = (goal.conj() * shifters[..., None]).sum(axis=2)
        scores = safe.matmul(sums.real, candidates.real) - safe.matmul(sums.imag, candidates.imag)
        chosen = grid[jnp.argmax(scores, axis=-1)]
        delays = network.fit(chosen)
        moved = wrapped_product(system.carrier, delays) - wrapped_product(system.carrier, chosen)
        turns = safe.angle_in_turns(shifters) + moved[..., None]
        return Precoder(2 * jnp.pi * turns, delays), None

    return loops.scan(improved, start, length=iterations)[0]


@compiled
def _alternate_each(
    system: System, channel: Channel | SubBands, start: Precoder, iterations: int
) -> Precoder:
    def one(system: System, channel: Channel | SubBands, start: Precoder) -> Precoder:
        found = alternate(system, channel, start, iterations)
        made_up = 2 * jnp.pi * turns_to_make_up(system, found.delays)
        return Precoder(found.phases - made_up, found.delays)

    batch = channel.batch_shape
    return map_batch(eqx.Partial(one, system), (channel, batch), (start, batch))


def _digital(system: System, channel: Channel | SubBands) -> Tall:
    """Return the strongest right singular vectors of H. Those of no power stay zero."""
    if isinstance(channel, SubBands):
        return ideal_matrix(system, channel)
    columns = channel_matrix(system, channel).conj().mT
    columns = safe.scale(columns, safe.divide(1, abs(columns).max()))
    values, vectors = eigh_descending(_overlaps(columns, columns))
    values = jnp.where(values > 1e-5 * values[:1], values, 0)[: channel.n_chains]
    unit = safe.scale(vectors[:, : channel.n_chains], safe.divide(1, safe.sqrt(values))[None])
    return product(columns.transpose(1, 2, 0), unit).transpose(2, 0, 1)


def _overlaps(first: Tall, second: Tall) -> Matrices:
    return jnp.moveaxis(jax.vmap(safe.complex_matmul)(first.conj().mT, second), 0, -1)


def _inverse(gram: Matrices) -> Matrices:
    """Invert with a small ridge, which makes it a pseudo-inverse."""
    size = diagonal(gram).real.sum(axis=0)[None, None] + 1e-15
    ridge = 8 * float(jnp.finfo(gram.dtype).eps) * size
    root = inverse_root(gram + safe.scale(identity_like(gram), ridge))
    return product(root, adjoint(root))
