"""Large tables that stay in NumPy, at full precision, and are sent to a device only once."""

import weakref
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Sharding

from ttdjax._runtime.jaxprs import is_traced

Table = TypeVar("Table")

# A smaller array is faster to send than to look up.
_LEAST_BYTES = 2**16
# The device copies of each live table: by the table's `id`, and then by dtype and sharding.
_COPIES: dict[int, dict[tuple, jax.Array]] = {}


def kept_on_device(table: Table) -> Table:
    """Return a read-only copy of a large NumPy array, and register the copy for `on_device`."""
    if not isinstance(table, np.ndarray) or table.nbytes < _LEAST_BYTES or id(table) in _COPIES:
        return table
    own = table.copy()
    own.flags.writeable = False
    _COPIES[id(own)] = {}
    weakref.finalize(own, _COPIES.pop, id(own))
    return own


def on_device(array: np.ndarray, sharding: Sharding | None = None) -> jax.Array | None:
    """Return a registered table's device copy at the current precision; `None` for other arrays.

    Without a `sharding`, the copy lies on the default device. Inside a trace or a mesh the result
    is then `None`, because JAX must place the array.
    """
    if (copies := _COPIES.get(id(array))) is None:
        return None
    if sharding is None and (
        is_traced(jax.device_put(0)) or not jax.sharding.get_abstract_mesh().empty
    ):
        return None
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if (key := (dtype, sharding or jax.device_put(0).sharding)) not in copies:
        values = array.astype(dtype)
        copies[key] = (
            jax.device_put(values)
            if sharding is None
            else jax.make_array_from_callback(values.shape, sharding, values.__getitem__)
        )
    return copies[key]
