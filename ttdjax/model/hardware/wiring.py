"""A wiring says which delay devices each subarray's signal passes."""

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
    """In this tree of delay devices, a subarray's delay is the sum of those that it passes.

    For a wiring of your own, define `passes` and, if the devices differ, `ranges`. A `System` reads
    both when it is built. A device for each subarray, all of one range, is `Parallel` by any name.

    Attributes:
        both_ways: Set it in a subclass to wire the later half of a link's RF chains in mirror
            image. The last batch axis of a precoder is then taken for its chains.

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
        """Return `[subarray, device]` in NumPy: 1 where the subarray's signal passes the device."""

    @pure
    def ranges(self, n_ttd: int, t_max: Scalar) -> ArrayLike:
        """Return the longest delay of each device, in seconds; one number serves all."""
        return t_max


class Parallel(Wiring):
    """Each subarray has a device of its own, as in Nguyen and Kim's paper. This is the default."""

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
    """The first half of a link's RF chains is `Serial()`, and the rest is reversed."""

    both_ways: ClassVar[bool] = True

    def passes(self, n_ttd: int) -> np.ndarray:
        return np.tri(n_ttd)


class Hybrid(Wiring):
    """A chain runs from each end of the array to its middle, which suits a focus near broadside."""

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
    """Return its name on the command line, or else that of its class."""
    name = type(wiring).__name__
    words = re.sub(r"(?<=.)([A-Z])", r"_\1", name).lower()
    return words + "_reverse" * getattr(wiring, "reverse", False) if words in NAMED else name
