"""Which delays a system's devices can be set to. No other file knows."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ttdjax._runtime.batching import map_batch
from ttdjax.errors import InputError
from ttdjax.model.losses import amplitudes_after
from ttdjax.model.system import System
from ttdjax.model.wiring import Parallel, Wiring
from ttdjax.numerics import safe

Delays = Float[Array, "*batch ttd"]
Settings = Float[Array, "*batch device"]

_ROUNDS_PER_DEVICE, _MOST_ROUNDS = 6, 400


class Network(eqx.Module):
    """The devices of one chain, in any unit of time.

    Attributes:
        ranges: Of each device; one number if all are alike.
        step: Their grid, if they have one.
    """

    ranges: Any
    step: Any
    # Whether each subarray's delay is free of the others'.
    is_parallel: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def reach(self) -> Any:
        """The longest delay of any subarray."""

    @abc.abstractmethod
    def delays(self, settings: Settings) -> Delays:
        """What each subarray sees."""

    @abc.abstractmethod
    def settings(self, delays: Delays) -> Settings:
        """What gives these delays. Where there is a choice, the early devices take most."""

    @abc.abstractmethod
    def clip(self, delays: Delays) -> Delays:
        """Possible delays stay; others are cut, mostly downward."""

    @abc.abstractmethod
    def fit(self, wanted: Delays) -> Delays:
        """The nearest possible delays by least squares. A tree first drops what all share."""

    @abc.abstractmethod
    def fit_centered(self, wanted: Delays) -> Delays:
        """`fit` for delays that count from the middle of the reach."""

    @abc.abstractmethod
    def shift(self, delays: Delays, tolerance: Any) -> tuple[Delays, Bool[Array, "*batch"]]:
        """Moved by a common delay toward what is possible, and whether they still miss it."""

    @abc.abstractmethod
    def round(self, delays: Delays) -> Delays:
        """Possible delays on the grid. Each is rounded itself, so errors do not add up."""


class _Parallel(Network):
    is_parallel: ClassVar[bool] = True

    @property
    def reach(self) -> Any:
        return self.ranges

    def delays(self, settings: Array) -> Array:
        return settings

    def settings(self, delays: Array) -> Array:
        return delays

    def clip(self, delays: Delays) -> Delays:
        return safe.clip(delays, 0, self.ranges)

    def fit(self, wanted: Delays) -> Delays:
        return self.clip(wanted)

    def fit_centered(self, wanted: Delays) -> Delays:
        return safe.clip(wanted, -self.ranges / 2, self.ranges / 2)

    def shift(self, delays: Delays, tolerance: Any) -> tuple[Delays, Bool[Array, "*batch"]]:
        up, down = -safe.smallest(delays), self.ranges + safe.smallest(-delays)
        shift = safe.clip(jnp.zeros_like(up), jnp.minimum(up, down), jnp.maximum(up, down))
        # Those that cannot fit are only raised, as far as nothing is clipped for it.
        misses = up - down > tolerance
        return delays + jnp.where(misses & (shift < 0), 0, shift), misses[..., 0]

    def round(self, delays: Delays) -> Delays:
        delays = self.clip(delays)
        if self.step is None:
            return delays
        codes = jnp.minimum(jnp.round(delays / self.step), _n_steps(self.ranges, self.step))
        return safe.straight_through(delays, jnp.minimum(codes * self.step, self.ranges))


class _Tree(Network):
    wiring: Wiring
    n_ttd: int = eqx.field(static=True)

    @property
    def reach(self) -> Any:
        return safe.matmul(self._passes(self.wiring), self.ranges).max()

    def delays(self, settings: Settings) -> Delays:
        return self._each(safe.matmul, settings)

    def settings(self, delays: Delays) -> Settings:
        return self._each(lambda passes, x: _below(passes, self.ranges, x)[1], delays)

    def clip(self, delays: Delays) -> Delays:
        return self._each(lambda passes, x: _below(passes, self.ranges, x)[0], delays)

    def fit(self, wanted: Delays) -> Delays:
        return self._each(lambda passes, x: _least_squares(passes, self.ranges, x), wanted)

    def fit_centered(self, wanted: Delays) -> Delays:
        fitted = self.fit(wanted)
        return fitted - fitted.max(axis=-1, keepdims=True) / 2

    def shift(self, delays: Delays, tolerance: Any) -> tuple[Delays, Bool[Array, "*batch"]]:
        is_possible = abs(self.clip(delays) - delays).max(-1, keepdims=True) <= tolerance
        moved = jnp.where(is_possible, delays, self.fit(delays))
        return moved, jnp.ptp(moved - delays, axis=-1) > tolerance

    def round(self, delays: Delays) -> Delays:
        delays = self.clip(delays)
        if self.step is None:
            return delays
        whole = jnp.round(self.ranges / self.step)
        codes = self._each(
            lambda passes, x: _below(passes, whole, x)[0], jnp.round(delays / self.step)
        )
        return safe.straight_through(delays, codes * self.step)

    def _passes(self, wiring: Wiring) -> Float[Array, "ttd device"]:
        # XLA would fold products of this constant itself, which takes seconds each.
        return jax.lax.optimization_barrier(jnp.asarray(wiring.passes(self.n_ttd)).astype(float))

    def _each(self, function: Callable[[Array, Array], Array], values: Array) -> Array:
        wirings = _chain_wirings(self.wiring, values.shape[:-1])
        if wirings[0] is None and self.wiring._for_chains(1) is not None:
            raise InputError(
                f"{type(self.wiring).__name__} wires the RF chains of a link. Give a Channel or "
                "MultiUser; for one beam, use Serial() or Serial(reverse=True)."
            )

        def one(own: Wiring | None, values: Array) -> Array:
            return function(self._passes(own or self.wiring), values)

        return map_batch(one, wirings, (values, values.shape[:-1]))


def network_of(system: System, per_second: Any = None) -> Network:
    """In seconds or, with the carrier as `per_second`, in its cycles."""
    ranges, step = system.wiring.ranges(system.n_ttd, system.t_max), system.delay_step
    is_parallel = type(system.wiring) is Parallel
    if not is_parallel:
        ranges = jnp.broadcast_to(jnp.asarray(ranges, float), n_devices(system))
        if step is not None:  # What a device lacks of a whole step would add up along a chain.
            ranges = safe.straight_through(ranges, _n_steps(ranges, step) * step)
    if per_second is not None:
        ranges, step = ranges * per_second, None if step is None else step * per_second
    return (
        _Parallel(ranges, step) if is_parallel else _Tree(ranges, step, system.wiring, system.n_ttd)
    )


def n_devices(system: System) -> int:
    """Of one RF chain."""
    is_parallel = type(system.wiring) is Parallel
    return system.n_ttd if is_parallel else jnp.shape(system.wiring.passes(system.n_ttd))[1]


def longest_leads(system: System) -> Float[Array, "ttd_and_input ttd_and_input"]:
    """The most by which one subarray's delay can exceed another's. The last is the input."""
    wirings, network = system.wiring._for_chains(2), network_of(system)
    options = (
        [system.wiring]
        if wirings is None
        else [jax.tree.map(lambda x, i=i: x[i], wirings) for i in (0, 1)]
    )

    def leads(wiring: Wiring) -> Array:
        passes = jnp.pad(jnp.asarray(wiring.passes(system.n_ttd)).astype(float), [(0, 1), (0, 0)])
        return safe.matmul(passes * jnp.broadcast_to(network.ranges, passes.shape), 1 - passes.T)

    return jnp.stack(list(map(leads, options))).max(axis=0)


def amplitudes(system: System, delays: Delays) -> Delays | None:
    """What the losses leave of each subarray's amplitude, if there are any."""
    if system.losses is None:
        return None
    n_passed = network_of(system).delays(jnp.ones((*delays.shape[:-1], n_devices(system))))
    return amplitudes_after(system.losses, n_passed, delays)


def map_chains(
    function: Callable[..., Any],
    system: System,
    batch: tuple[int, ...],
    *operands: Any,
    n_later_axes: int = 0,
) -> Any:
    """`map_batch` of `function(system, ...)`, whose system has the wiring of each item's chain.

    The chains are the last axis of `batch`, but for `n_later_axes`.
    """
    wirings, shape = _chain_wirings(system.wiring, batch[: len(batch) - n_later_axes])
    shape += (1,) * n_later_axes * len(shape)
    wirings = jax.tree.map(lambda x: x.reshape(shape), wirings)
    return map_batch(
        lambda own, *x: function(_with_wiring(system, own), *x), (wirings, shape), *operands
    )


def vmap_chains(function: Callable[..., Any], system: System, *operands: Any) -> Any:
    """Likewise, along one first axis over the chains."""
    wirings = system.wiring._for_chains(len(jax.tree.leaves(operands)[0]))
    return jax.vmap(lambda own, *x: function(_with_wiring(system, own), *x))(wirings, *operands)


def one_chain(system: System) -> System:
    """A system like those that `map_chains` gives out."""
    return _with_wiring(system, jax.tree.map(lambda x: x[0], system.wiring._for_chains(1)))


def _with_wiring(system: System, wiring: Wiring | None) -> System:
    return system if wiring is None else eqx.tree_at(lambda x: x.wiring, system, wiring)


def _chain_wirings(wiring: Wiring, batch: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    wirings = wiring._for_chains(batch[-1]) if batch else None
    return wirings, () if wirings is None else batch[-1:]


def _n_steps(ranges: Any, step: Any) -> Array:
    ranges = jnp.asarray(ranges, float)
    # The margin keeps the last step where a range is a multiple of it but for rounding.
    return jnp.floor(ranges / step * (1 + 4 * float(jnp.finfo(ranges.dtype).eps)))


@jax.jit
def _below(
    passes: Float[Array, "ttd device"],
    ranges: Float[Array, " device"],
    wanted: Float[Array, " ttd"],
) -> tuple[Float[Array, " ttd"], Float[Array, " device"]]:
    """The longest possible delays that exceed none of `wanted`, and their settings.

    After a device the delay is at most the least that its subarrays want, and at most that of any
    device before it plus the ranges between them.
    """
    shared, index = safe.matmul(passes.T, passes), jnp.arange(len(ranges))
    fed, is_fed = shared.diagonal(), passes > 0
    precedes = (shared == fed[None]) & ((fed[:, None] > fed[None]) | (index[:, None] < index[None]))
    total = jnp.where(precedes, ranges[:, None], 0).sum(axis=0) + ranges
    least = jnp.maximum(jnp.where(is_fed, wanted[:, None], jnp.inf).min(axis=0), 0)
    limit = jnp.where(precedes, least[:, None] + (total[None] - total[:, None]), total[None])
    after = jnp.where(least <= limit.min(axis=0), least, limit.min(axis=0))
    before = jnp.where(precedes, after[:, None], 0).max(axis=0)
    return jnp.where(is_fed, after[None], 0).max(axis=1), safe.clip(after - before, 0, ranges)


@jax.jit
def _least_squares(
    passes: Float[Array, "ttd device"],
    ranges: Float[Array, " device"],
    wanted: Float[Array, " ttd"],
) -> Float[Array, " ttd"]:
    """Accelerated projected gradients, from a start that is exact if any settings are."""
    wanted = wanted - wanted[jnp.argmin(wanted)]
    centered = passes - passes.mean(axis=0, keepdims=True)
    sizes = safe.divide(1, abs(safe.matmul(centered.T, centered)).sum(axis=0))

    def step(state: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
        ahead = state[0] + momentum * (state[0] - state[1])
        slope = safe.matmul(safe.matmul(passes, ahead) - wanted, centered)
        return (safe.clip(ahead - sizes * slope, 0, ranges), state[0]), None

    start = _below(passes, ranges, wanted)[1]
    rounds = jnp.arange(min(_ROUNDS_PER_DEVICE * len(ranges), _MOST_ROUNDS), dtype=float)
    delays = safe.matmul(passes, jax.lax.scan(step, (start, start), rounds / (rounds + 3))[0][0])
    return delays - delays[jnp.argmin(delays)]
