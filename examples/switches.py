"""Switches: does it pay to choose which RF chain feeds each antenna?

Each antenna has one phase shifter, and a switch that connects it to one of four RF chains. The
switches are relaxed to a softmax, hardened by a rising penalty, and then rounded. The baseline is
the fixed sub-connected array, in which neighbours share a chain. Both then refine their phases
for the rate. A fully connected array, with four times the phase shifters, shows what is left.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

import ttdjax as tj

N, CHAINS, SNR_DB = 32, 4, np.arange(-10.0, 11, 5)
system = tj.System(N, 1, t_max=0.0, carrier=100e9, bandwidth=5e9, n_subcarriers=8)
channels = tj.random_channel(jax.random.key(0), system, 16, max_delay=1e-9)
rate, rng = tj.objectives.Rate(1.0), np.random.default_rng(0)
fixed = np.repeat(np.eye(CHAINS), N // CHAINS, axis=1)
climb = partial(tj.maximize, steps=200, screening_steps=None, learning_rate=0.3)
ByChain = Float[Array, "chain antenna"]


def weights(amplitudes: ByChain, phases: ByChain) -> tj.Weights:
    return tj.Weights((amplitudes * jnp.exp(1j * phases))[..., None])


class Relaxed:
    """The rate of hard switches. `maximize` climbs `smooth` in its place."""

    def __init__(self, channel: tj.Channel) -> None:
        self.channel = channel

    def __call__(self, x: tuple[ByChain, ByChain]) -> Float[Array, ""]:
        return rate(system, weights(jax.nn.one_hot(x[0].argmax(0), CHAINS).T, x[1]), self.channel)

    def smooth(self, x: tuple[ByChain, ByChain], progress: Float[Array, ""]) -> Float[Array, ""]:
        # Each antenna's power is shared among the chains. A rising penalty drives it to one chain.
        powers = jax.nn.softmax(x[0], axis=0)
        spread = 1 - (powers**2).sum(axis=0).mean()
        relaxed = weights(jnp.sqrt(powers + 1e-9), x[1])
        return rate(system, relaxed, self.channel) - 15 * progress * spread


def rates(channel: tj.Channel) -> Float[Array, "3 snr"]:
    aimed = tj.design(system, channel, tj.PhaseOnly()).phases[:, 0]
    others = [jnp.roll(aimed, n, axis=0) for n in range(1, CHAINS)]
    starts = [(rng.normal(0, 0.3, (CHAINS, N)) + lean * fixed, aimed) for lean in (0, 0, 0, 1, 3)]
    logits, phases = climb(Relaxed(channel), starts).parameters

    def refined(on: ByChain, first: ByChain) -> Float[Array, " snr"]:
        best = climb(lambda x: rate(system, weights(on, x), channel), [first, *others]).parameters
        return tj.achievable_rate(system, weights(on, best), channel, 10 ** (SNR_DB / 10))

    connections = [jax.nn.one_hot(logits.argmax(0), CHAINS).T, fixed, jnp.ones((CHAINS, N))]
    return jax.vmap(refined)(jnp.stack(connections), jnp.stack([phases, aimed, aimed]))


axes = {"design": ["Switches", "Fixed subarrays", "Fully connected"], "SNR (dB)": SNR_DB}
table = xr.DataArray(jax.jit(jax.vmap(rates))(channels).mean(0), axes, name="Rate (bit/s/Hz)")
print(table.to_pandas().round(2))
tj.plot.save(tj.plot.curves(table), "switches.png", overwrite=True)
