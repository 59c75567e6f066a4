"""Flags that describe the system and its random errors."""

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

import ttdjax as tj
from ttdjax.cli.output import Whole, tell
from ttdjax.cli.own_code import OwnCode
from ttdjax.cli.parts import PART_SETTINGS, part_fields
from ttdjax.cli.wirings import SETTINGS, device_fields
from ttdjax.errors import InputError, require_choice
from ttdjax.units import ERROR_KINDS, format_quantity, parse_count, parse_list, parse_quantity

# Text that may start with a minus sign, such as -30deg.
Signed = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
Precision = Literal["single", "double"]
BAND_FLAGS = ("carrier", "bandwidth", "n_subcarriers")
_COUNTS = ("n_antennas", "n_ttd", "phase_bits", "n_groups", "rows", "subarray_rows")


@Parameter(name="*", group=Group("System", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class SystemFlags:
    n_antennas: Whole | None = None
    """Number of transmit antennas (default 256)."""
    n_ttd: Whole | None = None
    """Number of TTDs for each RF chain (default 16)."""
    t_max: Signed = None
    """The longest delay of a TTD (default 320ps)."""
    carrier: Signed = None
    """Centre frequency (default 300GHz, or that of --paths)."""
    bandwidth: Signed = None
    """Bandwidth of the OFDM signal (default 30GHz)."""
    n_subcarriers: Whole | None = None
    """Number of subcarriers (default 129)."""
    phase_bits: Whole | None = None
    """Resolution of the phase shifters, in bits (default continuous)."""
    delay_step: Signed = None
    """Resolution of the TTDs, such as 2ps (default continuous)."""
    wiring: str | None = None
    """How the TTDs are wired: parallel (default), serial, serial_reverse, serial_both_ways, hybrid,
    two_layer or FILE.py:CLASS."""
    n_groups: Whole | None = None
    """Number of groups in the two_layer wiring (default 4)."""
    group_t_max: Signed = None
    """Delay range of each group's coarse device in two_layer (default 120ps)."""
    device_db: Signed = None
    """Loss in dB of each delay device that a signal passes (default 0)."""
    db_per_ns: Signed = None
    """Loss in dB for each nanosecond of delay (default 0)."""
    equalize: bool | None = None
    """Let the splitters even out the devices' fixed loss."""
    phase_shifter: str | None = None
    """A real phase shifter: a table, a folder of Touchstone files, or none for no phase
    shifters."""
    phase_shifter_columns: str | None = None
    """Meaning of the columns in the --phase-shifter table, such as "word=code,3=phase_deg"."""
    ttd: str | None = None
    """A real TTD: a table, a folder of Touchstone files, or switched lines, such as
    lines:0ps,40ps,90ps."""
    ttd_columns: str | None = None
    """Meaning of the columns in the --ttd table, written as for --phase-shifter-columns."""
    pattern: str | None = None
    """Antenna pattern: tr38901, cosine:EXPONENT, a file, one file for each antenna (separated by
    commas), or FILE.py:FUNCTION."""
    pattern_columns: str | None = None
    """Meaning of the columns in the --pattern table, such as "pan=azimuth_deg,2=gain_dbi"."""
    pattern_power: Signed = None
    """Incident power, for a pattern file in volts (default 1W; an HFSS terminal design's is
    10mW)."""
    polarization: str | None = None
    """Polarisation to read from a pattern file: theta, phi, x, y, rhcp, lhcp or total (default the
    strongest)."""
    boresight: str | None = None
    """Axis of the pattern file that points forward: x, y, z, or z_row_y for z with the y axis kept
    (default the axis along which it radiates)."""
    origin: str | None = None
    """Phase reference, when each antenna has its own pattern file: element, first or center."""
    coupling: str | None = None
    """Mutual coupling: a Touchstone file with one port for each antenna."""
    feed: str | None = None
    """With --coupling, the quantity that radiates: current (default; dipoles) or voltage (slots,
    patches)."""
    realized: bool | None = None
    """The pattern is a realised one, as from HFSS or CST: count its mismatch only once."""
    spacing: float | None = None
    """Antenna spacing, in wavelengths (default 0.5)."""
    rows: Whole | None = None
    """Make the array planar, with this many rows."""
    subarray_rows: Whole | None = None
    """Number of rows that share one TTD in a planar array (default 1)."""
    positions: str | None = None
    """A table with the columns x_m, y_m, z_m that gives each antenna's position."""
    position_unit: str | None = None
    """Unit of --positions (m, mm and so on), for a table whose header has none."""
    orientation: Signed = None
    """Yaw, pitch and roll of the array, such as 30deg,10deg,0deg (default that of a traced
    array)."""

    def changed(self, system: "tj.System", settings: Sequence[str]) -> "tj.System":
        """Build a method's own system: the `system` of these flags, changed by NAME=VALUE."""
        given = dict(system_setting("--methods", text) for text in settings)
        return dataclasses.replace(self, **given).build(float(system.carrier))

    def build(self, carrier: float | None = None) -> "tj.System":
        """Build the system. A given `carrier` overrides both the flag and the default."""
        kinds = {
            "t_max": "time",
            "delay_step": "time",
            "carrier": "frequency",
            "bandwidth": "frequency",
            "group_t_max": "time",
            "device_db": "level",
            "db_per_ns": "number",
        }
        fields = _given(self, "n_antennas", "n_ttd", "n_subcarriers", "phase_bits")
        fields |= _given(self, "wiring", "n_groups", "equalize", "pattern_power", *PART_SETTINGS)
        fields |= {
            name: parse_quantity(name, text, kinds[name])
            for name, text in _given(self, *kinds).items()
        }
        devices = {name: fields.pop(name) for name in SETTINGS if name in fields}
        parts = part_fields(fields, code := OwnCode())
        fields |= device_fields(devices, code) | parts
        if carrier is not None:
            fields["carrier"] = carrier
        _question_defaults(fields, "The file's" if self.carrier is None else "The")
        geometry = _given(self, "spacing", "rows", "subarray_rows")
        if self.orientation is not None:
            geometry["orientation"] = parse_list("orientation", self.orientation, "angle")
        if self.positions is None:
            if self.position_unit is not None:
                raise InputError("--position-unit needs --positions.")
            return tj.System(**fields, array=uniform_array(geometry))
        if geometry.keys() - {"orientation"}:
            raise InputError("--positions places every antenna. Leave out --spacing and the rows.")
        from ttdjax.io.tables.small import is_element_list

        # HFSS lists its elements in the frame of their patterns.
        frame = getattr(fields.get("pattern"), "boresight", None)
        frame = frame if is_element_list(self.positions) else None
        positions = tj.io.read_positions(self.positions, unit=self.position_unit, boresight=frame)
        fields.setdefault("n_antennas", len(positions))
        return tj.System(**fields, array=tj.CustomArray(positions, **geometry))


@Parameter(name="*", group=Group("Random errors", sort_key=1.5))
@dataclass(frozen=True, kw_only=True)
class ErrorFlags:
    phase_std: Signed = None
    """Standard deviation of each phase shifter's error, such as 5deg."""
    delay_std: Signed = None
    """Standard deviation of each delay device's error, such as 0.25ps."""
    angle_std: Signed = None
    """Standard deviation of the error in the angles that the methods see, such as 1deg. Scores use
    the true angles."""

    def build(self) -> dict[str, Any]:
        """Return the arguments of a study."""
        given = _given(self, *ERROR_KINDS).items()
        found: dict[str, Any] = {x: parse_quantity(x, text, ERROR_KINDS[x]) for x, text in given}
        if self.angle_std is not None:
            found["estimate"] = tj.studies.AngleError(found.pop("angle_std"))
        return found

    def summary(self) -> list[str]:
        """Return a line for the heading, if there are errors."""
        given = [f"{name} {text}" for name, text in _given(self, *ERROR_KINDS).items()]
        return [f"Random errors: {', '.join(given)}"] if given else []


DEFAULT_SYSTEM, NO_ERRORS = SystemFlags(), ErrorFlags()


def system_setting(where: str, text: str) -> tuple[str, Any]:
    """Read NAME=VALUE, for any System flag but the band's, as a field of `SystemFlags`."""
    name, has_value, value = text.partition("=")
    name = name.strip().lstrip("-").lower().replace("-", "_")
    if name in BAND_FLAGS:
        raise InputError(
            f"{where} {text}: all systems share the band. Give --{name.replace('_', '-')} alone."
        )
    require_choice(
        f"{where} name",
        name,
        (x.name for x in dataclasses.fields(SystemFlags) if x.name not in BAND_FLAGS),
    )
    if name in ("equalize", "realized"):
        require_choice(f"{where} {name}", value := value.lower() or "true", ("true", "false"))
        return name, value == "true"
    if not has_value:
        raise InputError(f"{where} {text!r} must be like n-antennas=64.")
    if name == "spacing":
        return name, parse_quantity(name, value, "number")
    return name, parse_count(name, value) if name in _COUNTS else value


def _question_defaults(fields: dict[str, Any], whose: str) -> None:
    """Note or refuse a default bandwidth or delay range, meant for 300 GHz, at a low carrier."""
    usual = tj.System()
    carrier, band, t_max = fields.get("carrier", 0), float(usual.bandwidth), float(usual.t_max)
    if carrier < 1e7 or not (unset := {"bandwidth", "t_max"} - fields.keys()):
        return
    aperture = fields.get("n_antennas", usual.n_antennas) / (2 * carrier)
    doubts = []
    if "bandwidth" in unset and band > carrier / 3:
        doubts.append(
            f"the default bandwidth of {format_quantity(band, 'frequency')} is too wide: give "
            f"--bandwidth, such as {_flag(carrier / 10, 'frequency')}"
        )
    if (
        "t_max" in unset
        and "ttd" not in fields
        and t_max < aperture / 5
        and carrier < float(usual.carrier) / 3
    ):
        doubts.append(
            f"the default range of {format_quantity(t_max, 'time')} is far too short: "
            f"give --t-max, such as {_flag(aperture, 'time')}"
        )
    named = f"{whose} carrier is {format_quantity(carrier, 'frequency')}"
    message = f"{named}. There {'; and '.join(doubts)}."
    if "bandwidth" in unset and band >= 2 * carrier:
        raise InputError(message)
    if doubts:
        tell(f"Note: {message}")


def _flag(value: float, kind: str) -> str:
    return format_quantity(value, kind, digits=2).replace(" ", "")


def uniform_array(geometry: dict[str, Any]) -> "tj.LinearArray | tj.PlanarArray":
    """Return a planar array if `geometry` has rows, and otherwise a linear array."""
    if "rows" in geometry:
        return tj.PlanarArray(**geometry)
    if "subarray_rows" in geometry:
        raise InputError("subarray_rows belongs to a planar array. Give rows too.")
    return tj.LinearArray(**geometry)


def at_precision(precision: Precision | None) -> Any:
    """Return a context that computes in float32 or float64; `None` keeps JAX's setting."""
    import jax

    return contextlib.nullcontext() if precision is None else jax.enable_x64(precision == "double")


def system_summary(system: "tj.System") -> str:
    """Describe the system in one line."""
    from ttdjax.model.hardware.compatibility import PARTS
    from ttdjax.model.hardware.wiring import name_of

    parts = [
        f"{system.n_antennas} antennas",
        f"{system.n_ttd} TTDs of {format_quantity(float(system.t_max), 'time')}",
        f"{format_quantity(float(system.bandwidth), 'frequency')} at "
        f"{format_quantity(float(system.carrier), 'frequency')}",
        f"{system.n_subcarriers} subcarriers",
    ]
    if system.phase_bits is not None:
        parts.append(f"{system.phase_bits}-bit phases")
    if system.delay_step is not None:
        parts.append(f"steps of {format_quantity(float(system.delay_step), 'time')}")
    if (wiring := name_of(system.wiring)) != "parallel":
        parts.append(f"wired {wiring}")
    if losses := system.losses:
        parts.append(f"losing {losses.device_db:g} dB each and {losses.db_per_ns:g} dB/ns")
    if real := [name.replace("_", " ") for name in PARTS if getattr(system, name) is not None]:
        parts.append(f"with a given {' and '.join(real)}")
    return ", ".join(parts)


def _given(flags: SystemFlags | ErrorFlags, *names: str) -> dict[str, Any]:
    return {name: getattr(flags, name) for name in names if getattr(flags, name) is not None}
