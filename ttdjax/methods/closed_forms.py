"""The methods that are one formula each."""

import jax.numpy as jnp

from ttdjax.methods.method import Method
from ttdjax.model.network import network_of
from ttdjax.model.precoder import Precoder, matched
from ttdjax.model.system import System
from ttdjax.model.targets import TargetLike
from ttdjax.model.wavefront import anchor, is_mirrored, wavefront
from ttdjax.numerics import safe


class PhaseOnly(Method):
    """No delays; phases matched at the carrier. It shows the beam squint of equation (4)."""

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return matched(system, wavefront(system, target), jnp.zeros(system.n_ttd))


class ClosedForm(Method):
    r"""Theorem 1 of Nguyen and Kim: the least-squares fit to the ideal phases within `t_max`.

    $$t_m = \mathrm{clip}(\bar\tau_m,\, 0,\, t_\max), \qquad
    \phi_{mn} = 2\pi f_c (t_m - \tau_{mn})$$

    Ideal delays count from their smallest. On a linear array, `psi < 0` gets the design for
    `-psi` with negated phases and delays `t_max - t` (Remark 1).

    On other wirings than the paper's we extend it, and the other formulas likewise: the delays are
    the possible ones nearest to the formula's, by least squares and less any common delay.
    """

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front = wavefront(system, target)
        cycles, turns = anchor(system, front)
        delays = network_of(system).fit((front.subarray + cycles) / system.carrier)
        return matched(system, front, delays, -turns)


class Centered(Method):
    r"""Theorem 1 with the delays centred in their range, since gain ignores a common delay.

    $$t_m = \mathrm{clip}(\bar\tau_m - \bar\tau + t_\max / 2,\, 0,\, t_\max)$$
    """

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front = wavefront(system, target)
        network = network_of(system)
        ideal = (front.subarray - front.subarray.mean()) / system.carrier + network.reach / 2
        return matched(system, front, network.fit(ideal))


class DPP(Method):
    r"""The delay-phase precoding of Dai and Tan, as Remark 3 of the paper states it.

    $$t_m = \min\big((m + 1) N \psi / 2 f_c,\, t_\max\big), \qquad \phi_{mn} = -\pi n \psi$$

    The phases ignore the clipping. It is published for a uniform line in the far field only.
    Elsewhere each TTD takes its subarray's smallest ideal delay, plus `N / (N_t - 1)` of the whole
    span: our extension, which is the formula above on a line.
    """

    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front = wavefront(system, target)
        mirrored = is_mirrored(system, front)
        cycles, turns = anchor(system, front)
        sign = jnp.where(mirrored, -1.0, 1.0)
        first = sign * safe.smallest(sign * front.cycles)[:, 0]
        span = -safe.smallest(jnp.stack([front.cycles, -front.cycles]).reshape(2, -1)).sum()
        lead = sign * span * system.antennas_per_ttd / max(system.n_antennas - 1, 1)
        ideal = (first + cycles + lead) / system.carrier
        delays = network_of(system).fit(ideal)
        # Matched to the unclipped delays, as rounded, so that long ones keep their phase.
        phases = matched(system, front, ideal, -turns - lead).phases
        return Precoder(phases, delays)
