"""Movable antennas: does it pay to choose the positions together with the phases and delays?

Sixteen antennas slide on a track of 20 wavelengths, at least half a wavelength apart. They serve a
user, and should spare three neighbours. The score is the band's mean of log2(1 + SLNR), the ratio
of the signal to the leakage plus noise. The baselines are fixed arrays with the same search over
phases and delays: one at half a wavelength, and one spread evenly over the track.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

import ttdjax as tj

N, TRACK, USER, SNR = 16, 20.0, 0.6, 100.0
system = tj.System(N, 4, t_max=150e-12, carrier=100e9, bandwidth=10e9, n_subcarriers=9)
along_y = np.array([0, 299_792_458 / system.carrier, 0])
compact, spread = np.arange(N) / 2, np.linspace(0, TRACK, N)
Settings = dict[str, Float[Array, "..."]]


def rate(x: Settings, neighbours: Float[Array, "3"]) -> Float[Array, ""]:
    moved = system.replace(array=tj.CustomArray(x["places"][:, None] * along_y[None]))
    precoder = tj.matched(moved, USER, x["delays"], x["offsets"])
    signal, leaks = (tj.array_gain(moved, precoder, psi) ** 2 for psi in (USER, neighbours))
    return jnp.log2(1 + signal / (leaks.sum(axis=0) + 1 / SNR)).mean()


def start(places: np.ndarray) -> Settings:
    moved = system.replace(array=tj.CustomArray(places[:, None] * along_y[None]))
    delays = tj.design(moved, USER, tj.Centered()).delays
    return {"places": places, "delays": delays, "offsets": np.zeros((4, 4))}


def best(starts: list[Settings], low: Array, high: Array, neighbours: Array) -> Array:
    lowest = {"places": low, "delays": 0.0, "offsets": None}
    highest = {"places": high, "delays": system.t_max, "offsets": None}
    return tj.maximize(
        lambda x: rate(x, neighbours),
        starts,
        limits=(lowest, highest),
        constraints=lambda x: jnp.diff(x["places"]) - 0.499,
        units={"places": 1.0, "delays": 1 / system.bandwidth, "offsets": 1.0},
        screening_steps=None,
    ).value


# One neighbour lies at a given distance from the user, in psi, and two lie anywhere.
gaps = np.array([0.02, 0.04, 0.06, 0.09, 0.12])
neighbours = np.random.default_rng(0).uniform(-1, 1, (len(gaps), 12, 3))
neighbours[..., 0] = USER - gaps[:, None]
starts = [start(np.linspace(0, length, N)) for length in np.linspace(compact[-1], TRACK, 6)]

# A fixed array is one whose lowest and highest places agree.
arrays = {"Movable": (np.zeros(N), np.full(N, TRACK))}
arrays |= {"Fixed, compact": (compact, compact), "Fixed, spread": (spread, spread)}
search = jax.jit(jax.vmap(partial(best, starts), (None, None, 0)))
rates = [search(*ends, neighbours.reshape(-1, 3)) for ends in arrays.values()]
axes = {"design": list(arrays), "Distance of the nearest neighbour in psi": gaps}
table = xr.DataArray(
    np.reshape(rates, (3, len(gaps), -1)).mean(axis=2), axes, name="Rate (bit/s/Hz)"
)
print(table.to_pandas().round(2))
tj.plot.save(tj.plot.curves(table), "movable.png", overwrite=True)
