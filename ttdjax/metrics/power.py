"""The transmitter's power consumption and energy efficiency."""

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
    r"""Return the transmitter's power consumption in W.

    $$P = N_\mathrm{RF}\,(M P_\mathrm{TTD} + N_t P_\mathrm{PS} + P_\mathrm{RF})
    + N_t P_\mathrm{PA} + P_\mathrm{BB}$$

    $M$ is the number of adjustable delay devices in the wiring. A fixed delay line consumes no
    power, and neither does a device with zero range, as when `t_max` is 0. The defaults give the
    power model of Nguyen and Kim (section IV-D).

    Args:
        system: The hardware of one RF chain.
        n_chains: The number of RF chains.
        ttd_power: The power of each delay device, in W.
        shifter_power: The power of each phase shifter, in W.
        chain_power: The power of each RF chain, including its converters and mixer, in W.
        amplifier_power: The power of each antenna's amplifier, in W.
        baseband_power: The power of all baseband processing, in W.
        architecture: With `"fully_connected"`, all chains share the antennas. With
            `"sub_connected"`, each chain has its own antennas and amplifiers. `"digital"` has an RF
            chain for each antenna, and no phase shifters or TTDs.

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
    """Return the energy efficiency in bit/J: `rate * system.bandwidth / power`.

    `rate` is in bit/s/Hz. `power` is in W, as `power_draw` returns it.
    """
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
