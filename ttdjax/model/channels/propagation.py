"""The spreading loss and the molecular absorption."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import explaining
from ttdjax.checks import Numbers, Values, as_finite, require
from ttdjax.errors import InputError
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT
from ttdjax.model.system import System, band_offsets

# Attenuation in dB/km as a function of frequencies in Hz.
Absorption = Callable[[Any], Any]


class AbsorptionTable(eqx.Module):
    """A table of molecular absorption against frequency.

    Call the table with frequencies in Hz to get the linearly interpolated attenuation in dB/km.

    Args:
        frequencies: The table's frequencies in Hz, in any order. They must cover the band.
        db_per_km: The attenuation at each of these frequencies, in dB/km.
    """

    frequencies: Values
    db_per_km: Values

    def __init__(self, frequencies: Numbers, db_per_km: Numbers) -> None:
        frequencies = _as_list("frequencies", frequencies)
        db_per_km = _as_list("db_per_km", db_per_km)
        if frequencies.ndim != 1 or frequencies.shape != db_per_km.shape or not len(frequencies):
            raise InputError("frequencies and db_per_km must be two lists of the same length.")
        require(
            "frequencies", frequencies, lambda f: f >= 1e7, "Hz is below 10 MHz. Give them in Hz"
        )
        require("db_per_km", db_per_km, lambda a: a >= 0, "is negative. A loss counts as positive")
        order = frequencies.argsort()
        xp = jnp if is_traced(frequencies, db_per_km) else np
        self.frequencies, self.db_per_km = (xp.asarray(x)[order] for x in (frequencies, db_per_km))

    def __call__(self, frequencies: Numbers) -> Float[Array, "..."]:
        frequencies = as_finite("frequencies", frequencies)
        # The margin lets a table made for a band pass after the band is rounded to float32.
        low, high = self.frequencies[0] * (1 - 1e-6), self.frequencies[-1] * (1 + 1e-6)
        covered = (frequencies >= low) & (frequencies <= high)
        outside = "Hz is outside the absorption table. Extend the table over the whole band"
        if isinstance(self.frequencies, np.ndarray):
            require("frequency", frequencies, lambda f: (f >= low) & (f <= high), outside)
        between = jnp.interp(frequencies, self.frequencies, self.db_per_km)
        return jnp.where(covered, between, jnp.nan)


def _as_list(name: str, values: Numbers) -> Values:
    values = as_finite(name, values)
    return values if values.ndim else values[None]


def itu_absorption(
    frequencies: Numbers,
    *,
    pressure: float = 101_325.0,
    temperature: float = 288.15,
    vapor_density: float = 7.5e-3,
) -> AbsorptionTable:
    """Tabulate the line-by-line attenuation of ITU-R P.676. This needs the `itu` extra.

    Args:
        frequencies: The frequencies in Hz, from 1 GHz to 1 THz, such as `system.frequencies`.
        pressure: The pressure of dry air, in Pa.
        temperature: The temperature, in K.
        vapor_density: The density of water vapour, in kg/m^3.
    """
    grid = np.atleast_1d(np.asarray(as_finite("frequencies", frequencies), float))
    in_range = lambda f: (f >= 1e9) & (f <= 1e12)  # noqa: E731
    require("frequencies", grid, in_range, "Hz is outside ITU-R P.676, which covers 1 GHz to 1 THz")
    require(
        "pressure", pressure, lambda p: p >= 2000, "is too low. It is in Pa: 1013 hPa is 101300"
    )
    require(
        "temperature", temperature, lambda t: t >= 100, "is too low. It is in K: 15 C is 288.15"
    )
    plausible = lambda d: (d >= 0) & (d < 0.2)  # noqa: E731
    require("vapor_density", vapor_density, plausible, "must be in kg/m^3: 7.5 g/m^3 is 7.5e-3")
    try:
        from itur.models import itu676  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise InputError(
            "ITU absorption needs the itur package. Run 'pip install itur', or give a table."
        ) from None
    attenuation: Any = itu676.gamma_exact(
        grid / 1e9, pressure / 100, vapor_density * 1e3, temperature
    )
    return AbsorptionTable(grid, attenuation.value)


def spreading_amplitude(system: System, distance: Any) -> Any:
    """Return the free-space amplitude at the carrier, `c / (4 pi f_c d)`."""
    return SPEED_OF_LIGHT / (4 * np.pi * system.carrier * distance)


def path_spectrum(
    system: System, distance: Numbers, absorption: Absorption | None = None
) -> Float[Array, "*batch subcarrier"]:
    r"""Return a path's amplitude on each subcarrier, relative to free space at the carrier.

    $$s_k = \frac{f_c}{f_k}\, e^{-\mathcal{K}_\mathrm{abs}(f_k)\, d / 2}$$

    Args:
        system: The system whose subcarrier frequencies are used.
        distance: The length of the path in metres, of any batch shape.
        absorption: The molecular absorption: an `AbsorptionTable`, or a function that maps
            frequencies in Hz to dB/km. `None` means no absorption.
    """
    distance = as_finite("distance", distance)
    require("distance", distance, lambda d: d >= 0, "m is negative")
    shape = (*distance.shape, system.n_subcarriers)
    spreading = jnp.broadcast_to(1 / (1 + band_offsets(system)), shape)
    with explaining("The absorption", "frequencies"):
        db_per_km = as_finite(
            "absorption", 0 if absorption is None else absorption(system.frequencies)
        )
    return spreading * 10 ** (-jnp.broadcast_to(db_per_km, shape) * distance[..., None] / 20e3)
