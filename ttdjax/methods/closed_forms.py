"""The closed-form design methods."""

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
    """Phases matched at the carrier, with no delays. It shows the beam squint of equation (4)."""

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        return matched(system, target, delays=0.0)


class ClosedForm(Method):
    r"""The least-squares fit to the ideal phases within `t_max`: Theorem 1 of Nguyen and Kim.

    $$t_m = \mathrm{clip}(\bar\tau_m,\, 0,\, t_\max), \qquad
    \phi_{mn} = 2\pi f_c (t_m - \tau_{mn})$$

    The ideal delays $\tau_{mn}$ are measured from the smallest one, and $\bar\tau_m$ is their mean
    over subarray $m$. On a linear array, `psi < 0` gets the design for `-psi` with negated phases
    and delays `t_max - t` (Remark 1).

    The paper assumes parallel TTDs. We extend this and the other closed forms to other wirings:
    they take the realisable delays nearest to the formula's, in the least-squares sense and
    ignoring any delay common to all antennas.
    """

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front = wavefront(system, target)
        cycles, turns = anchor(system, front)
        delays = network_of(system).fit((front.subarray + cycles) / system.carrier)
        return matched(system, target, delays, offsets=-2 * jnp.pi * turns)


class Centered(Method):
    r"""The delays of Theorem 1, centred in their range. A common delay does not change the gain.

    $$t_m = \mathrm{clip}(\bar\tau_m - \bar\tau + t_\max / 2,\, 0,\, t_\max)$$
    """

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front = wavefront(system, target)
        network = network_of(system)
        ideal = (front.subarray - front.subarray.mean()) / system.carrier + network.reach / 2
        return matched(system, target, network.fit(ideal))


class DPP(Method):
    r"""The delay-phase precoding of Dai and Tan, as stated in Remark 3 of Nguyen and Kim.

    $$t_m = \min\big((m + 1) N \psi / 2 f_c,\, t_\max\big), \qquad \phi_{mn} = -\pi n \psi$$

    The phases ignore the clipping of the delays. DPP is published only for a uniform linear array
    in the far field. In our extension to other cases, each TTD takes its subarray's smallest ideal
    delay plus `N / (N_t - 1)` times the span of all ideal delays. On a linear array this equals the
    formula above.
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
        # Match the unclipped delays as floating point stores them, so long ones keep their phase.
        offsets = -2 * jnp.pi * wrap(turns + lead)
        phases = matched(without_codes(system), target, ideal, offsets).phases
        return Precoder(phases - 2 * jnp.pi * turns_to_make_up(system, delays), delays)
