"""These functions give the power draw and the energy efficiency."""

from jaxtyping import ArrayLike

from ttdjax.checks import Numbers, Values, as_count, as_finite, require
from ttdjax.model.hardware.device import Device
from ttdjax.model.hardware.network import n_devices
from ttdjax.model.system import System, check_system


def power_draw(
    system: System,
    n_chains: int = 4,
    *,
    ttd_power: ArrayLike = 0.1,
    shifter_power: ArrayLike = 0.02,
) -> Values:
    """Return the analog precoder's draw in W, `N_RF (M P_TTD + N_t P_PS)` (section IV-D).

    `M` counts the delay devices of the wiring. One fixed line in their place draws nothing.

    Examples:
        >>> import ttdjax as tj
        >>> print(f"{tj.power_draw(tj.System()):.2f}")
        26.88
    """
    check_system(system)
    ttds = _is_switched(system.ttd) * n_devices(system) * _as_watts("ttd_power", ttd_power)
    shifters = (
        _is_switched(system.phase_shifter)
        * system.n_antennas
        * _as_watts("shifter_power", shifter_power)
    )
    return as_count("n_chains", n_chains) * (ttds + shifters)


def energy_efficiency(system: System, rate: Numbers, power: Numbers) -> Values:
    """Return bits per joule, for a `rate` in bit/s/Hz and a `power` in W, such as `power_draw`."""
    check_system(system)
    power = as_finite("power", power)
    require("power", power, lambda p: p > 0, "W must be positive")
    return as_finite("rate", rate) * system.bandwidth / power


def _is_switched(device: Device | None) -> bool:
    return device is None or device.delays is None or device.delays.shape[-1] > 1


def _as_watts(name: str, value: object) -> Values:
    power = as_finite(name, value)
    require(name, power, lambda p: (p >= 0) & (p < 10), "W must be from 0 to 10. 100 mW is 0.1")
    return power
