"""Large tables stay in NumPy, at their full precision, and are sent to a device only once."""

import weakref
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Sharding

from ttdjax._runtime.jaxprs import is_traced

Table = TypeVar("Table")

# A smaller array is sent sooner than it is looked up.
_LEAST_BYTES = 2**16
# For each living table, by its identity: its copies, by their type and their place.
_COPIES: dict[int, dict[tuple, jax.Array]] = {}


def kept_on_device(table: Table) -> Table:
    """Return a read-only copy of a large NumPy array, which `on_device` then knows."""
    if not isinstance(table, np.ndarray) or table.nbytes < _LEAST_BYTES or id(table) in _COPIES:
        return table
    own = table.copy()
    own.flags.writeable = False
    _COPIES[id(own)] = {}
    weakref.finalize(own, _COPIES.pop, id(own))
    return own


def on_device(array: np.ndarray, sharding: Sharding | None = None) -> jax.Array | None:
    """Return such a table's copy at the present precision, or `None` for any other array.

    Without a `sharding` it lies on the default device. Inside a trace or a mesh, JAX must place it.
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
