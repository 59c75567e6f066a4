"""The alternating minimisation of Gao et al., a baseline for whole channels."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax.checks import count_field
from ttdjax.errors import InputError
from ttdjax.methods.fully_digital import Tall, digital_columns, overlaps, ridge_inverse
from ttdjax.methods.iterates import iterations_first
from ttdjax.methods.method import (
    Designs,
    Iterative,
    MethodLike,
    as_method,
    prepared,
    prepared_part,
)
from ttdjax.methods.rounding import shifted_into_range
from ttdjax.metrics.links import WHOLE_LINK
from ttdjax.metrics.matrices import ideal_matrix
from ttdjax.model.channels.channel import AnyChannel, MultiUser
from ttdjax.model.channels.target_checks import check_target
from ttdjax.model.hardware.code_lookup import turns_to_make_up
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, with_chains
from ttdjax.model.signal import delay_phasors, dense, weights
from ttdjax.model.system import System, check_system, ideal_devices
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target, without_data
from ttdjax.model.targets.sub_bands import SubBands
from ttdjax.numerics import loops, safe
from ttdjax.numerics.small_matrices import (
    adjoint,
    product,
)
from ttdjax.numerics.turns import wrapped_product
from ttdjax.subclassing import replaced

_N_DELAYS, _ROUNDS = 1024, 30

Fitted = AnyChannel | MultiUser | SubBands


class Alternating(Iterative):
    r"""Alternating minimisation that fits all RF chains of a link to its fully digital precoder.

    $$W_k = F_k^+ D_k, \qquad G_k = D_k W_k^+$$

    Here $D$ is the fully digital precoder, $F$ the analog precoder and $W$ the digital precoder.
    Each iteration then fits $F$ to $G$ with the weights $\|W_k\|^2$: first each phase, then each
    delay as the best of 1024 values. With `t_max=0` the method is a wideband baseline with phase
    shifters only. On wirings other than parallel, we fit each iteration's delays by least squares.
    For `SubBands`, $D$ is the ideal beam. Several users are treated as one receiver.

    Attributes:
        iterations: The number of iterations.
        init: The starting point: any method, or given precoders. `None` starts from random settings
            with a fixed seed.
        n_streams: The number of columns of $D_k$. Use the same value as in your rate. `None` uses
            as many as the RF chains and receive antennas allow.
    """

    whole_link: ClassVar[bool] = True
    iterations: int = count_field("iterations", _ROUNDS)
    init: MethodLike | None = eqx.field(default=None, kw_only=True)
    n_streams: int | None = count_field("n_streams", None, kw_only=True)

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
        start, channel = self._start(system, target), without_data(target)
        precoder = _alternate_each(
            system, channel, start.precoder, self.iterations, self.n_streams, False
        )
        return start._replace(precoder=precoder)

    def iterates(self, system: System, target: TargetLike) -> Precoder:
        """Return the start and the design after each round."""
        check_system(system)
        check_target(system, target := as_target(target))
        start, channel = self._start(system, target).precoder, without_data(target)
        each = _alternate_each(system, channel, start, self.iterations, self.n_streams, True)
        return iterations_first(system, each, target, whole_link=True)

    def _start(self, system: System, target: AnyTarget) -> Designs:
        if not isinstance(channel := without_data(target), Fitted):
            raise InputError(
                "Alternating designs the chains of a fully connected link together, and not "
                "of a SubConnected one. Give a "
                f"Channel, a MatrixChannel or a MultiUser, as `ttdjax rate` does. {WHOLE_LINK}"
            )
        if self.init is not None:
            return shifted_into_range(
                system, prepared(self.init, system).design_batch(system, target)
            )
        is_beam = isinstance(channel, SubBands)
        drawn = (
            random_settings(system, 1)[0] if is_beam else random_settings(system, channel.n_beams)
        )
        return as_method(drawn).design_batch(system, target)


def random_settings(system: System, n_chains: int, seed: int = 0, spread: float = 1) -> Precoder:
    """Draw seeded settings. The delays cover the middle fraction `spread` of their range."""
    rng, shape = np.random.default_rng(seed), (n_chains, system.n_ttd)
    phases = rng.uniform(0, 2 * np.pi, (*shape, system.antennas_per_ttd))
    shares = jnp.asarray(0.5 + spread * (rng.random(shape) - 0.5), float)
    return Precoder(phases, shares * network_of(system).reach)


def alternate(
    system: System,
    channel: Fitted,
    start: Precoder,
    iterations: int = _ROUNDS,
    n_streams: int | None = None,
    keep_all: bool = False,
) -> Precoder:
    """Run the alternation for one channel, or for the one chain of users on sub-bands."""
    if not start.batch_shape:
        return alternate(system, channel, with_chains(start), iterations, None, keep_all)[..., 0]
    network, digital = network_of(system), _digital(system, channel, n_streams)
    grid = jnp.linspace(0, 1, _N_DELAYS) * network.reach
    candidates, shape = delay_phasors(system, grid).T, start.phases.shape
    lossless = ideal_devices(system)

    def improved(precoder: Precoder) -> Precoder:
        columns = jax.vmap(lambda own: dense(system, weights(lossless, own)))(precoder)
        analog = jax.lax.collapse(columns, 1, 3).T
        mixer = product(ridge_inverse(overlaps(analog, analog)), overlaps(analog, digital))
        undo = product(ridge_inverse(product(adjoint(mixer), mixer)), adjoint(mixer))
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
        return Precoder(2 * jnp.pi * turns, delays)

    return loops.iterate(iterations, improved, start, lambda x: x, keep_all)


@compiled
def _alternate_each(
    system: System,
    channel: Fitted,
    start: Precoder,
    iterations: int,
    n_streams: int | None,
    keep_all: bool,
) -> Precoder:
    def one(system: System, channel: Fitted, start: Precoder) -> Precoder:
        found = alternate(system, channel, start, iterations, n_streams, keep_all)
        made_up = 2 * jnp.pi * turns_to_make_up(system, found.delays)
        return Precoder(found.phases - made_up, found.delays)

    batch = channel.batch_shape
    return map_batch(eqx.Partial(one, system), (channel, batch), (start, batch))


def _digital(system: System, channel: Fitted, n_streams: int | None) -> Tall:
    if isinstance(channel, SubBands):
        return ideal_matrix(system, channel)
    return digital_columns(system, channel, n_streams)
