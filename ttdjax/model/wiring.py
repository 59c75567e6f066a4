"""How a chain's TTDs are connected: which devices each subarray's signal passes."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ttdjax._runtime.tracing import is_overridden
from ttdjax.checks import Scalar, as_count, as_finite, require
from ttdjax.errors import InputError


class Wiring(eqx.Module):
    """A tree of delay devices. A subarray's delay is the sum of those that its signal passes.

    For a wiring of your own, define `passes` and, if the devices differ, `ranges`.

    Examples:
        >>> import numpy as np, ttdjax as tj
        >>> class Pairs(tj.wiring.Wiring):  # Short chains of two devices.
        ...     def passes(self, n_ttd):
        ...         return np.kron(np.eye(n_ttd // 2), np.tri(2))
        >>> system = tj.System(wiring=Pairs())
        >>> tj.device_delays(system, tj.design(system, 0.5)).shape
        (16,)
    """

    @abc.abstractmethod
    def passes(self, n_ttd: int) -> Any:
        """`[subarray, device]` in NumPy: 1 where the subarray's signal passes the device."""

    def ranges(self, n_ttd: int, t_max: Scalar) -> Any:
        """The longest delay of each device, in seconds; one number serves all."""
        return t_max

    def _for_chains(self, count: int) -> "Wiring | None":
        """Where the RF chains are wired differently, the wirings of all along a first axis."""
        return None


class Parallel(Wiring):
    """Each subarray has a device of its own, as in Nguyen and Kim's paper. The default."""

    def passes(self, n_ttd: int) -> np.ndarray:
        return np.eye(n_ttd)


class Serial(Wiring):
    """Subarray `m` passes devices 0 to `m`, so short ranges add up. That serves only `psi > 0`.

    Attributes:
        reverse: It passes devices `m` to the last, which serves `psi < 0`.
    """

    reverse: bool = eqx.field(static=True, default=False)

    def passes(self, n_ttd: int) -> np.ndarray:
        return np.tri(n_ttd).T if self.reverse else np.tri(n_ttd)


class SerialBothWays(Wiring):
    """For links: the first half of the RF chains is `Serial()`, and the rest is reversed.

    The last batch axis of a precoder is taken for its chains. Of an odd number, more run forward.
    """

    def __check_init__(self) -> None:
        if is_overridden(self, "passes", "ranges"):
            raise InputError(
                f"{type(self).__name__} changes the passes or ranges of SerialBothWays, which are "
                "fixed. Subclass Wiring or Serial, which wire every RF chain alike."
            )

    def passes(self, n_ttd: int) -> np.ndarray:
        return np.tri(n_ttd)

    def _for_chains(self, count: int) -> Wiring:
        return _EitherWay(2 * jnp.arange(count) >= count)


class _EitherWay(Wiring):
    reverse: Bool[Array, "..."]

    def passes(self, n_ttd: int) -> Any:
        return jnp.where(self.reverse, np.tri(n_ttd).T, np.tri(n_ttd))


class Hybrid(Wiring):
    """A chain from each end of the array to its middle, for a focus near broadside."""

    def passes(self, n_ttd: int) -> np.ndarray:
        is_first = np.arange(n_ttd) < n_ttd // 2
        alike = is_first[:, None] == is_first
        return alike * np.where(is_first[:, None], np.tri(n_ttd), np.tri(n_ttd).T)


class TwoLayer(Wiring):
    """Each subarray has its own device, behind a coarse one that its group shares.

    The coarse devices are numbered last.

    Args:
        n_groups: Must divide `n_ttd`.
        t_max: The range of a coarse device, in seconds.
    """

    n_groups: int = eqx.field(static=True)
    t_max: Scalar

    def __init__(self, n_groups: Any = 4, t_max: Any = 120e-12) -> None:
        self.n_groups = as_count("n_groups", n_groups)
        self.t_max = as_finite("t_max", t_max)

    def passes(self, n_ttd: int) -> np.ndarray:
        if n_ttd % self.n_groups:
            raise InputError(
                f"n_groups = {self.n_groups} does not divide n_ttd = {n_ttd}. Change one."
            )
        groups = np.repeat(np.eye(self.n_groups), n_ttd // self.n_groups, axis=0)
        return np.hstack([np.eye(n_ttd), groups])

    def ranges(self, n_ttd: int, t_max: Scalar) -> Any:
        return jnp.where(np.arange(n_ttd + self.n_groups) < n_ttd, t_max, self.t_max)


NAMED = {
    "parallel": Parallel,
    "serial": Serial,
    "serial_reverse": lambda: Serial(reverse=True),
    "serial_both_ways": SerialBothWays,
    "hybrid": Hybrid,
    "two_layer": TwoLayer,
}


def name_of(wiring: Wiring) -> str:
    """As on the command line, or else that of its class."""
    if type(wiring) is Serial and wiring.reverse:
        return "serial_reverse"
    return next((x for x, kind in NAMED.items() if kind is type(wiring)), type(wiring).__name__)


def check_wiring(wiring: Any, n_ttd: int, t_max: Scalar) -> None:
    """Refuse what is no tree of devices for `n_ttd` subarrays."""
    if not isinstance(wiring, Wiring):
        raise InputError(f"wiring = {wiring!r} must be one like ttdjax.wiring.Serial().")
    if type(wiring) in (Parallel, _EitherWay):
        return
    if n_ttd > 4096:
        raise InputError(
            f"n_ttd = {n_ttd} is above 4096, the limit for wirings other than Parallel."
        )
    passes, name = np.asarray(wiring.passes(n_ttd), np.float32), type(wiring).__name__
    if passes.ndim != 2 or len(passes) != n_ttd or not np.isin(passes, (0, 1)).all():
        raise InputError(
            f"{name}.passes has shape {passes.shape}. It must be [{n_ttd}, device], of 0 and 1."
        )
    shared, fed = passes.T @ passes, passes.sum(axis=0)
    if (
        not fed.size
        or not fed.all()
        or np.any((shared > 0) & (shared < np.minimum.outer(fed, fed)))
    ):
        raise InputError(
            f"{name} is no tree: a device feeds nothing, or two share only some subarrays. "
            "A signal can be split, but not joined again."
        )
    if not np.ndim(t_max):
        ranges = wiring.ranges(n_ttd, t_max)
        if np.shape(ranges) not in ((), fed.shape):
            raise InputError(
                f"{name}.ranges must give one number, or one for each of {len(fed)} devices."
            )
        in_range = lambda t: (t >= 0) & (t < 1e-5)  # noqa: E731
        require(f"{name}'s range", ranges, in_range, "s must be from 0 to 1e-5. 120 ps is 120e-12")
