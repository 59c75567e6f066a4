"""A dynamic metasurface: can tunable resonances do the work of TTDs?

A waveguide feeds a line of elements. Each has the Lorentzian response
j w f / (r^2 - f^2 + j w f), with a width w and a resonance r that can be set. Its phase and its
magnitude therefore change together, and with the frequency. The baselines have the same antennas,
with phase shifters alone and with four TTDs. All radiate the same power on each subcarrier.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

import ttdjax as tj

N, INDEX, WIDTH, SNR = 64, 1.5, 0.1, 1.0  # The width and the resonances are shares of the carrier.
system = tj.System(N, 4, t_max=300e-12, carrier=100e9, bandwidth=10e9, n_subcarriers=17)
band = np.asarray(system.frequencies)[None] / system.carrier
# Four guides feed 16 elements each, which lie half a wavelength apart.
guide = np.exp(-1j * np.pi * INDEX * (np.arange(N)[:, None] % 16) * band)
rate, MIDDLE = tj.objectives.Rate(SNR), system.n_subcarriers // 2


def weights(resonances: Float[Array, " antenna"]) -> Complex[Array, "antenna subcarrier"]:
    detuning = (resonances[:, None] ** 2 - band**2) / (WIDTH * band)
    return guide / (1 - 1j * detuning)


class Metasurface(tj.Method):
    whole_link = True

    def __call__(self, system: tj.System, channel: tj.Channel) -> tj.Weights:
        # A start gives each element the response nearest to the phase that it needs at the carrier.
        needed = -jnp.angle(tj.steering(system, channel)[0, :, MIDDLE] * guide[:, MIDDLE])
        halves = [(needed + turn) / 2 for turn in np.arange(6) * np.pi / 3]
        starts = [jnp.sqrt(1 + WIDTH * jnp.tan(x).clip(-5, 5)) for x in halves]
        found = tj.maximize(
            lambda x: rate(system, tj.Weights(weights(x)[None]), channel),
            starts,
            limits=(0.7, 1.3),
            units=WIDTH,
        )
        return tj.Weights(weights(found.parameters)[None])


def line_of_sight(key: Array, system: tj.System, aod_deg: float = 0.0) -> tj.Channel:
    """Draw a user within 5 degrees of an angle."""
    aod = jnp.deg2rad(aod_deg + jax.random.uniform(key, (1,), minval=-5, maxval=5))
    return tj.Channel(jnp.sin(aod), [0.0], [1.0], n_receive=1)


methods = {"Metasurface": Metasurface(), "4 TTDs": tj.Refine(rate)}
study = {"sampler": line_of_sight, "metrics": {"Rate": tj.studies.Metric(rate, units="bit/s/Hz")}}
results = tj.studies.sweep(
    system, {"t_max": [0.0, 300e-12], "aod_deg": np.arange(-60, 61, 20.0)}, methods, 8, **study
)
table = results.Rate.isel(t_max=1, drop=True).reindex(design=[*methods, "Phase shifters alone"])
table.loc[:, "Phase shifters alone"] = results.Rate.sel(t_max=0, design="4 TTDs").values
print(table.to_pandas().round(2))
figure = tj.plot.curves(table, labels={"aod_deg": "Angle of departure (deg)"})
tj.plot.save(figure, "metasurface.png", overwrite=True)
