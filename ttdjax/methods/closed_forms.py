"""These methods are one formula each."""

import jax.numpy as jnp

from ttdjax._runtime.tracing import pure
from ttdjax.methods.method import Method
from ttdjax.model.hardware.code_lookup import turns_to_make_up
from ttdjax.model.hardware.network import network_of
from ttdjax.model.precoder import Precoder, matched
from ttdjax.model.system import System, without_codes
from ttdjax.model.targets.base import TargetLike
from ttdjax.model.targets.wavefront import anchor, is_mirrored, wavefront
from ttdjax.numerics import safe
from ttdjax.numerics.turns import wrap


class PhaseOnly(Method):
    """Match the phases at the carrier, with no delays. This shows the squint of equation (4)."""

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return matched(system, target, delays=0.0)


class ClosedForm(Method):
    r"""Fit the ideal phases by least squares within `t_max`: Theorem 1 of Nguyen and Kim.

    $$t_m = \mathrm{clip}(\bar\tau_m,\, 0,\, t_\max), \qquad
    \phi_{mn} = 2\pi f_c (t_m - \tau_{mn})$$

    Ideal delays count from their smallest. On a linear array, `psi < 0` gets the design for
    `-psi` with negated phases and delays `t_max - t` (Remark 1).

    On other wirings than the paper's we extend it, and the other formulas likewise: the delays are
    the possible ones nearest to the formula's, by least squares and less any common delay.
    """

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front = wavefront(system, target)
        cycles, turns = anchor(system, front)
        delays = network_of(system).fit((front.subarray + cycles) / system.carrier)
        return matched(system, target, delays, offsets=-2 * jnp.pi * turns)


class Centered(Method):
    r"""Centre the delays of Theorem 1 in their range, since the gain ignores a common delay.

    $$t_m = \mathrm{clip}(\bar\tau_m - \bar\tau + t_\max / 2,\, 0,\, t_\max)$$
    """

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front = wavefront(system, target)
        network = network_of(system)
        ideal = (front.subarray - front.subarray.mean()) / system.carrier + network.reach / 2
        return matched(system, target, network.fit(ideal))


class DPP(Method):
    r"""The delay-phase precoding of Dai and Tan, as Remark 3 of the paper states it.

    $$t_m = \min\big((m + 1) N \psi / 2 f_c,\, t_\max\big), \qquad \phi_{mn} = -\pi n \psi$$

    The phases ignore the clipping. It is published for a uniform line in the far field only.
    Elsewhere each TTD takes its subarray's smallest ideal delay, plus `N / (N_t - 1)` of the whole
    span: our extension, which is the formula above on a line.
    """

    @pure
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
        offsets = -2 * jnp.pi * wrap(turns + lead)
        phases = matched(without_codes(system), target, ideal, offsets).phases
        return Precoder(phases - 2 * jnp.pi * turns_to_make_up(system, delays), delays)
