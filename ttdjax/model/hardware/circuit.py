"""The checked results of a wiring's methods, which a system computes once and stores."""

import dataclasses
import hashlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import Traced, is_pure, trace
from ttdjax.checks import Scalar, require
from ttdjax.errors import InputError
from ttdjax.model.hardware.wiring import Parallel, Wiring

_MOST_TTDS = 4096


class OneChain(Wiring):
    """One RF chain of a wiring that runs both ways."""

    wiring: Wiring
    is_mirrored: Bool[Array, "..."]

    def passes(self, n_ttd: int) -> Array:
        return mirrored_if(self.is_mirrored, np.asarray(self.wiring.passes(n_ttd)))

    def ranges(self, n_ttd: int, t_max: Scalar) -> ArrayLike:
        return self.wiring.ranges(n_ttd, t_max)


@dataclasses.dataclass(frozen=True)
class Circuit:
    """The stored results of a wiring's methods. `jit` identifies them by `digest`.

    Attributes:
        structure: The wiring's class and static fields.
        passes: The matrix from `Wiring.passes`, or `None` if the devices are parallel.
        frozen_ranges: `Wiring.ranges` traced in float32 and in float64, and the indices of the
            wiring's leaves that the traces take. `None` if `ranges` is marked as pure.
    """

    structure: object
    digest: object
    passes: np.ndarray | None = dataclasses.field(compare=False, repr=False)
    frozen_ranges: tuple[Traced, Traced, list[int]] | None = dataclasses.field(
        default=None, compare=False, repr=False
    )

    def ranges(self, wiring: Wiring, n_ttd: int, t_max: Scalar) -> ArrayLike:
        """Return the longest delay of each device, for the wiring's current parameters."""
        wiring = unwrapped_wiring(wiring)
        if self.frozen_ranges is None:
            return wiring.ranges(n_ttd, t_max)
        single, double, floats = self.frozen_ranges
        function = double if jnp.result_type(float) == np.float64 else single
        return function([jax.tree.leaves(wiring)[index] for index in floats], t_max)

    def __getstate__(self) -> dict[str, object]:
        # A trace cannot be pickled or copied.
        return {**vars(self), "frozen_ranges": None}


def mirrored_if(flag: Bool[Array, ""], passes: np.ndarray) -> Array:
    """Number the subarrays and the devices from the other end, if `flag` is set."""
    return jnp.where(flag, passes[::-1, ::-1], passes)


def unwrapped_wiring(wiring: Wiring) -> Wiring:
    """Return the wiring inside a `OneChain`, and any other wiring unchanged."""
    return wiring.wiring if isinstance(wiring, OneChain) else wiring


def read_circuit(wiring: Wiring, n_ttd: int, t_max: Scalar) -> Circuit:
    """Run a wiring's methods, and refuse a result that is not a tree for `n_ttd` subarrays."""
    if not isinstance(wiring := unwrapped_wiring(wiring), Wiring):
        raise InputError(f"wiring = {wiring!r} must be one like ttdjax.wiring.Serial().")
    name, frozen = type(wiring).__name__, None if is_pure(wiring.ranges) else _frozen(wiring, n_ttd)
    ranges = wiring.ranges(n_ttd, t_max.ravel()[0] if np.ndim(t_max) else t_max)
    in_range = lambda t: (t >= 0) & (t < 1e-5)  # noqa: E731
    require(f"{name}'s range", ranges, in_range, "s must be from 0 to 1e-5. 120 ps is 120e-12")
    passes = None
    # Do not build the identity matrix of Parallel: for a large array it would fill the memory.
    if np.ndim(ranges) or type(wiring).passes is not Parallel.passes:
        passes = _checked_passes(wiring, n_ttd)
        if np.shape(ranges) not in ((), () if wiring.both_ways else passes.shape[1:]):
            each = "" if wiring.both_ways else f", or one for each of {passes.shape[1]} devices"
            raise InputError(f"{name}.ranges must give one number{each}.")
        if not np.ndim(ranges) and np.array_equal(passes, np.eye(n_ttd, dtype=bool)):
            passes = None
    digest = passes is not None and (passes.shape, hashlib.sha256(passes.tobytes()).digest())
    if frozen is not None:
        digest = digest, object() if is_traced(frozen) else frozen[1].fingerprint
    return Circuit(jax.tree.structure(wiring), digest, passes, frozen)


def _frozen(wiring: Wiring, n_ttd: int) -> tuple[Traced, Traced, list[int]]:
    leaves, structure = jax.tree.flatten(wiring)
    floats = [index for index, leaf in enumerate(leaves) if eqx.is_inexact_array_like(leaf)]

    def ranges(numbers: list[Array], t_max: Array) -> Array:
        given = dict(zip(floats, numbers, strict=True))
        own = jax.tree.unflatten(structure, [given.get(*item) for item in enumerate(leaves)])
        return jnp.asarray(own.ranges(n_ttd, t_max), float)

    def at_precision(is_double: bool) -> Traced:
        with jax.enable_x64(is_double):
            shapes = [np.zeros(np.shape(leaves[index])) for index in floats]
            return trace("The wiring's ranges", ranges, shapes, 0.0)

    return at_precision(False), at_precision(True), floats


def _checked_passes(wiring: Wiring, n_ttd: int) -> np.ndarray:
    if n_ttd > _MOST_TTDS:
        raise InputError(
            f"n_ttd = {n_ttd} is above {_MOST_TTDS}, the limit for wirings other than Parallel."
        )
    passes, name = np.asarray(wiring.passes(n_ttd), np.float32), type(wiring).__name__
    if passes.ndim != 2 or len(passes) != n_ttd or not np.isin(passes, (0, 1)).all():
        raise InputError(
            f"{name}.passes has shape {passes.shape}. It must be [{n_ttd}, device], of 0 and 1."
        )
    shared, fed = passes.T @ passes, passes.sum(axis=0)
    overlap_partly = (shared > 0) & (shared < np.minimum.outer(fed, fed))
    if not fed.size or not fed.all() or overlap_partly.any():
        raise InputError(
            f"{name} is no tree: a device feeds nothing, or two share only some subarrays. "
            "A signal can be split, but not joined again."
        )
    return passes.astype(bool)
