"""TTDs at both ends of a link, beside the baseline of Parvini et al."""

from typing import Any

import jax
import numpy as np

import ttdjax as tj

SNR, COUNT = 0.1, 20
# Their digital stage shares the power unevenly, so ours may too.
FILLING: dict[str, Any] = {"allocation": "water_filling"}
# The longer range is all that DPP asks for.
SYSTEMS = [tj.System(64, 8, t_max, n_subcarriers=33) for t_max in (107e-12, 40e-12)]


def parvini(system: tj.System, channels: tj.Channel) -> float:
    """DPP at both ends, and the singular vectors of what lies between, scaled to the power."""
    precoder, combiner = tj.design_both_ends(system, system, channels, tj.DPP())
    assert combiner is not None
    f = np.asarray(tj.analog_matrix(system, precoder), complex)
    c = np.asarray(tj.combiner_matrix(system, combiner, channels), complex)
    h = np.asarray(tj.channel_matrix(system, channels, receiver=system), complex)
    left, _, right = np.linalg.svd(c.conj().mT @ h @ f)
    f, c = f @ right.conj().mT, c @ left
    f /= np.linalg.norm(f, axis=(-2, -1), keepdims=True)
    inner = np.linalg.pinv(c) @ h @ f @ f.conj().mT @ h.conj().mT @ c
    return float(np.linalg.slogdet(np.eye(c.shape[-1]) + SNR * inner)[1].mean() / np.log(2))


def main() -> None:
    refine = tj.Refine(tj.objectives.Rate(SNR, **FILLING))
    for draw in (tj.random_channel, tj.clustered_channel):
        for system in SYSTEMS:
            channels = draw(jax.random.key(0), system, COUNT, n_receive=64)
            cases = {
                "phase shifters alone": (tj.PhaseOnly(), system),
                "DPP": (tj.DPP(), system),
                "Centered": (tj.Centered(), system),
                "Refine at the transmitter": (refine, (system, tj.Centered())),
                "Refine": (refine, system),
            }
            rates = {"Parvini et al.": parvini(system, channels)}
            for name, (method, receiver) in cases.items():
                precoder, combiner = tj.design_both_ends(system, receiver, channels, method)
                link = (system, precoder, channels, SNR)
                rates[name] = float(
                    tj.achievable_rate(*link, receiver=(system, combiner), **FILLING).mean()
                )
            rates["fully digital"] = float(tj.digital_rate(system, channels, SNR, **FILLING).mean())
            listed = ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items())
            print(f"{draw.__name__}, {system.t_max * 1e12:.0f} ps: {listed}", flush=True)


if __name__ == "__main__":
    main()
