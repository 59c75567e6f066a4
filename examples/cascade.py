"""A base station and a surface on a multipath cascade: does it pay to design them together?

Four paths lead from the base station to the surface, and four from there to the user. With either
end fixed, the whole cascade is a steering for the other end, so the two are refined in turn. The
baseline refines each end alone, toward the strongest path of each hop.
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Complex

import ttdjax as tj

N_CHANNELS, N_PATHS, ROUNDS = 20, 4, 3
station = tj.System(32, 4, t_max=100e-12, carrier=100e9, bandwidth=10e9, n_subcarriers=16)
surface = station.replace(n_antennas=64, n_ttd=8)
rng = np.random.default_rng(0)


def angles() -> np.ndarray:
    return np.sin(rng.uniform(-1.0, 1.0, (N_CHANNELS, N_PATHS)))


def path_gains() -> np.ndarray:
    """Draw Rayleigh paths, strongest first and within 0.5 ns: [channel, path, subcarrier]."""
    sizes = -np.sort(-rng.rayleigh((2 * N_PATHS) ** -0.5, (N_CHANNELS, N_PATHS)))
    cycles = rng.uniform(0, 0.5e-9, (N_CHANNELS, N_PATHS, 1)) * np.asarray(station.frequencies)
    return sizes[..., None] * np.exp(-2j * np.pi * cycles)


leaving, arriving, onward = (tj.steering(x, angles()) for x in (station, surface, surface))
first_hop = jnp.einsum("cpk,cpsk,cpbk->csbk", path_gains(), arriving, leaving)
second_hop = jnp.einsum("cpk,cpsk->csk", path_gains(), onward)
cascade: Complex[Array, "channel surface station subcarrier"] = first_hop * second_hop[:, :, None]


def for_station(reflected: tj.Precoder) -> tj.Steering:
    return tj.Steering((cascade * tj.weights(surface, reflected)[:, :, None]).mean(axis=1))


def for_surface(sent: tj.Precoder) -> tj.Steering:
    return tj.Steering((cascade * tj.weights(station, sent)[:, None]).mean(axis=2))


sent = tj.design(station, tj.Steering(leaving[:, 0]), tj.Refine())
reflected = tj.design(surface, tj.Steering(arriving[:, 0] * onward[:, 0]), tj.Refine())
gains = {"Each alone": tj.objectives.mean_gain(station, sent, for_station(reflected))}
for _ in range(ROUNDS):
    reflected = tj.design(surface, for_surface(sent), tj.Refine(init=reflected))
    sent = tj.design(station, for_station(reflected), tj.Refine(init=sent))
gains["Together"] = tj.objectives.mean_gain(station, sent, for_station(reflected))

order = np.argsort(gains["Each alone"])
axes = {"design": list(gains), "Channel": np.arange(1, N_CHANNELS + 1)}
table = xr.DataArray([x[order] for x in gains.values()], axes, name="Mean gain of the cascade")
print(table.mean("Channel").to_pandas().round(3))
tj.plot.save(tj.plot.curves(table), "cascade.png", overwrite=True)
