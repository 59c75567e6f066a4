"""Mutual coupling between the antennas of an array."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tables import kept_on_device
from ttdjax.checks import Numbers, Values, require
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
# No S-parameter of a passive array exceeds 1 in magnitude. The margin allows for poor calibration.
_MOST_SCATTERED = 1.2
_FROM_DECIBELS = "If the values are in dB, give 10 ** (dB / 20) * exp(1j * phase)"


class Coupling(eqx.Module):
    r"""Mutual coupling between the antennas, given by the scattering matrix $S$ of the array.

    Incident waves $x$ excite the elements by $(I - S)\,x$ or by $(I + S)\,x$, depending on `feed`.
    The reference plane of the ports must be at the antenna terminals, with no feed line in between.

    Args:
        scattering: The complex S-parameters on a linear scale (not in dB), of shape
            `[frequency, port, port]`, with one port for each antenna.
        frequencies: The frequencies of the matrices, in Hz. With `None`, `scattering` must hold one
            matrix for the whole band, or one matrix for each subcarrier.
        feed: `"current"` gives $I - S$, for antennas whose currents radiate, such as dipoles.
            `"voltage"` gives $I + S$, for slots and patches.
        realized: Whether the system's pattern is the realised pattern of an isolated element, as
            HFSS and CST export it. Such a pattern includes the element's own mismatch, which is
            then [taken out of the coupling](real-hardware.md#a-pattern-with-coupling). If false,
            the pattern must be that of a matched element.
    """

    scattering: Values
    frequencies: Values | None
    feed: str = eqx.field(static=True)
    _mismatch_correction: Values | None

    def __init__(
        self,
        scattering: Numbers,
        frequencies: Numbers | None = None,
        feed: str = "current",
        *,
        realized: bool = False,
    ) -> None:
        require_choice("feed", feed, _SIGNS)
        matrices, self.feed, grid = _as_matrices("scattering", scattering), feed, None
        if not is_traced(matrices):
            too_large = f"is above 1, which no passive array can have. {_FROM_DECIBELS}"
            sizes = abs(np.asarray(matrices))
            require("The magnitude of scattering", sizes, lambda x: x <= _MOST_SCATTERED, too_large)
        if frequencies is not None:
            grid, matrices = sorted_along("frequencies", as_frequencies(frequencies), matrices, 0)
        self.scattering, self.frequencies = kept_on_device(matrices), grid  # pyright: ignore[reportAttributeAccessIssue]
        self._mismatch_correction = _mismatch_correction(matrices, feed) if realized else None
        if grid is not None:
            warn_if_coarse("coupling", matrices, 0, "frequencies")

    def sampled(self, frequencies: Float[Array, " subcarrier"]) -> "Coupling":
        """Return the coupling with a matrix for each subcarrier, or one matrix for all."""
        if self.frequencies is None:
            return self
        matrices, correction = (
            x if x is None else across_band(jnp.asarray(x, complex), self.frequencies, frequencies)
            for x in (self.scattering, self._mismatch_correction)
        )
        return replaced(
            self, scattering=matrices, frequencies=None, _mismatch_correction=correction
        )

    def excitation(self, frequencies: Float[Array, " _"]) -> Complex[Array, "_ port port"] | Array:
        """Return the matrices that map the incident waves to the excitations of the elements."""
        sampled = self.sampled(frequencies)
        matrices = jnp.asarray(sampled.scattering, complex)
        matrices = jnp.eye(matrices.shape[-1], dtype=complex)[None] + _SIGNS[self.feed] * matrices
        if sampled._mismatch_correction is None:
            return matrices
        return jnp.asarray(sampled._mismatch_correction, complex)[..., None] * matrices


def _mismatch_correction(scattering: Values, feed: str) -> Values:
    """Return `1 / (1 -+ reflection)` for each element in isolation.

    The diagonal of S is not that reflection, because it includes what the loaded neighbours scatter
    back. Open-circuited neighbours carry no current, so the impedance of an isolated element is on
    the diagonal of the impedance matrix Z, and `inv(I - S)` is `(Z / Z0 + I) / 2`. For a voltage
    feed, the same argument holds with short circuits and admittances.
    """
    xp = jnp if is_traced(scattering) else np
    identity = xp.eye(scattering.shape[-1], dtype=complex)[None]
    excitation = identity + _SIGNS[feed] * xp.asarray(scattering)
    if xp is np and (np.linalg.svd(excitation, compute_uv=False) < 1e-6).any():
        raise InputError(
            f"scattering has a port that takes no {feed}, so its mismatch cannot be taken out. "
            "Leave out the frequencies at which a port is an open or a short circuit."
        )
    return xp.linalg.inv(excitation).diagonal(axis1=1, axis2=2)  # pyright: ignore[reportReturnType]


def as_coupling(coupling: Coupling | Numbers) -> Coupling:
    """Return a `Coupling` unchanged, and treat anything else as the excitation matrix itself."""
    if isinstance(coupling, Coupling):
        return coupling
    matrices = _as_matrices("coupling", coupling)
    if not is_traced(matrices):
        given = np.asarray(matrices)
        least, most = np.real(given).min(), np.real(given).max()
        if not np.imag(given).any() and most <= 0 and least < -_MOST_SCATTERED:
            raise InputError(
                f"coupling holds no positive number, and goes down to {least:g}. "
                f"{_FROM_DECIBELS}; and give S-parameters as ttdjax.Coupling(scattering)."
            )
    # The difference is not an S-matrix, so the limit on the magnitude of S does not apply.
    difference = matrices - np.eye(matrices.shape[-1], dtype=complex)[None]
    return replaced(Coupling([[0.0]], feed="voltage"), scattering=kept_on_device(difference))


def _as_matrices(name: str, values: Numbers) -> Values:
    matrices = as_table(name, values)
    if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2] or not matrices.size:
        raise InputError(f"{name} has shape {matrices.shape}; it must be [frequency, port, port].")
    return matrices if matrices.ndim == 3 else matrices[None]
