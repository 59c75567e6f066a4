"""Attenuators: how much gain is left under a ceiling on the sidelobes across the whole band?

Each antenna has a phase shifter and an attenuator behind its TTD. The gain and the ceiling are
relative to a perfect beam with no attenuation. One baseline refines the phases and delays alone.
The other puts the best Chebyshev taper on the closed form. A design with attenuators is turned
down as a whole by whatever its highest sidelobe still exceeds.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from scipy.signal.windows import chebwin

import ttdjax as tj

PSI, GUARD, LEVELS_DB = 0.6, 0.13, np.array([-18.0, -21, -24, -27, -30, -33])
system = tj.System(32, 8, t_max=100e-12, carrier=100e9, bandwidth=10e9, n_subcarriers=9)
outside = np.r_[np.linspace(-1, PSI - GUARD, 180), np.linspace(PSI + GUARD, 1, 36)]
closed_form, ceilings = tj.design(system, PSI, tj.Centered()), 10 ** (LEVELS_DB / 20)
Settings = tuple[Float[Array, " antenna"], Float[Array, "ttd element"], Float[Array, " ttd"]]


def weights(x: Settings) -> tj.Weights:
    amplitudes, offsets, delays = x
    precoder = tj.matched(system, PSI, delays, offsets)
    return tj.Weights(amplitudes[:, None] * tj.weights(system, precoder))


def gain_under(ceiling: Float[Array, ""], design: tj.Weights) -> Float[Array, ""]:
    highest = -tj.objectives.Sidelobes(0.0, GUARD)(system, design, PSI)
    return tj.objectives.mean_gain(system, design, PSI) * (ceiling / highest).clip(max=1)


def tapered(level_db: float) -> Settings:
    with warnings.catch_warnings(action="ignore"):  # SciPy advises against it for spectra.
        return chebwin(32, level_db), np.zeros((8, 4)), closed_form.delays


def optimised(ceiling: Float[Array, ""]) -> Float[Array, ""]:
    found = tj.maximize(
        lambda x: tj.array_gain(system, weights(x), PSI).mean(),
        [tapered(20), tapered(30)],
        limits=((0.0, None, 0.0), (1.0, None, system.t_max)),
        constraints=lambda x: ceiling - tj.beam_pattern(system, weights(x), outside),
        steps=600,
        screening_steps=None,
    )
    return gain_under(ceiling, weights(found.parameters))


def phases_alone(ceiling: Float[Array, ""]) -> Float[Array, ""]:
    found = tj.Refine(constraints=[tj.objectives.Sidelobes(ceiling, GUARD)]).solve(system, PSI)
    return jnp.where(found.feasible, found.value, np.nan)


tapers = tj.Weights([weights(tapered(level)).values for level in np.arange(14, 45, 0.5)])
gains = {
    "Optimised attenuators": jax.vmap(optimised)(ceilings),
    "Chebyshev taper": gain_under(ceilings[:, None], tapers).max(axis=1),
    "Phases and delays alone": jax.vmap(phases_alone)(ceilings),
}
axes = {"design": list(gains), "Ceiling (dB)": LEVELS_DB}
table = xr.DataArray(list(gains.values()), axes, name="Mean gain")
print(table.to_pandas().round(3))
tj.plot.save(tj.plot.curves(table), "attenuators.png", overwrite=True)
