"""A target that is given by its steering, such as a reflecting surface or a measured channel."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ttdjax.checks import Numbers, Values, as_finite, common_shape, require_seconds
from ttdjax.errors import InputError
from ttdjax.model.by_antenna import as_by_antenna, by_subarray, require_system_size
from ttdjax.model.system import System, band_offsets
from ttdjax.model.targets.base import AnyTarget, Target, Toward, broadcast
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import safe
from ttdjax.numerics.turns import phasor, wrap

# If the fitted delays of neighbouring antennas differ by one symbol, to within this fraction of a
# symbol, the difference is treated as aliasing.
_ALIASED = 0.25


class Steering(Target):
    r"""A target that is given by a complex number $s_{nk}$ for each antenna and subcarrier.

    With the weights $w_{nk}$, the array response on subcarrier $k$ is

    $$A_k = \frac{1}{N_t} \sum_n s_{nk}\, w_{nk}$$

    The values are used unchanged: the system's positions, pattern and coupling do not apply. The
    closed forms use `delays` as the ideal delays, and match the phases of the values at the
    carrier.

    Args:
        values: The steering, of shape `[..., antenna, subcarrier]`, as `steering` returns it. An
            antenna that needs the delay `tau` has the value `exp(+2j pi f tau)`. A last axis of
            length 1 gives the same values on all subcarriers.
        delays: The ideal delays in seconds, of shape `[..., antenna]`. `None` estimates them from
            the values. The estimate is valid if the delays of neighbouring antennas differ by less
            than a quarter of an OFDM symbol, `K / (4 B)`.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(n_antennas=64, n_ttd=8)
        >>> cascade = tj.Steering(tj.steering(system, 0.5) * tj.steering(system, 0.3))
        >>> print(f"{tj.array_gain(system, tj.design(system, cascade), 0.8).mean():.3f}")
        0.986
    """

    varies_over_band: ClassVar[bool] = True
    has_direction: ClassVar[bool] = False

    values: Values
    delays: Values | None

    def __init__(self, values: Numbers, delays: Numbers | None = None) -> None:
        self.values, self.delays = as_by_antenna("Steering", values), None
        if delays is None:
            return
        require_seconds(delays := as_finite("delays", delays))
        if delays.shape[-1:] != self.values.shape[-2:-1]:
            raise InputError(
                f"delays has shape {delays.shape}, and values {self.values.shape}. They must be "
                "[..., antenna] and [..., antenna, subcarrier]."
            )
        shape = common_shape(values=self.values.shape[:-1], delays=delays.shape)
        self.values = broadcast(self.values, shape + self.values.shape[-1:])
        self.delays = broadcast(delays, shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-2]

    def check(self, system: System) -> None:
        require_system_size("Steering", system, self.values.shape)

    def steering(self, system: System, toward: Toward) -> Complex[Array, "ttd element subcarrier"]:
        return by_subarray("Steering", system, self.values)

    def wavefront(self, system: System) -> Wavefront:
        values = jax.lax.collapse(by_subarray("Steering", system, self.values), 0, 2)
        values = safe.scale(values, safe.divide(1, jax.lax.stop_gradient(abs(values).max())))
        # Taking phases relative to the strongest antenna removes any phase common to all antennas.
        reference = jnp.argmax(safe.power(values).sum(axis=1))
        ratios = values * values[reference].conj()[None]
        if self.delays is None:
            cycles = _fitted_cycles(system, ratios)
        else:
            delays = jnp.asarray(self.delays, float)
            cycles = (delays - delays[reference]) * system.carrier
        # With an even number of subcarriers, none lies at the carrier.
        at_carrier = jnp.sum(ratios * phasor(-jnp.outer(cycles, band_offsets(system))), axis=1)
        turns = safe.angle_in_turns(at_carrier)
        cycles, turns = ((x - x[0]).reshape(system.n_ttd, -1) for x in (cycles, turns))
        subarray = cycles.mean(axis=1)
        return Wavefront(subarray, cycles - subarray[:, None], wrap(turns))

    def direction(self, system: System) -> Float[Array, "3"]:
        raise _no_direction()

    def turned(self, angle: Float[Array, ""]) -> AnyTarget:
        raise _no_direction()


def _no_direction() -> InputError:
    return InputError(
        "A Steering has no direction, which Codebook, Sidelobes and RobustGain need. Use another "
        "method, or score the steerings of the other directions yourself, as Null does."
    )


def _fitted_cycles(
    system: System, ratios: Complex[Array, "antenna subcarrier"]
) -> Float[Array, " antenna"]:
    """Estimate each antenna's delay in carrier cycles from its phase step between subcarriers."""
    symbols = safe.angle_in_turns(jnp.sum(ratios[:, 1:] * ratios[:, :-1].conj(), axis=1))
    jumps = jnp.diff(symbols, prepend=symbols[:1])
    symbols -= jnp.cumsum(jnp.where(abs(wrap(jumps)) < _ALIASED, jnp.round(jumps), 0))
    return symbols * (system.n_subcarriers * system.carrier / system.bandwidth)
