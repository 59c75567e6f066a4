"""The power draw and the energy efficiency."""

from jaxtyping import ArrayLike

from ttdjax.checks import Numbers, Values, as_count, as_finite, require
from ttdjax.errors import require_choice
from ttdjax.model.hardware.device import Device
from ttdjax.model.hardware.network import circuit_of, n_devices
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import broadcast

ARCHITECTURES = ("fully_connected", "sub_connected", "digital")


def power_draw(
    system: System,
    n_chains: int = 4,
    *,
    ttd_power: ArrayLike = 0.1,
    shifter_power: ArrayLike = 0.02,
    chain_power: ArrayLike = 0.0,
    amplifier_power: ArrayLike = 0.0,
    baseband_power: ArrayLike = 0.0,
    architecture: str = "fully_connected",
) -> Values:
    r"""Return the transmitter's power draw in W. The defaults give the paper's (section IV-D).

    $$P = N_\mathrm{RF}\,(M P_\mathrm{TTD} + N_t P_\mathrm{PS} + P_\mathrm{RF})
    + N_t P_\mathrm{PA} + P_\mathrm{BB}$$

    $M$ counts the wiring's delay devices that can be set. A device with no range, as where `t_max`
    is 0, draws nothing, and nor does a fixed line.

    Args:
        system: The hardware of one RF chain.
        n_chains: The number of RF chains.
        ttd_power: Of each delay device. This and the other powers are in W.
        shifter_power: Of each phase shifter.
        chain_power: Of each RF chain, with its converters and mixer.
        amplifier_power: Of each antenna's amplifier.
        baseband_power: Of the whole baseband.
        architecture: `"sub_connected"` gives each chain antennas of its own, and so amplifiers.
            `"digital"` has a chain for each antenna, and no phase shifters or TTDs.

    Examples:
        >>> import ttdjax as tj
        >>> print(f"{tj.power_draw(tj.System()):.2f}")
        26.88
        >>> print(f"{tj.power_draw(tj.System(), chain_power=0.25, architecture='digital'):.2f}")
        64.00
    """
    check_system(system)
    require_choice("architecture", architecture, ARCHITECTURES)
    n_chains, n_antennas = as_count("n_chains", n_chains), system.n_antennas
    ttds = _count_ttds(system) * _as_watts("ttd_power", ttd_power)
    shifters = (
        _is_switched(system.phase_shifter) * n_antennas * _as_watts("shifter_power", shifter_power)
    )
    chain = _as_watts("chain_power", chain_power, 100)
    chains = (
        n_antennas * chain if architecture == "digital" else n_chains * (ttds + shifters + chain)
    )
    n_amplifiers = n_antennas * (n_chains if architecture == "sub_connected" else 1)
    amplifiers = n_amplifiers * _as_watts("amplifier_power", amplifier_power)
    return chains + amplifiers + _as_watts("baseband_power", baseband_power, 1000)


def energy_efficiency(system: System, rate: Numbers, power: Numbers) -> Values:
    """Return bits per joule, for a `rate` in bit/s/Hz and a `power` in W, such as `power_draw`."""
    check_system(system)
    power = as_finite("power", power)
    require("power", power, lambda p: p > 0, "W must be positive")
    return as_finite("rate", rate) * system.bandwidth / power


def _count_ttds(system: System) -> Values:
    if not _is_switched(system.ttd):
        return as_finite("n_devices", 0)
    ranges = as_finite(
        "ranges", circuit_of(system).ranges(system.wiring, system.n_ttd, system.t_max)
    )
    return broadcast(ranges > 0, (n_devices(system),)).astype(float).sum()


def _is_switched(device: Device | None) -> bool:
    return device is None or device.delays is None or device.delays.shape[-1] > 1


def _as_watts(name: str, value: object, most: float = 10) -> Values:
    power = as_finite(name, value)
    require(
        name, power, lambda p: (p >= 0) & (p < most), f"W must be from 0 to {most}. 100 mW is 0.1"
    )
    return power
