"""Antennas that stand close excite each other."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax.checks import Numbers, Values
from ttdjax.errors import InputError, require_choice
from ttdjax.model.hardware.measurements import (
    as_frequencies,
    as_table,
    sorted_along,
    warn_if_coarse,
)
from ttdjax.numerics.interpolation import across_band
from ttdjax.subclassing import replaced

_SIGNS = {"current": -1, "voltage": 1}


class Coupling(eqx.Module):
    r"""Incident waves $x$ excite the elements by $(I - S)\,x$, or by $(I + S)\,x$.

    The system's pattern is then that of one element, as if it were matched.

    Args:
        scattering: `[frequency, port, port]`, with a port for each antenna.
        frequencies: In Hz. Without them, `scattering` is one matrix for the whole band, or has one
            for each subcarrier.
        feed: `"current"` where currents radiate, as in dipoles, takes the minus. `"voltage"`, for
            slots and patches, takes the plus.
    """

    scattering: Values
    frequencies: Values | None
    feed: str = eqx.field(static=True)

    def __init__(
        self, scattering: Numbers, frequencies: Numbers | None = None, feed: str = "current"
    ) -> None:
        require_choice("feed", feed, _SIGNS)
        matrices, self.feed, grid = _as_matrices("scattering", scattering), feed, None
        if frequencies is not None:
            grid, matrices = sorted_along("frequencies", as_frequencies(frequencies), matrices, 0)
        self.scattering, self.frequencies = matrices, grid  # pyright: ignore[reportAttributeAccessIssue]
        if grid is not None:
            warn_if_coarse("coupling", matrices, 0, "frequencies")

    def sampled(self, frequencies: Float[Array, " subcarrier"]) -> "Coupling":
        """Return it with a matrix for each subcarrier, or one for all."""
        if self.frequencies is None:
            return self
        matrices = across_band(jnp.asarray(self.scattering, complex), self.frequencies, frequencies)
        return replaced(self, scattering=matrices, frequencies=None)

    def excitation(self, frequencies: Float[Array, " _"]) -> Complex[Array, "_ port port"] | Array:
        """Return the matrices that take the incident waves to what the elements radiate."""
        matrices = jnp.asarray(self.sampled(frequencies).scattering, complex)
        return jnp.eye(matrices.shape[-1], dtype=complex)[None] + _SIGNS[self.feed] * matrices


def as_coupling(coupling: Coupling | Numbers) -> Coupling:
    """Return a `Coupling` as it is. Anything else is the matrix of the excitation itself."""
    if isinstance(coupling, Coupling):
        return coupling
    matrices = _as_matrices("coupling", coupling)
    return Coupling(matrices - np.eye(matrices.shape[-1], dtype=complex)[None], feed="voltage")


def _as_matrices(name: str, values: Numbers) -> Values:
    matrices = as_table(name, values)
    if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"{name} has shape {matrices.shape}; it must be [frequency, port, port].")
    return matrices if matrices.ndim == 3 else matrices[None]
