"""Checks of arguments. Types and shapes are always checked, and values unless they are traced."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.memory import require_memory
from ttdjax.errors import InputError

# What a user may give where an array of numbers is wanted.
Numbers = ArrayLike | Sequence[Any]
# Concrete fields stay in NumPy: they keep all their digits, touch no device, and are still traced
# by `jit`, so a new value causes no new compilation.
if TYPE_CHECKING:
    Scalar = Values = Array
else:
    Scalar = np.floating | Float[Array | np.ndarray, "..."]
    Values = np.inexact | Inexact[Array | np.ndarray, "..."]


def as_count(name: str, value: object, least: int = 1) -> int:
    """Return a whole number of at least `least` as an int. It may be written like 5e3."""
    if is_traced(value):
        raise InputError(f"{name} is a count, which cannot be traced. Loop over it in Python.")
    is_whole = isinstance(value, Real) and not isinstance(value, bool) and value % 1 == 0
    if not is_whole or (count := int(value)) < least:  # pyright: ignore[reportArgumentType]
        raise InputError(f"{name} = {value!r} must be a whole number of at least {least}.")
    return count


def count_field(
    name: str, default: int | None, least: int = 1, optional: bool = False, **options: bool
) -> Any:
    """Declare a module's static count, checked by `as_count`. If optional, it may be `None`."""

    def convert(value: object) -> int | None:
        may_lack = optional or default is None
        return None if value is None and may_lack else as_count(name, value, least)

    return eqx.field(static=True, default=default, converter=convert, **options)


def require_key(key: Any) -> None:
    """Refuse a seed in place of a key."""
    if not isinstance(key, jax.Array):
        raise InputError(f"key = {key!r:.40} is no JAX key. Use jax.random.key(seed).")


def require_size(what: str, count: int) -> None:
    """Refuse a count whose list on the host would exceed the memory limit. No trace shows that."""
    require_memory(40 * count, f"{what} = {count}")


def as_finite(name: str, value: object, dtype: type = float) -> Values:
    """Return finite numbers as an array; a concrete scalar becomes a NumPy scalar."""
    if is_traced(value):
        return jax.numpy.asarray(value).astype(dtype)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        kind = "numbers" if dtype is complex else "real numbers"
        raise InputError(f"{name} = {value!r:.80} must hold plain {kind}, in SI units.")
    require(name, array, np.isfinite, "is not finite. Remove or replace it")
    if isinstance(value, jax.Array) and array.dtype.kind == np.dtype(dtype).kind:
        return value
    return array.astype(dtype, copy=False)[()]  # pyright: ignore[reportReturnType]


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], problem: str) -> None:
    """Raise an `InputError` that names the first entry failing `holds`. Skip traced values."""
    if is_traced(value):
        return
    array = np.asarray(value)
    good = np.asarray(holds(array))
    if not good.all():
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        where = str(list(index)) if index and array.size > 1 else ""
        raise InputError(
            f"{name}{where} = {np.broadcast_to(array, good.shape)[index]:.9g} {problem}."
        )


def require_seconds(delays: Values) -> None:
    """Refuse delays so long that they cannot be in seconds."""
    too_long = "s is too long. Delays are in seconds: 320 ps is 320e-12"
    require("delays", delays, lambda t: abs(t) < 1e-3, too_long)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape that the named shapes broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"The batch shapes do not broadcast: {listed}. Make them equal, or add axes of size 1."
        ) from None


def require_scalar(value: Float[Array, "..."]) -> Float[Array, ""]:
    """Refuse the value of an objective that is not one number."""
    if value.shape:
        raise InputError(
            f"The objective returned {value.dtype} of shape {value.shape}, not a real scalar. "
            "Reduce it to one float, with .mean() for instance."
        )
    return value


def as_real(value: object) -> Float[Array, "..."]:
    """Refuse a result that holds anything but floats."""
    if not eqx.is_array_like(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        kind = getattr(value, "dtype", f"a {type(value).__name__}")
        raise InputError(
            f"The objective or constraint returned {kind}, not a real scalar. Return floats; for "
            "a constraint, the margin, such as `gain - 0.5` in place of `gain >= 0.5`."
        )
    return jnp.asarray(value).astype(float)


def as_tuple(items: object) -> tuple:
    """Return `None`, a single item, or a list of items as a tuple."""
    if items is None:
        return ()
    return tuple(items) if isinstance(items, list | tuple) else (items,)


def require_adam_settings(learning_rate: float, momentum: float) -> None:
    """Refuse a learning rate or a momentum outside the range in which Adam works."""
    if not (learning_rate > 0 and 0 <= momentum < 1):
        raise InputError(
            f"learning_rate = {learning_rate} must be above 0, and momentum = {momentum} from 0 "
            "to below 1."
        )
