"""MIMO-OFDM channels that are given by their matrices."""

import math
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.memory import require_memory
from ttdjax.checks import Numbers, Values, as_count, as_finite
from ttdjax.errors import InputError, warn
from ttdjax.model.channels.beam_choice import at_unit_power, chosen_directions, sharpness
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import AnyTarget, Link
from ttdjax.model.targets.given_steering import Steering
from ttdjax.numerics import loops, safe
from ttdjax.subclassing import replaced

_AXES = "[..., subcarrier, receive, transmit]"
# A mode with less than this share of the power is treated as a float32 rounding error.
_ROUNDING = 1e-11
# The check for beam squint inspects this many channels of a batch.
_INSPECTED = 8
# Squint counts as missing if the `sharpness` without squint exceeds the one with squint by the
# first factor, and also exceeds the second number, which noise does not reach.
_CLEARLY_SHARPER, _SHARPER_THAN_NOISE = 1.15, 2.0


class MatrixChannel(Link):
    """A batch of channels, each to one receiver, given by a matrix $H_k$ for each subcarrier.

    You can use a `MatrixChannel` wherever you can use a `Channel`. The rates use the matrices
    unchanged, so the system's antenna positions, pattern and coupling do not apply to them. Methods
    that aim each RF chain at a path, such as the closed forms, aim instead at directions that are
    [chosen greedily](channels.md#channel-matrices) for the system's array.

    Args:
        matrices: The matrices, of shape `[..., subcarrier, receive, transmit]`, with the lowest
            frequency first, as `channel_matrix` returns them. Use zeros for a null subcarrier. If
            you pass another `MatrixChannel`, its matrices are used.
        n_chains: The number of RF chains. `None` means one for each receive antenna, but no more
            than the number of transmit antennas.
        reciprocal: If true, a combiner `F` receives `F^T H`, as on a measured, ray-traced or
            `centered` channel. If false, it receives `F^H H`, as in the paper. This argument
            matters only when there is a combiner.

    Attributes:
        receiver: Usually `None`; see the same attribute of `Channel`.

    Examples:
        >>> import jax, ttdjax as tj
        >>> system = tj.System(64, 8, n_subcarriers=16)
        >>> matrices = tj.channel_matrix(system, tj.random_channel(jax.random.key(0), system, 10))
        >>> channels = tj.MatrixChannel(matrices)
        >>> tj.achievable_rate(system, tj.design(system, channels), channels, snr=1.0).shape
        (10,)
    """

    matrices: Values
    receiver: "tuple[System, Precoder | None] | None"
    n_receive: int = eqx.field(static=True)
    n_chains: int = eqx.field(static=True)
    reciprocal: bool = eqx.field(static=True)
    _directions: AnyTarget | None

    def __init__(
        self,
        matrices: "Numbers | MatrixChannel",
        n_chains: int | None = None,
        *,
        reciprocal: bool = False,
    ) -> None:
        if isinstance(given := matrices, MatrixChannel):
            n_chains, given = given.n_chains if n_chains is None else n_chains, given.matrices
        shape = getattr(given, "shape", ())
        require_memory(16 * math.prod(shape), f"A MatrixChannel of shape {shape}")
        self.matrices = as_finite("matrices", given, complex)
        if len(shape := self.matrices.shape) < 3 or not all(shape[-3:]):
            raise InputError(
                f"matrices has shape {shape}, but must be {_AXES}. For one receive antenna, give "
                "matrices[..., None, :]."
            )
        self.n_receive, n_transmit = shape[-2:]
        self.n_chains = min(shape[-2:]) if n_chains is None else as_count("n_chains", n_chains)
        if self.n_chains > n_transmit:
            raise InputError(
                f"n_chains = {n_chains} is more than the {n_transmit} transmit antennas. Lower it, "
                f"or check that the shape {shape} is {_AXES}."
            )
        self.reciprocal, self.receiver, self._directions = bool(reciprocal), None, None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.matrices.shape[:-3]

    @property
    def n_beams(self) -> int:
        return self.n_chains

    @property
    def beams(self) -> AnyTarget:
        if self._directions is None:
            raise InputError(
                "The directions of a MatrixChannel depend on the array. Take the beams of "
                "ttdjax.choose_paths(system, channel, snr)."
            )
        return self._directions

    @property
    def departure(self) -> Steering:
        """The matrix rows as steerings. Each row acts as a path to one receive antenna."""
        return Steering(jnp.moveaxis(self.matrices, -3, -1))

    @property
    def active_chains(self) -> Bool[Array, " chain"]:
        return jnp.ones(self.n_chains, bool)

    @property
    def n_modes(self) -> Int[Array, ""]:
        """The rank of one channel on its strongest subcarrier, by Gram-Schmidt with pivoting."""
        matrices = at_unit_power(jax.lax.stop_gradient(jnp.asarray(self.matrices, complex)))
        rest = at_unit_power(matrices[jnp.argmax(safe.power(matrices).sum(axis=(1, 2)))])

        def eliminate(rest: Array, _: None) -> tuple[Array, Float[Array, ""]]:
            powers = safe.power(rest).sum(axis=1)
            unit = safe.scale(rest[jnp.argmax(powers)], safe.divide(1, safe.sqrt(powers.max())))
            return rest - jnp.outer((rest * unit.conj()[None]).sum(axis=1), unit), powers.max()

        pivots = loops.scan(eliminate, rest, length=min(self.n_chains, self.n_receive))[1]
        return jnp.sum(pivots > _ROUNDING * rest.size)

    def aimed(self, system: System) -> "MatrixChannel":
        return self if self._directions is not None else self.aimed_for(system, None)

    def aimed_for(self, system: System, snr: ArrayLike | None) -> "MatrixChannel":
        """Return the channel with the beam directions that give the best rate at this SNR."""
        self.check(system)
        directions = chosen_directions(system, self.matrices, self.n_chains, snr)
        return replaced(self, _directions=directions)

    def with_chains(self, count: int) -> "MatrixChannel":
        """Return the channel with `count` RF chains."""
        same = count == self.n_chains
        return self if same else replaced(self, n_chains=count, _directions=None)

    def check(self, system: System) -> None:
        shape, wanted = self.matrices.shape, (system.n_subcarriers, system.n_antennas)
        if (shape[-3], shape[-1]) == wanted:
            return
        mend = f"Give the system n_subcarriers={shape[-3]} and n_antennas={shape[-1]}"
        if set(wanted) <= set(shape[-4:]):
            mend = "Put the axes in that order, or correct the axes that you named for the file"
        raise InputError(
            f"The matrices have shape {shape}, but this system needs {_AXES} = "
            f"[..., {wanted[0]}, receive, {wanted[1]}]. {mend}."
        )

    def turned(self, angle: Float[Array, ""]) -> NoReturn:
        raise InputError(
            "A MatrixChannel has no angles to get wrong. Give an estimate of your own, such as a "
            "function that returns ttdjax.MatrixChannel(channel.matrices + noise)."
        )

    def columns(self, end: str = "aod") -> NoReturn:
        raise InputError("A MatrixChannel has no paths to list. Save its matrices with numpy.save.")

    def reversed(self, system: System) -> "MatrixChannel":
        """Return the uplink: the transpose if `reciprocal`, and else the conjugate transpose."""
        check_system(system)
        matrices = self.matrices.mT if self.reciprocal else self.matrices.mT.conj()
        fields = {"n_receive": matrices.shape[-2], "receiver": None, "_directions": None}
        return replaced(self, matrices=matrices, **fields)


def warn_if_squint_is_missing(system: System, channel: MatrixChannel) -> None:
    """Warn if concrete matrices lack the beam squint that this array has over this band."""
    if is_traced(system, channel, jax.device_put(0)) or not network_of(system).reach:
        return
    if not (count := math.prod(channel.batch_shape)):
        return
    some = np.linspace(0, count - 1, min(count, _INSPECTED)).astype(int)
    matrices = np.asarray(channel.matrices).reshape(count, *channel.matrices.shape[-3:])[some]
    squinted, still = np.asarray(sharpness(system, matrices)).sum(axis=0)
    if still > max(_CLEARLY_SHARPER * squinted, _SHARPER_THAN_NOISE * len(some)):
        warn(
            "These channel matrices show much less beam squint than this array has over this "
            "band, so TTDs will gain little on them. Many simulators use the array's response at "
            "the carrier for every subcarrier: build a Channel from their paths instead. "
            "Otherwise, check the system's array, carrier and bandwidth."
        )
