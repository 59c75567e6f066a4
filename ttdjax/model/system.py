"""The description of the hardware and the band."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import Numbers, Scalar, as_count, as_finite, require, require_size
from ttdjax.errors import InputError, require_choice, warn
from ttdjax.model.antennas.arrays import AntennaArray, Layout, LinearArray
from ttdjax.model.antennas.coupling import Coupling, as_coupling
from ttdjax.model.antennas.pattern_table import Table
from ttdjax.model.antennas.patterns import Pattern, PatternFunction, as_pattern
from ttdjax.model.hardware.circuit import Circuit, read_circuit
from ttdjax.model.hardware.compatibility import check_parts, span_of
from ttdjax.model.hardware.device import Device
from ttdjax.model.hardware.losses import Losses
from ttdjax.model.hardware.wiring import Parallel, Wiring
from ttdjax.numerics import band
from ttdjax.printing import shown
from ttdjax.subclassing import replaced

_USUAL_RANGE = 320e-12
_LONGEST_DELAY = 1e-5
_MOST_PHASE_BITS = 20
_KINDS = {"t_max": "time", "delay_step": "time", "carrier": "frequency", "bandwidth": "frequency"}


class System(eqx.Module):
    """The antenna array, TTDs and phase shifters of one RF chain, and the OFDM band.

    A TTD is a true-time delay. The defaults are those of the paper by Nguyen and Kim. The counts
    are static under `jit`, while `t_max`, `carrier`, `bandwidth` and `delay_step` are pytree
    leaves, so that `vmap` and `grad` work over them.

    Args:
        n_antennas: The number of transmit antennas. Each antenna has a phase shifter.
        n_ttd: The number of subarrays, each with its own delay. It must divide `n_antennas`.
        t_max: The longest delay of a TTD, in seconds.
        carrier: The centre frequency, in Hz.
        bandwidth: The width of the OFDM band, in Hz.
        n_subcarriers: The number of subcarriers, which may be odd or even.
        phase_bits: The resolution of the phase shifters, in bits. `None` means continuous phases.
        delay_step: The resolution of the TTDs, in seconds. `None` means continuous delays.
        array: The array geometry. `None` means a `LinearArray` with half-wavelength spacing.
        wiring: How the TTDs are connected to the subarrays. `None` means `wiring.Parallel()`.
        losses: The `Losses` of the TTDs. `None` means lossless TTDs.
        pattern: The antenna pattern: one of `ttdjax.patterns`, or a function
            `(azimuth, zenith, frequencies) -> field` of one direction in the array's frame. `None`
            means isotropic antennas.
        coupling: The mutual coupling: a `Coupling`, or the matrix that maps the incident waves to
            the excitations of the elements. `None` means no coupling.
        phase_shifter: A `Device` that describes real phase shifters. `None` means ideal ones.
        ttd: A `Device` that describes real TTDs. `t_max` is then set to the range of the device's
            delays. `None` means ideal TTDs.

    Examples:
        >>> import ttdjax as tj
        >>> tj.System(n_antennas=512).antennas_per_ttd
        32
    """

    n_antennas: int = eqx.field(static=True)
    n_ttd: int = eqx.field(static=True)
    t_max: Scalar
    carrier: Scalar
    bandwidth: Scalar
    n_subcarriers: int = eqx.field(static=True)
    phase_bits: int | None = eqx.field(static=True)
    delay_step: Scalar | None
    array: AntennaArray
    wiring: Wiring
    losses: Losses | None
    pattern: Pattern | None
    coupling: Coupling | None
    phase_shifter: Device | None
    ttd: Device | None
    _circuit: Circuit = eqx.field(static=True, init=False, compare=False)

    def __init__(
        self,
        n_antennas: int = 256,
        n_ttd: int = 16,
        t_max: ArrayLike = _USUAL_RANGE,
        carrier: ArrayLike = 300e9,
        bandwidth: ArrayLike = 30e9,
        n_subcarriers: int = 129,
        phase_bits: int | None = None,
        delay_step: ArrayLike | None = None,
        array: AntennaArray | None = None,
        wiring: Wiring | None = None,
        losses: Losses | None = None,
        pattern: Pattern | PatternFunction | None = None,
        coupling: Coupling | Numbers | None = None,
        phase_shifter: Device | None = None,
        ttd: Device | None = None,
    ) -> None:
        self.n_antennas = as_count("n_antennas", n_antennas)
        self.n_ttd = as_count("n_ttd", n_ttd)
        self.t_max = as_finite("t_max", t_max)
        self.carrier = as_finite("carrier", carrier)
        self.bandwidth = as_finite("bandwidth", bandwidth)
        self.n_subcarriers = as_count("n_subcarriers", n_subcarriers)
        self.phase_bits = None if phase_bits is None else as_count("phase_bits", phase_bits)
        self.delay_step = None if delay_step is None else as_finite("delay_step", delay_step)
        if not isinstance(array, AntennaArray | None):
            raise InputError(
                f"array = {array!r} must be a LinearArray, PlanarArray or CustomArray."
            )
        self.array = LinearArray() if array is None else array
        self.wiring = Parallel() if wiring is None else wiring
        if not isinstance(losses, Losses | None):
            raise InputError(f"losses = {losses!r} must be like ttdjax.Losses(device_db=0.6).")
        self.losses = losses
        self.pattern = None if pattern is None else as_pattern(pattern, self.n_subcarriers)
        self.coupling = None if coupling is None else as_coupling(coupling)
        self.phase_shifter, self.ttd = phase_shifter, ttd
        self._check_values()
        self._circuit = read_circuit(self.wiring, self.n_ttd, self.t_max)
        check_parts(self, self._circuit.passes is None)
        if isinstance(self.pattern, Table) and self.pattern.origin != "element":
            positions = layout_of(self).positions.reshape(-1, 3)
            self.pattern = self.pattern.referred_to_elements(positions, self.carrier)
        if ttd is not None:
            given, self.t_max = self.t_max, span_of(self, ttd)
            if t_max is not _USUAL_RANGE:
                _warn_if_unused(given, self.t_max)

    def _check_values(self) -> None:
        if self.n_antennas % self.n_ttd:
            nearest = sorted(divisors(self.n_antennas), key=lambda m: abs(m - self.n_ttd))[:2]
            raise InputError(
                f"n_ttd = {self.n_ttd} does not divide n_antennas = {self.n_antennas}. "
                f"Try n_ttd = {' or '.join(map(str, sorted(nearest)))}."
            )
        if self.phase_bits is not None and self.phase_bits > _MOST_PHASE_BITS:
            raise InputError(
                f"phase_bits = {self.phase_bits} is above {_MOST_PHASE_BITS}. It counts bits, not "
                "levels; leave it out for continuous phases."
            )
        self.array.check(self.n_antennas, self.n_ttd)
        _check_band(self.carrier, self.bandwidth)
        too_long = "s is too long for a TTD. Delays are in seconds: 320 ps is 320e-12"
        require("t_max", self.t_max, lambda t: t >= 0, "s is negative. Use 0 for no delay range")
        require("t_max", self.t_max, lambda t: t < _LONGEST_DELAY, too_long)
        if self.delay_step is not None:
            too_fine = "s must be at least 1e-16. Leave it out for continuous delays"
            require("delay_step", self.delay_step, lambda t: t >= 1e-16, too_fine)
            require("delay_step", self.delay_step, lambda t: t < _LONGEST_DELAY, too_long)

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in _FIELDS}
        parts = [
            f"{name}={shown(x, _KINDS.get(name))}" for name, x in values.items() if x is not None
        ]
        return f"System({', '.join(parts)})"

    @property
    def antennas_per_ttd(self) -> int:
        """The number of antennas behind one TTD, which the paper calls N."""
        return self.n_antennas // self.n_ttd

    @property
    def frequencies(self) -> Float[Array, " subcarrier"]:
        """The frequencies of the subcarriers, in Hz."""
        return self.carrier + jnp.asarray(band.subcarriers(self.n_subcarriers)) * self.bandwidth

    def replace(self, **changes: object) -> "System":
        """Return a copy with the given fields changed, checked like a new `System`."""
        for name in changes:
            require_choice("System field", name, (field.name for field in _FIELDS))
        if changes.get("ttd", self.ttd) is not None:
            if "t_max" in changes:
                raise InputError(
                    "The ttd's own delays set t_max. Change those, or set ttd=None too."
                )
            changes["t_max"] = _USUAL_RANGE
        return dataclasses.replace(self, **changes)


_FIELDS = [field for field in dataclasses.fields(System) if field.init]


def _warn_if_unused(t_max: Scalar, span: Scalar) -> None:
    if not is_traced(t_max, span) and not np.allclose(t_max, span, rtol=0.01, atol=0):
        warn(
            f"t_max = {shown(t_max, 'time')} is not used: the ttd's own delays set the range, and "
            f"they span {shown(span, 'time')}. Leave out t_max, or give a ttd with fewer codes."
        )


def _check_band(carrier: Scalar, bandwidth: Scalar) -> None:
    in_hertz = "Frequencies are in Hz: 30 GHz is 30e9"
    require("carrier", carrier, lambda f: f >= 1e7, f"Hz is below 10 MHz. {in_hertz}")
    require("carrier", carrier, lambda f: f <= 1e15, f"Hz is above 1000 THz. {in_hertz}")
    require("bandwidth", bandwidth, lambda f: f >= 1e3, f"Hz is below 1 kHz. {in_hertz}")
    if not is_traced(carrier):
        reaches_zero = "Hz makes the band reach 0 Hz. Keep it below twice the carrier"
        require("bandwidth", bandwidth, lambda f: f < 2 * np.asarray(carrier), reaches_zero)


def divisors(number: int) -> list[int]:
    """Return all divisors of `number`, in ascending order."""
    small = [d for d in range(1, int(number**0.5) + 1) if number % d == 0]
    return sorted({*small, *(number // d for d in small)})


def check_system(system: object) -> None:
    """Raise `InputError` unless `system` is a single `System` within the size limits."""
    if not isinstance(system, System):
        raise InputError(f"system = {system!r:.60} is not a System. It is the first argument.")
    for name in ("t_max", "carrier", "bandwidth", "delay_step"):
        if np.ndim(getattr(system, name)):
            raise InputError(
                f"{name} must be one number. Use jax.vmap or studies.sweep for several."
            )
    if any(map(np.ndim, jax.tree.leaves(system.losses))):
        raise InputError("Each loss must be one number. Use jax.vmap or studies.sweep for several.")
    require_size("n_antennas", system.n_antennas)
    require_size("n_subcarriers", system.n_subcarriers)


def layout_of(system: System) -> Layout:
    """Return the positions of the system's antennas."""
    return system.array.layout(system.n_antennas, system.n_ttd, system.carrier)


def band_offsets(
    system: System, grid: Float[np.ndarray, " _"] | None = None
) -> Float[Array, " frequency"]:
    """Return `(f - f_c) / f_c` at the subcarriers, or on another grid across the band."""
    grid = band.subcarriers(system.n_subcarriers) if grid is None else grid
    return jnp.asarray(grid, float) * (system.bandwidth / system.carrier)


def whole_array(system: System, n_parts: int) -> System:
    """Return a system with the geometry of the arrays of `n_parts` RF chains together."""
    if n_parts == 1:
        return system
    if not isinstance(system.array, LinearArray):
        raise InputError(
            f"A sub-connected array must be a LinearArray, not a {type(system.array).__name__}."
        )
    sizes = {"n_antennas": n_parts * system.n_antennas, "n_ttd": n_parts * system.n_ttd}
    if system.coupling is not None or getattr(system.pattern, "n_antennas", None):
        raise InputError("A sub-connected array cannot have coupling or embedded patterns.")
    return system.replace(**sizes, wiring=None, losses=None, phase_shifter=None, ttd=None)


def without_grids(system: System, delay_step: Scalar | None = None) -> System:
    """Return the system with ideal devices, continuous phases and the given `delay_step`."""
    return replaced(system, phase_bits=None, delay_step=delay_step, phase_shifter=None, ttd=None)


def ideal_devices(system: System) -> System:
    """Return the system with lossless ideal devices, as the published methods assume."""
    return replaced(system, losses=None, phase_shifter=None, ttd=None)


def without_codes(system: System) -> System:
    """Return the system with each measured `Device` replaced by an ideal one of equal range."""
    return replaced(system, phase_shifter=None, ttd=None)


def has_codes(system: System) -> bool:
    """Tell whether the phase shifters or the TTDs are a `Device`."""
    return system.phase_shifter is not None or system.ttd is not None


def is_quantized(system: System) -> bool:
    """Tell whether phases or delays are restricted to a grid or to the codes of a `Device`."""
    return system.phase_bits is not None or system.delay_step is not None or has_codes(system)


def on_band(system: System) -> System:
    """Interpolate the system's tables on its band once, instead of in each block of a batch."""
    if system.coupling is not None:
        system = replaced(system, coupling=system.coupling.sampled(system.frequencies))
    devices = {name: x for name in ("phase_shifter", "ttd") if (x := getattr(system, name))}
    sampled = {name: x.sampled(system.carrier, band_offsets(system)) for name, x in devices.items()}
    return replaced(system, **sampled) if sampled else system
