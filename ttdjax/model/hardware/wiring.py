"""Wirings, which describe the delay devices that each subarray's signal passes through."""

import abc
import re
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ttdjax._runtime.tracing import pure
from ttdjax.checks import Scalar, as_count, as_finite
from ttdjax.errors import InputError


class Wiring(eqx.Module):
    """A tree of delay devices. A subarray's delay is the sum of the delays along its branch.

    To write your own wiring, subclass `Wiring` and define `passes`. If the devices have different
    ranges, define `ranges` too. A `System` reads both methods when it is built. A wiring with one
    device per subarray, all with the same range, is treated as `Parallel`, whatever its class.
    A wiring is a frozen dataclass, so declare each setting as a field, such as `size: int`.

    Attributes:
        both_ways: Set this to true in a subclass to wire the second half of a link's RF chains in
            mirror image. The last batch axis of a precoder is then read as its RF chains.

    Examples:
        >>> import numpy as np, ttdjax as tj
        >>> class Pairs(tj.wiring.Wiring):  # Short chains of two devices.
        ...     def passes(self, n_ttd):
        ...         return np.kron(np.eye(n_ttd // 2), np.tri(2))
        >>> system = tj.System(wiring=Pairs())
        >>> tj.device_delays(system, tj.design(system, 0.5)).shape
        (16,)
    """

    both_ways: ClassVar[bool] = False

    @abc.abstractmethod
    def passes(self, n_ttd: int) -> ArrayLike:
        """Return a NumPy array `[subarray, device]`: 1 if the signal passes the device, else 0."""

    @pure
    def ranges(self, n_ttd: int, t_max: Scalar) -> ArrayLike:
        """Return the longest delay of each device in seconds, or one number for all devices."""
        return t_max


class Parallel(Wiring):
    """The default wiring, with one device for each subarray, as in Nguyen and Kim's paper."""

    def passes(self, n_ttd: int) -> np.ndarray:
        return np.eye(n_ttd)


class Serial(Wiring):
    """A series of devices, in which the signal of subarray `m` passes devices 0 to `m`.

    The ranges of short devices add up. The delay can only rise along the array, so this wiring
    serves only `psi > 0`.

    Attributes:
        reverse: If true, subarray `m` passes devices `m` to the last, which serves `psi < 0`.
    """

    reverse: bool = eqx.field(static=True, default=False)

    def passes(self, n_ttd: int) -> np.ndarray:
        return np.tri(n_ttd).T if self.reverse else np.tri(n_ttd)


class SerialBothWays(Wiring):
    """A wiring with `Serial()` on the first half of a link's RF chains, reversed on the rest."""

    both_ways: ClassVar[bool] = True

    def passes(self, n_ttd: int) -> np.ndarray:
        return np.tri(n_ttd)


class Hybrid(Wiring):
    """Two series of devices, one from each end of the array to its middle.

    This wiring suits a beam that is focused near broadside.
    """

    def passes(self, n_ttd: int) -> np.ndarray:
        is_first = np.arange(n_ttd) < n_ttd // 2
        alike = is_first[:, None] == is_first
        return alike * np.where(is_first[:, None], np.tri(n_ttd), np.tri(n_ttd).T)


class TwoLayer(Wiring):
    """Two layers of devices: a coarse one for each group of subarrays, then one per subarray.

    The coarse devices come last in the numbering of the devices.

    Args:
        n_groups: The number of groups, and so of coarse devices. It must divide `n_ttd`.
        t_max: The longest delay of a coarse device, in seconds.
    """

    n_groups: int = eqx.field(static=True)
    t_max: Scalar

    def __init__(self, n_groups: int = 4, t_max: ArrayLike = 120e-12) -> None:
        self.n_groups = as_count("n_groups", n_groups)
        self.t_max = as_finite("t_max", t_max)

    def passes(self, n_ttd: int) -> np.ndarray:
        if n_ttd % self.n_groups:
            raise InputError(
                f"n_groups = {self.n_groups} does not divide n_ttd = {n_ttd}. Change one."
            )
        groups = np.repeat(np.eye(self.n_groups), n_ttd // self.n_groups, axis=0)
        return np.hstack([np.eye(n_ttd), groups])

    @pure
    def ranges(self, n_ttd: int, t_max: Scalar) -> ArrayLike:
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
    """Return the wiring's name on the command line, or its class name if it has none."""
    name = type(wiring).__name__
    words = re.sub(r"(?<=.)([A-Z])", r"_\1", name).lower()
    return words + "_reverse" * getattr(wiring, "reverse", False) if words in NAMED else name
