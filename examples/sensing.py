"""Sensing and communication: how much rate does a radar beam cost, with and without TTDs?

One RF chain serves a user and lights a radar target at once. The rate is the band's mean of
log2(1 + snr g^2) toward the user, and the sensing gain is the band's mean of g^2 toward the target.
Each point of the Pareto front is the highest rate under a floor on the sensing gain. The baseline
has phase shifters alone, and gets the same search.
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

import ttdjax as tj

USER, RADAR, SNR = 0.8, 0.45, 100.0
system = tj.System(64, 8, t_max=300e-12, carrier=100e9, bandwidth=10e9, n_subcarriers=17)


def rate(system: tj.System, precoder: tj.Precoder, case: tj.WithData) -> Float[Array, ""]:
    return jnp.log2(1 + SNR * tj.array_gain(system, precoder, case.target) ** 2).mean()


def above_floor(system: tj.System, precoder: tj.Precoder, case: tj.WithData) -> Float[Array, ""]:
    return (tj.array_gain(system, precoder, RADAR) ** 2).mean() - case.data


# Each floor is the data of one target, so the whole front is one batch.
floors = np.linspace(0, 0.9, 10)
cases = tj.WithData(np.full(len(floors), USER), floors)
method = tj.Refine(rate, constraints=[above_floor])

hardware = {"8 TTDs": system, "Phase shifters alone": system.replace(t_max=0.0)}
found = {name: method.solve(own, cases) for name, own in hardware.items()}
# A floor that the hardware cannot reach gives a warning, and has no point on the front.
table = xr.DataArray(
    [np.where(x.feasible, x.value, np.nan) for x in found.values()],
    {"design": list(found), "Sensing gain": floors},
    name="Rate (bit/s/Hz)",
)
print(table.to_pandas().round(2).to_string())
tj.plot.save(tj.plot.curves(table), "sensing.png", overwrite=True)
