"""Optima to many digits by SciPy's SLSQP on the literal formula, for a line of parallel TTDs."""

import numpy as np
from scipy.optimize import minimize


def gains(system, psi, x, toward=None):
    """Of `x`: the phases left at the carrier toward `psi`, and the delays in units of `1 / B`."""
    n, band = np.arange(system.n_antennas), float(system.bandwidth)
    offsets = (np.arange(system.n_subcarriers) - (system.n_subcarriers - 1) / 2)[:, None]
    offsets = offsets * band / system.n_subcarriers
    tau, aimed = (
        n * x / 2 / float(system.carrier) for x in (psi if toward is None else toward, psi)
    )
    delays = np.repeat(x[len(n) :], system.antennas_per_ttd) / band
    turns = float(system.carrier) * (tau - aimed) + offsets * (tau - delays)
    return abs(np.exp(1j * (x[: len(n)] + 2 * np.pi * turns)).mean(axis=1))


def start_of(system, precoder, psi):
    phases, delays = (np.asarray(x, float) for x in (precoder.phases, precoder.delays))
    turns = np.arange(system.n_antennas) * psi / 2
    turns = turns - float(system.carrier) * np.repeat(delays, system.antennas_per_ttd)
    left = np.angle(np.exp(1j * (phases.ravel() + 2 * np.pi * turns)))
    return np.concatenate([left, delays * float(system.bandwidth)])


def optimum(system, t_max, start, least_of, margins=lambda x: 1.0):
    """Maximise the least of some values, with all margins at least 0."""
    bounds = [(None, None)] * system.n_antennas + [
        (0, t_max * float(system.bandwidth))
    ] * system.n_ttd
    above = {"type": "ineq", "fun": lambda z: np.append(least_of(z[:-1]) - z[-1], margins(z[:-1]))}
    first = np.append(start, np.min(least_of(start)))
    options = {"ftol": 1e-15, "maxiter": 1000}
    found = minimize(
        lambda z: -z[-1],
        first,
        method="SLSQP",
        jac=lambda z: -np.eye(len(z))[-1],
        bounds=[*bounds, (None, None)],
        constraints=above,
        options=options,
    )
    return found.x[:-1]
