"""Secrecy: how deep is a wideband null toward an eavesdropper, also between the subcarriers?

The beam has the highest mean gain toward the user that keeps the eavesdropper's gain under a
ceiling. A null that is asked for on a few subcarriers alone need not hold between them, where the
signal has power too. Settings do not depend on the number of subcarriers, so a finer system shows
what lies between. The baselines are the beam without a null, and phase shifters alone.
"""

import numpy as np
import xarray as xr

import ttdjax as tj

USER, EAVESDROPPER, CEILING_DB, SNR = 0.75, 0.62, -45, 1e4
system = tj.System(128, 16, t_max=500e-12, carrier=100e9, bandwidth=10e9, n_subcarriers=5)
# With 5, 45 and 135 subcarriers, each grid contains the coarser ones.
denser, fine = system.replace(n_subcarriers=45), system.replace(n_subcarriers=135)
nulling = tj.Refine(constraints=[tj.objectives.Null(EAVESDROPPER, 10 ** (CEILING_DB / 20))])

designs = {
    "TTDs, no null": tj.design(system, USER, tj.Refine()),
    "TTDs, null on 5": tj.design(system, USER, nulling),
    "No TTDs, null on 5": tj.design(system.replace(t_max=0.0), USER, nulling),
    "No TTDs, null on 45": tj.design(denser.replace(t_max=0.0), USER, nulling),
}

between = slice(13, -13)  # From the lowest of the 5 subcarriers to the highest.
user, leak = (
    np.array([tj.array_gain(fine, x, psi)[between] for x in designs.values()])
    for psi in (USER, EAVESDROPPER)
)
secret_bits = np.log2((1 + SNR * user**2) / (1 + SNR * leak**2)).clip(0)
columns = {
    "user's gain": user.mean(axis=1),
    "leak on the 5 (dB)": 20 * np.log10(leak[:, ::27].max(axis=1)),
    "leak between (dB)": 20 * np.log10(leak.max(axis=1)),
    "secrecy rate": secret_bits.mean(axis=1),
}
table = xr.DataArray(list(columns.values()), {"score": list(columns), "design": list(designs)})
print(table.to_pandas().T.astype(float).round(2).to_string())

axes = {"design": list(designs), "Frequency (GHz)": np.asarray(fine.frequencies)[between] / 1e9}
curves = xr.DataArray(20 * np.log10(leak).clip(-3.5), axes, name="Eavesdropper's gain (dB)")
tj.plot.save(tj.plot.curves(curves), "secrecy.png", overwrite=True)
