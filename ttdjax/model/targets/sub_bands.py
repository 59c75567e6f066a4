"""Several users on one RF chain, each on a part of the band."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Values, as_finite, common_shape, require
from ttdjax.errors import InputError
from ttdjax.model.channels.channel import AnyChannel, strongest_departure
from ttdjax.model.system import System
from ttdjax.model.targets.across_band import FrequencyDependent
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    as_object,
    as_plain_target,
    batch_shape,
    broadcast,
    is_place,
)
from ttdjax.numerics import band
from ttdjax.subclassing import replaced

# The position within a subcarrier that decides which user gets it. It is slightly below 0.5, so
# that rounding errors do not decide ties.
_PLACE = 0.499


class SubBands(FrequencyDependent):
    """Users who share one RF chain, each on their own block of adjacent subcarriers.

    Use `Refine` with `objectives.fair_gain`, because the default objective, the mean gain, neglects
    a user with a small share of the band. `JPTA` also designs for all users. The closed forms and a
    `Codebook` aim only at the user of the middle subcarrier.

    Args:
        users: `psi`, directions, points or channels. The last batch axis runs over the users,
            lowest sub-band first. For a channel, the beam and the gain refer to its strongest path.
        shares: The relative width of each sub-band, of shape `[..., user]`: positive numbers in any
            unit, such as subcarriers. `None` means equal widths. The edges of the sub-bands are
            rounded to the nearest subcarrier.

    Examples:
        >>> import ttdjax as tj
        >>> system, users = tj.System(16, 16, 2e-9, 28e9, 1e9, 20), tj.SubBands([-0.5, 0.7], [1, 3])
        >>> tj.user_gains(system, tj.design(system, users, tj.JPTA()), users).shape
        (2,)
    """

    users: AnyTarget
    shares: Values

    def __init__(self, users: TargetLike, shares: Numbers | None = None) -> None:
        self.users = as_plain_target(users, "users")
        is_plain = isinstance(users, AnyChannel) or is_place(self.users)
        if not is_plain or not all((shape := batch_shape(self.users))[-1:] or [0]):
            raise InputError(
                "users must be psi, directions, points or channels, whose last batch axis runs "
                "over at least one user."
            )
        shares = as_finite("shares", np.ones(shape[-1]) if shares is None else shares)
        if (
            shares.shape[-1:] != shape[-1:]
            or common_shape(users=shape, shares=shares.shape) != shape
        ):
            raise InputError(
                f"shares has shape {shares.shape}. Give one for each of the users {shape}."
            )
        require("shares", shares, lambda x: x > 0, "must be positive. Leave that user out")
        self.shares = broadcast(shares, shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shares.shape[:-1]

    @property
    def n_users(self) -> int:
        return self.shares.shape[-1]

    @property
    def aims(self) -> AnyTarget:
        return strongest_departure(self.users) if isinstance(self.users, AnyChannel) else self.users

    @property
    def parts(self) -> tuple[AnyTarget, ...]:
        return (self.users,)

    def with_parts(self, system: System, *parts: AnyTarget) -> "SubBands":
        return replaced(self, users=parts[0])

    def owners(self, system: System) -> Int[Array, " subcarrier"]:
        return band.parts(jnp.asarray(self.shares, float), system.n_subcarriers, _PLACE)

    def aimed_at(self, aims: AnyTarget) -> "SubBands":
        return replaced(self, users=aims)

    def members(self, system: System) -> Float[Array, "user subcarrier"]:
        """Mark each user's subcarriers with 1, for one target."""
        return jax.nn.one_hot(self.owners(system), self.n_users, axis=0)

    def check(self, system: System) -> None:
        as_object(self.users).check(system)
        count = system.n_subcarriers
        if self.n_users > count:
            raise InputError(
                f"{self.n_users} users cannot share {count} subcarriers. Raise n_subcarriers, or "
                "serve fewer users at once."
            )
        if not is_traced(self.shares):
            shares = np.asarray(self.shares, float)
            ends = np.floor(
                np.cumsum(shares, -1) / shares.sum(-1, keepdims=True) * count + 1 - _PLACE
            )
            problem = f"rounds to none of the {count} subcarriers. Raise it, or n_subcarriers"
            require("shares", shares, lambda _: np.diff(ends, prepend=0) > 0, problem)
