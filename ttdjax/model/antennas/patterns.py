"""Antenna patterns: the complex field by direction. Its squared magnitude is the realised gain."""

import abc
import itertools
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import KeyedStatic, Traced, trace
from ttdjax.checks import Scalar, as_finite, require
from ttdjax.errors import InputError
from ttdjax.numerics import safe

Field = Inexact[Array, "..."]
PatternFunction = Callable[[Array, Array, Array], ArrayLike]


class Pattern(eqx.Module):
    """The interface through which the signal model evaluates an antenna pattern."""

    @abc.abstractmethod
    def toward(self, direction: Float[Array, "3"], frequencies: Float[Array, " _"]) -> Field:
        """Return one field, or one for each frequency, toward a unit vector in the array's axes."""

    def __call__(self, azimuth: ArrayLike, zenith: ArrayLike, frequencies: ArrayLike) -> Field:
        """Return the field toward one direction. Angles are in radians, in the array's frame."""
        return self.toward(unit_vector(azimuth, zenith), jnp.atleast_1d(jnp.asarray(frequencies)))


class Cosine(Pattern):
    r"""A pattern with the field $\cos^q \theta$ in front of the array, and 0 behind it.

    Here $\theta$ is the angle from the array's +x axis.

    Args:
        exponent: The exponent $q$ of the field. The power pattern has the exponent $2 q$.
        peak: The field at $\theta = 0$. For a lossless element it is $\sqrt{4 q + 2}$.
    """

    exponent: Scalar
    peak: Scalar

    def __init__(self, exponent: ArrayLike = 1.0, peak: ArrayLike = 1.0) -> None:
        self.exponent, self.peak = as_finite("exponent", exponent), as_finite("peak", peak)
        for name, value in (("exponent", self.exponent), ("peak", self.peak)):
            require(name, value, lambda x: (x >= 0) & (x.ndim == 0), "must be one number from 0 up")

    def toward(self, direction: Float[Array, "3"], frequencies: Float[Array, " _"]) -> Field:
        ahead = direction[0] > 0
        return jnp.where(ahead, self.peak * jnp.where(ahead, direction[0], 1) ** self.exponent, 0)


class TR38901(Pattern):
    r"""The antenna element of 3GPP TR 38.901, table 7.3-1.

    The peak gain is 8 dBi, and the beamwidth is 65 degrees in both the azimuth $\phi$ and the
    zenith angle $\theta$.

    $$G = 8 - \min\Big(12 \Big(\frac{\theta - 90°}{65°}\Big)^2
    + 12 \Big(\frac{\phi}{65°}\Big)^2,\, 30\Big) \text{ dB}$$
    """

    def toward(self, direction: Float[Array, "3"], frequencies: Float[Array, " _"]) -> Field:
        azimuth, zenith = angles_of(direction)
        off_axis = (azimuth**2 + (zenith - np.pi / 2) ** 2) / float(np.deg2rad(65)) ** 2
        return 10 ** ((8 - jnp.minimum(12 * off_axis, 30)) / 20)


class _Programs:
    """A function's traces, by count and dtype of the frequencies. `jit` compares only the key."""

    def __init__(self, traces: dict[tuple[int, np.dtype], Traced] | None = None) -> None:
        self.traces = traces or {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Programs)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A trace cannot be pickled or copied.
        return _Programs, ()


class _Function(Pattern):
    """A user's pattern function, frozen by tracing it when the system was built."""

    arrays: PyTree
    code: KeyedStatic = eqx.field(static=True)
    _programs: _Programs = eqx.field(static=True, compare=False)

    def toward(self, direction: Float[Array, "3"], frequencies: Float[Array, " _"]) -> Field:
        live = partial(_checked_field, self.code.value)
        function = self._programs.traces.get((len(frequencies), jnp.result_type(float)), live)
        return jnp.asarray(function(self.arrays, *angles_of(direction), frequencies))


def as_pattern(pattern: object, n_subcarriers: int) -> Pattern:
    """Return a `Pattern` unchanged, and freeze a function of `(azimuth, zenith, frequencies)`."""
    if isinstance(pattern, _Function):
        pattern = eqx.combine(pattern.arrays, pattern.code.value)
    if isinstance(pattern, Pattern):
        return pattern
    if isinstance(pattern, type) or not callable(pattern):
        raise InputError(
            f"pattern = {pattern!r:.60} must be one like ttdjax.patterns.TR38901(), or a function "
            "of (azimuth, zenith, frequencies). Read a file with ttdjax.io.read_pattern."
        )
    arrays, rest = eqx.partition(pattern, eqx.is_array)

    def traced(count: int, dtype: type) -> Traced:
        with jax.enable_x64(dtype is np.float64):
            examples = arrays, 0.0, 0.0, jax.ShapeDtypeStruct((count,), dtype)
            takes = "azimuth, zenith, frequencies"
            return trace("The pattern", partial(_checked_field, rest), *examples, takes=takes)

    # Checkpoints record this key, which is the same for every band.
    key = object() if is_traced(named := traced(3, np.float64)) else named.fingerprint
    # A target that differs by subcarrier asks for one frequency at a time.
    kinds = itertools.product({1, n_subcarriers}, (np.float32, np.float64))
    traces = {(count, np.dtype(dtype)): traced(count, dtype) for count, dtype in kinds}
    return _Function(arrays, KeyedStatic(key, rest), _Programs(traces))


def _checked_field(
    rest: PyTree, arrays: PyTree, azimuth: Array, zenith: Array, band: Array
) -> Field:
    field = jnp.asarray(eqx.combine(arrays, rest)(azimuth, zenith, band))
    if field.shape not in ((), band.shape):
        raise InputError(
            f"The pattern returned shape {field.shape}. Return one field, or one a frequency."
        )
    return field.astype(complex if jnp.iscomplexobj(field) else float)


def unit_vector(azimuth: ArrayLike, zenith: ArrayLike) -> Float[Array, "... 3"]:
    """Return the unit vectors for these angles, with x, y and z along a new last axis."""
    azimuth, zenith = jnp.broadcast_arrays(jnp.asarray(azimuth, float), jnp.asarray(zenith, float))
    across = jnp.sin(zenith)
    return jnp.stack([across * jnp.cos(azimuth), across * jnp.sin(azimuth), jnp.cos(zenith)], -1)


def angles_of(direction: Float[Array, "3"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the azimuth and the zenith, with finite gradients at the poles."""
    x, y, z = direction
    across = safe.sqrt(x**2 + y**2)
    return jnp.arctan2(y, jnp.where(across > 0, x, 1)), jnp.arctan2(across, z)
