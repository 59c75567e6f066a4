"""Antennas that stand close excite each other."""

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
# No entry of a passive array's matrix exceeds 1. The rest allows for a poor calibration.
_MOST_SCATTERED = 1.2
_FROM_DECIBELS = "If the values are in dB, give 10 ** (dB / 20) * exp(1j * phase)"


class Coupling(eqx.Module):
    r"""Incident waves $x$ excite the elements by $(I - S)\,x$, or by $(I + S)\,x$.

    The reference plane of the ports must be at the antennas' terminals, with no feed line between.

    Args:
        scattering: `[frequency, port, port]`, linear and complex, with a port for each antenna.
        frequencies: In Hz. Without them, `scattering` is one matrix for the whole band, or has one
            for each subcarrier.
        feed: `"current"` where currents radiate, as in dipoles, takes the minus. `"voltage"`, for
            slots and patches, takes the plus.
        realized: Whether the system's pattern is the realised one of an isolated element, as HFSS
            and CST export it. Such a pattern holds the element's own mismatch, which is then
            [taken out of the coupling](real-hardware.md#a-pattern-with-coupling). Otherwise the
            pattern must be that of a matched element.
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
        """Return it with a matrix for each subcarrier, or one for all."""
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
        """Return the matrices that take the incident waves to what the elements radiate."""
        sampled = self.sampled(frequencies)
        matrices = jnp.asarray(sampled.scattering, complex)
        matrices = jnp.eye(matrices.shape[-1], dtype=complex)[None] + _SIGNS[self.feed] * matrices
        if sampled._mismatch_correction is None:
            return matrices
        return jnp.asarray(sampled._mismatch_correction, complex)[..., None] * matrices


def _mismatch_correction(scattering: Values, feed: str) -> Values:
    """Return `1 / (1 -+ reflection)` of each element as if it stood alone.

    The diagonal of S would not do, since it holds what the loaded neighbours scatter back. Open
    neighbours carry no current, so an element alone has the diagonal of the impedance matrix, and
    `inv(I - S)` is `(Z / Z0 + I) / 2`. For voltages, the same holds of shorts and admittances.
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
    """Return a `Coupling` as it is. Anything else is the matrix of the excitation itself."""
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
    # The difference is no S-matrix, so the limit on those does not apply.
    difference = matrices - np.eye(matrices.shape[-1], dtype=complex)[None]
    return replaced(Coupling([[0.0]], feed="voltage"), scattering=kept_on_device(difference))


def _as_matrices(name: str, values: Numbers) -> Values:
    matrices = as_table(name, values)
    if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2] or not matrices.size:
        raise InputError(f"{name} has shape {matrices.shape}; it must be [frequency, port, port].")
    return matrices if matrices.ndim == 3 else matrices[None]
