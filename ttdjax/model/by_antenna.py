"""Checks for arrays that hold a complex number for each antenna and subcarrier."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Complex

from ttdjax._runtime.memory import require_memory
from ttdjax.checks import Numbers, Values, as_finite
from ttdjax.errors import InputError
from ttdjax.model.system import System

_AXES = "[..., antenna, subcarrier]"


def as_by_antenna(name: str, values: Numbers) -> Values:
    """Return finite complex numbers with at least two axes, if they fit in memory."""
    shape = getattr(values, "shape", ())
    require_memory(16 * math.prod(shape), f"{name} of shape {shape}")
    values = as_finite("values", values, complex)
    if values.ndim < 2:
        raise InputError(
            f"{name} has values of shape {values.shape}. They must be {_AXES}; for the same "
            "values on every subcarrier, give values[:, None]."
        )
    return values


def require_system_size(name: str, system: System, shape: tuple[int, ...]) -> None:
    """Refuse a shape that does not match the system, and suggest a fix for swapped axes."""
    wanted = n_antennas, n_subcarriers = system.n_antennas, system.n_subcarriers
    if shape[-2:] in (wanted, (n_antennas, 1)):
        return
    mend = "Build the values for the same n_antennas and n_subcarriers."
    if shape[-2:] == wanted[::-1]:
        mend = "Swap the last two axes: values.swapaxes(-1, -2)."
    elif shape[-3:-1] == wanted[::-1]:
        mend = "For the paper's [subcarrier, antenna, chain], take values.swapaxes(-1, -3)."
    raise InputError(
        f"{name} has values of shape {shape}, but this system needs {_AXES} = "
        f"[..., {n_antennas}, {n_subcarriers}]. {mend}"
    )


def by_subarray(
    name: str, system: System, values: Values
) -> Complex[Array, "ttd element subcarrier"]:
    """Reshape one `[antenna, subcarrier]` array to a `Signal`, grouped by subarray."""
    require_system_size(name, system, values.shape)
    whole = jnp.broadcast_to(jnp.asarray(values, complex), (len(values), system.n_subcarriers))
    return whole.reshape(system.n_ttd, system.antennas_per_ttd, -1)
