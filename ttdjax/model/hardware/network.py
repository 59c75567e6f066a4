"""The delays that a system's devices can be set to, for any wiring."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ttdjax._runtime.batching import map_batch
from ttdjax.errors import InputError
from ttdjax.model.hardware.circuit import (
    Circuit,
    OneChain,
    mirrored_if,
    read_circuit,
    unwrapped_wiring,
)
from ttdjax.model.hardware.losses import amplitudes_after
from ttdjax.model.system import System
from ttdjax.numerics import loops, safe
from ttdjax.subclassing import replaced

Delays = Float[Array, "*batch ttd"]
Settings = Float[Array, "*batch device"]

_ROUNDS_PER_DEVICE, _MOST_ROUNDS = 6, 400


class Network(eqx.Module):
    """The delay devices of one RF chain, in any unit of time.

    Attributes:
        ranges: The longest delay of each device, or one number if all devices are alike.
        step: The delay resolution of the devices, or `None` if they are continuous.
    """

    ranges: Any
    step: Any
    # Whether each subarray's delay can be set independently of the others.
    is_parallel: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def reach(self) -> Any:
        """The longest delay of any subarray."""

    @abc.abstractmethod
    def delays(self, settings: Settings) -> Delays:
        """Return the delay of each subarray for these device settings."""

    @abc.abstractmethod
    def settings(self, delays: Delays) -> Settings:
        """Return the device settings for these delays, putting most delay in early devices."""

    @abc.abstractmethod
    def clip(self, delays: Delays) -> Delays:
        """Keep feasible delays, and clip the others to feasible ones, mostly downward."""

    @abc.abstractmethod
    def fit(self, wanted: Delays) -> Delays:
        """Return the nearest feasible delays by least squares. A tree drops the common delay."""

    @abc.abstractmethod
    def fit_centered(self, wanted: Delays) -> Delays:
        """Fit like `fit`, for delays that are measured from the middle of `reach`."""

    @abc.abstractmethod
    def shift(self, delays: Delays, tolerance: ArrayLike) -> tuple[Delays, Bool[Array, "*batch"]]:
        """Add a common delay to approach feasibility, and flag precoders that stay infeasible."""

    @abc.abstractmethod
    def round(self, delays: Delays) -> Delays:
        """Round to feasible delays, for each subarray separately so that errors do not add up."""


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

    def shift(self, delays: Delays, tolerance: ArrayLike) -> tuple[Delays, Bool[Array, "*batch"]]:
        up, down = -safe.smallest(delays), self.ranges + safe.smallest(-delays)
        shift = safe.clip(jnp.zeros_like(up), jnp.minimum(up, down), jnp.maximum(up, down))
        # Delays that cannot fit are only shifted upward, and only as far as that clips nothing.
        misses = up - down > tolerance
        return delays + jnp.where(misses & (shift < 0), 0, shift), misses[..., 0]

    def round(self, delays: Delays) -> Delays:
        delays = self.clip(delays)
        if self.step is None:
            return delays
        codes = jnp.minimum(jnp.round(delays / self.step), _n_steps(self.ranges, self.step))
        return _on_grid(delays, jnp.minimum(codes * self.step, self.ranges), self.step)


class _Tree(Network):
    """Devices that are connected as in `circuit`, or in mirror image if `is_mirrored`."""

    circuit: Circuit = eqx.field(static=True)
    both_ways: bool = eqx.field(static=True)
    is_mirrored: Bool[Array, ""] | None

    @property
    def reach(self) -> Any:
        return safe.matmul(self._passes(self.is_mirrored), self.ranges).max()

    def delays(self, settings: Settings) -> Delays:
        return self._each(lambda passes, _, x: safe.matmul(passes, x), settings)

    def settings(self, delays: Delays) -> Settings:
        return self._each(lambda *x: _below(*x)[1], delays)

    def clip(self, delays: Delays) -> Delays:
        return self._each(lambda *x: _below(*x)[0], delays)

    def fit(self, wanted: Delays) -> Delays:
        return self._each(_least_squares, wanted)

    def fit_centered(self, wanted: Delays) -> Delays:
        fitted = self.fit(wanted)
        return fitted - fitted.max(axis=-1, keepdims=True) / 2

    def shift(self, delays: Delays, tolerance: ArrayLike) -> tuple[Delays, Bool[Array, "*batch"]]:
        is_possible = abs(self.clip(delays) - delays).max(-1, keepdims=True) <= tolerance
        any_misses = safe.batch_max((~is_possible).sum()) > 0
        fitted = loops.cond(any_misses, lambda: self.fit(delays), lambda: delays)
        moved = jnp.where(is_possible, delays, fitted)
        return moved, jnp.ptp(moved - delays, axis=-1) > tolerance

    def round(self, delays: Delays) -> Delays:
        delays = self.clip(delays)
        if self.step is None:
            return delays
        in_steps = replaced(self, ranges=jnp.round(self.ranges / self.step))
        codes = in_steps.clip(jnp.round(delays / self.step))
        return _on_grid(delays, codes * self.step, self.step)

    def _passes(self, is_mirrored: Bool[Array, ""] | None) -> Float[Array, "ttd device"]:
        passes = np.asarray(self.circuit.passes)
        passes = jnp.asarray(passes) if is_mirrored is None else mirrored_if(is_mirrored, passes)
        # Stop XLA from constant-folding products of this matrix, which takes seconds each.
        return jax.lax.optimization_barrier(passes.astype(float))

    def _each(self, function: Callable[[Array, Array, Array], Array], values: Array) -> Array:
        batch, sides = values.shape[:-1], (self.is_mirrored, ())
        if self.both_ways and not batch:
            raise InputError(
                "A wiring that runs both ways is for the RF chains of a link. Give a Channel or "
                "MultiUser; for one beam, use Serial() or Serial(reverse=True)."
            )
        if self.both_ways:
            sides = _mirrored_chains(batch[-1]), batch[-1:]

        def one(tree: _Tree, side: Bool[Array, ""] | None, own: Array) -> Array:
            return function(tree._passes(side), tree.ranges, own)

        return map_batch(eqx.Partial(one, self), sides, (values, batch))


def circuit_of(system: System) -> Circuit:
    """Return the system's stored circuit, or read it again if `tree_at` replaced the wiring."""
    if jax.tree.structure(unwrapped_wiring(system.wiring)) == system._circuit.structure:
        return system._circuit
    return read_circuit(system.wiring, system.n_ttd, system.t_max)


def network_of(system: System, per_second: ArrayLike | None = None) -> Network:
    """Return the delay network in seconds, or in cycles if `per_second` is the carrier."""
    circuit, wiring, step = circuit_of(system), system.wiring, system.delay_step
    ranges: Any = circuit.ranges(wiring, system.n_ttd, system.t_max)
    if circuit.passes is not None:
        ranges = jnp.broadcast_to(jnp.asarray(ranges, float), n_devices(system))
        if step is not None:  # Round each range down, or partial steps would add up in series.
            ranges = _on_grid(ranges, _n_steps(ranges, step) * step, step)
    if per_second is not None:
        ranges, step = ranges * per_second, None if step is None else step * per_second
    if circuit.passes is None:
        return _Parallel(ranges, step)
    is_mirrored = wiring.is_mirrored if isinstance(wiring, OneChain) else None
    return _Tree(ranges, step, circuit, wiring.both_ways, is_mirrored)


def n_devices(system: System) -> int:
    """Count the delay devices of one RF chain."""
    passes = circuit_of(system).passes
    return system.n_ttd if passes is None else passes.shape[1]


def longest_leads(system: System) -> Float[Array, "ttd_and_input ttd_and_input"]:
    """Return how far each subarray's delay can exceed each other's. The last index is the input."""
    passes, ranges = circuit_of(system).passes, network_of(system).ranges
    passes = np.eye(system.n_ttd, dtype=bool) if passes is None else passes

    def leads(passes: np.ndarray) -> Array:
        padded = jnp.pad(jnp.asarray(passes).astype(float), [(0, 1), (0, 0)])
        return safe.matmul(padded * jnp.broadcast_to(ranges, padded.shape), 1 - padded.T)

    either_way = unwrapped_wiring(system.wiring).both_ways
    return jnp.maximum(leads(passes), leads(passes[::-1, ::-1])) if either_way else leads(passes)


def amplitudes(system: System, delays: Delays) -> Delays | None:
    """Return the amplitude of each subarray after the losses, or `None` without losses."""
    if system.losses is None:
        return None
    n_passed = network_of(system).delays(jnp.ones((*delays.shape[:-1], n_devices(system))))
    return amplitudes_after(system.losses, n_passed, delays)


def map_chains(
    function: Callable[..., PyTree],
    system: System,
    batch: tuple[int, ...],
    *operands: tuple[PyTree, tuple[int, ...]],
    n_later_axes: int = 0,
) -> PyTree:
    """Apply `map_batch` to `function(system, ...)`, with the wiring of each item's RF chain.

    The axis of the chains is the last axis of `batch`, not counting the last `n_later_axes` axes.
    """
    chains = batch[: len(batch) - n_later_axes][-1:]
    if not (chains and system.wiring.both_ways):
        return map_batch(eqx.Partial(function, system), *operands)
    sides = _mirrored_chains(*chains).reshape(chains + (1,) * n_later_axes)
    of_chain = lambda f, system, side, *x: f(one_chain(system, side), *x)  # noqa: E731
    return map_batch(eqx.Partial(of_chain, function, system), (sides, sides.shape), *operands)


def vmap_chains(function: Callable[..., PyTree], system: System, *operands: PyTree) -> PyTree:
    """Map `function(system, ...)` along a first axis over the chains, each with its own wiring."""
    sides = _mirrored_chains(len(jax.tree.leaves(operands)[0]))
    return jax.vmap(lambda side, *x: function(one_chain(system, side), *x))(sides, *operands)


def one_chain(system: System, is_mirrored: Bool[Array, ""] | None = None) -> System:
    """Return the system of one RF chain, if the chains are wired differently."""
    if not system.wiring.both_ways:
        return system
    side = jnp.zeros((), bool) if is_mirrored is None else is_mirrored
    return replaced(system, wiring=OneChain(system.wiring, side))


def _mirrored_chains(count: int) -> Bool[Array, " chain"]:
    """Flag the second half of the chains. With an odd count, the middle chain runs forward."""
    return 2 * jnp.arange(count) >= count


def _on_grid(exact: Array, rounded: Array, step: ArrayLike) -> Array:
    """Return `rounded` with the derivative of `exact`, and an error that grows with `step`."""
    return safe.straight_through(exact, rounded) + safe.growing_with(step, rounded - exact)


def _n_steps(ranges: ArrayLike, step: ArrayLike) -> Array:
    ranges = jnp.asarray(ranges, float)
    # The margin keeps the last step if a range is a multiple of the step up to rounding errors.
    return jnp.floor(ranges / step * (1 + 4 * float(jnp.finfo(ranges.dtype).eps)))


@jax.jit
def _below(
    passes: Float[Array, "ttd device"],
    ranges: Float[Array, " device"],
    wanted: Float[Array, " ttd"],
) -> tuple[Float[Array, " ttd"], Float[Array, " device"]]:
    """Return the longest feasible delays that exceed none of `wanted`, and their settings.

    The accumulated delay after a device has two upper bounds: the smallest wanted delay among the
    subarrays that it feeds, and the delay after any earlier device plus the ranges between the two.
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
    """Fit by accelerated projected gradients. The start is exact if an exact solution exists."""
    wanted = wanted - wanted[jnp.argmin(wanted)]
    centered = passes - passes.mean(axis=0, keepdims=True)
    sizes = safe.divide(1, abs(safe.matmul(centered.T, centered)).sum(axis=0))

    def step(state: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
        ahead = state[0] + momentum * (state[0] - state[1])
        slope = safe.matmul(safe.matmul(passes, ahead) - wanted, centered)
        return (safe.clip(ahead - sizes * slope, 0, ranges), state[0]), None

    start = _below(passes, ranges, wanted)[1]
    rounds = jnp.arange(min(_ROUNDS_PER_DEVICE * len(ranges), _MOST_ROUNDS), dtype=float)
    delays = safe.matmul(passes, loops.scan(step, (start, start), rounds / (rounds + 3))[0][0])
    return delays - delays[jnp.argmin(delays)]
