"""A reflecting surface: how much delay range do its modules need?

The surface has 32 by 32 elements at half a wavelength, and a delay module behind each 8 by 8. To
ttdjax it is an array whose steering is the product of those toward the source and toward the
user. The baseline is the design of Su, Dai and Ng: each module takes the mean delay of its
elements, clipped to the range, and the phases are matched at the carrier.
"""

import numpy as np

import ttdjax as tj

square = tj.PlanarArray(rows=32, subarray_rows=8)
surface = tj.System(1024, 16, carrier=100e9, bandwidth=10e9, n_subcarriers=32, array=square)

# Six pairs of a source and a user, by their angles from the surface's normal and around it.
tilt = [[0.797, 0.546], [0.698, 0.520], [0.558, 1.046], [0.363, 0.902], [0.875, 0.941]]
around = [[1.504, 2.743], [4.615, 4.534], [5.009, 3.315], [5.198, 3.140], [3.300, 4.564]]
tilt, around = np.array([*tilt, [0.271, 0.871]]), np.array([*around, [6.404, 4.460]])
y, z = np.sin(tilt) * np.cos(around), np.sin(tilt) * np.sin(around)
ends = tj.Direction(np.arctan2(y, np.cos(tilt)), np.arccos(z))
cascade = tj.Steering(tj.steering(surface, ends).prod(axis=1))


def su_dai_ng(system: tj.System, target: tj.Steering) -> tj.Precoder:
    delays = tj.ideal_delays(system, target).mean(axis=1)
    middle = (delays.max() + delays.min()) / 2
    return tj.matched(system, target, (delays - middle + system.t_max / 2).clip(0, system.t_max))


results = tj.studies.sweep(
    surface,
    {"t_max": np.array([0, 20, 40, 80, 160, 480]) * 1e-12},
    {"Su, Dai and Ng": su_dai_ng, "Refine": tj.Refine()},
    targets=cascade,
)
table = results.mean_gain
print(table.to_pandas().round(3))
tj.plot.save(tj.plot.curves(table), "surface.png", overwrite=True)
