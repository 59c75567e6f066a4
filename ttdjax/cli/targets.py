"""Flags that give the targets: directions, near-field points or ray-traced paths."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

import ttdjax as tj
from ttdjax.cli.hardware import Signed, SystemFlags
from ttdjax.cli.output import Whole, tell
from ttdjax.errors import InputError
from ttdjax.units import format_quantity, parse_count, parse_list, parse_quantity

_EXAMPLE_CARRIER = 140e9


@Parameter(name="*", group=Group("Target", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class TargetFlags:
    aod: Signed = None
    """Angle of departure (azimuth) with its unit, such as 64deg."""
    zenith: Signed = None
    """With --aod: the angle from +z (default 90deg, the horizon)."""
    psi: Signed = None
    """The sine of the angle of departure."""
    point: Signed = None
    """A near-field point x,y,z from the array's centre, such as 2m,1m,0m."""

    def build(self) -> Any:
        """Return the listed targets as a batch, or `None` if no flag gives a target."""
        at_most_one(aod=self.aod, psi=self.psi, point=self.point)
        if self.zenith is not None and self.aod is None:
            raise InputError("--zenith needs --aod.")
        if self.aod is not None:
            zenith = (
                math.pi / 2 if self.zenith is None else parse_list("zenith", self.zenith, "angle")
            )
            azimuth = parse_list("aod", self.aod, "angle")
            if outside := [angle for angle in azimuth if abs(angle) > 2 * math.pi]:
                raise InputError(
                    f"aod = {math.degrees(outside[0]):.6g}deg is more than a turn. Check its unit."
                )
            return tj.Direction(azimuth, zenith)
        if self.point is not None:
            return tj.Point([parse_list("point", self.point, "length")])
        return None if self.psi is None else parse_list("psi", self.psi, "number")

    def names(self) -> list[str]:
        """Return each target as the user wrote it."""
        if self.aod is None:
            listed = [f"psi = {x.strip()}" for x in (self.psi or "").split(",")]
            return [f"({self.point})"] if self.point else listed
        azimuths, zeniths = self.aod.split(","), (self.zenith or "").split(",")
        count = max(len(azimuths), len(zeniths))
        pairs = zip((azimuths * count)[:count], (zeniths * count)[:count], strict=True)
        return [
            ", zenith ".join(filter(None, map(str.strip, pair))).replace("deg", "°")
            for pair in pairs
        ]


@Parameter(name="*", group=Group("Ray-traced paths", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class PathFlags:
    paths: str | None = None
    """A path table, or a ray tracer's file or folder; 'example' is a street canyon at 140 GHz."""
    transmitter: Whole | None = None
    """The transmitter to read, if there are several: its number in the file, or else its index."""
    time_step: Whole | None = None
    """The time step to read, if there are several (default the first)."""
    ports: str | None = None
    """RX,TX: the receive and transmit ports, or arrays of a node, to read if there are several."""
    column: Annotated[list[str] | None, Parameter(consume_multiple=False)] = None
    """Meaning of a column, as in THEIRS=aod_azimuth_deg or THEIRS=ignore. THEIRS is the column's
    header, or its number from 1. Repeatable."""
    phases: Literal["with_carrier", "without_carrier", "conjugate", "random"] | None = None
    """Whether the paths' phases include the term -2 pi f delay, lack it, or have its opposite;
    random draws new phases."""
    delay_spread: str | None = None
    """Delay spread that scales the normalised delays of a CDL table, such as 30ns."""
    cluster_spreads: str | None = None
    """Spreads of AOD, AOA, ZOD and ZOA within a cluster of a CDL table (default the file's, or
    5deg,11deg,3deg,3deg)."""
    one_user: bool | None = None
    """Read all rows of a table without a user column as the paths of one user."""
    receive_orientation: Signed = None
    """Yaw, pitch and roll of the receive array (default that of a traced array)."""
    azimuth: Literal["compass"] | None = None
    """The table's azimuths are bearings, clockwise from north."""
    angle_unit: str | None = None
    """Unit of angles (deg or rad), for columns whose header has none."""
    delay_unit: str | None = None
    """Unit of delays (ns, s and so on), for columns whose header has none."""
    power_unit: str | None = None
    """Unit of powers (dB, dBW or dBm), for columns whose header has none."""
    vertical: Literal["zenith", "elevation"] | None = None
    """Whether a column such as aod_el holds zenith or elevation angles."""

    def load(self, hardware: SystemFlags, seed: int) -> "tuple[tj.System, tj.io.Paths | None]":
        """Return the system at the file's carrier, and the paths if there are any."""
        options = {name: x for name, x in vars(self).items() if name != "paths" and x is not None}
        if self.paths is None:
            if options:
                raise InputError(f"--{next(iter(options)).replace('_', '-')} needs --paths.")
            return hardware.build(), None
        source, carrier = self.paths, None
        if hardware.carrier is not None:
            carrier = parse_quantity("carrier", hardware.carrier, "frequency")
        if source == "example" and not Path(source).exists():
            if carrier not in (None, _EXAMPLE_CARRIER):
                raise InputError(
                    f"--carrier {hardware.carrier} conflicts with the example's 140 GHz."
                )
            source, carrier = tj.io.EXAMPLE_PATHS, _EXAMPLE_CARRIER
        if self.ports is not None:
            options["ports"] = [parse_count("ports", port) for port in self.ports.split(",")]
        if self.delay_spread is not None:
            options["delay_spread"] = parse_quantity("delay_spread", self.delay_spread, "time")
        for name in options.keys() & {"cluster_spreads", "receive_orientation"}:
            options[name] = parse_list(name, options[name], "angle")
        columns = dict(map(_renaming, options.pop("column", ())))
        paths = tj.io.read_paths(source, carrier=carrier, columns=columns, seed=seed, **options)
        for note in paths.notes:
            tell(f"Note: {note}")
        system = hardware.build(paths.carrier)
        if hardware.orientation is not None:  # Even all zeros override the orientation in the file.
            paths = dataclasses.replace(paths, orientation=None)
        if paths.carrier is None:
            default = format_quantity(float(system.carrier), "frequency")
            tell(f"Note: The file gives no carrier, so it is {default}. Set it with --carrier.")
        return system, paths


NO_TARGET, NO_PATHS = TargetFlags(), PathFlags()


def _renaming(text: str) -> tuple[str, str]:
    theirs, _, ours = text.rpartition("=")
    if not theirs or not ours:
        raise InputError(f'--column {text!r} must be like "their name=aod_azimuth_deg".')
    return theirs, ours


def at_most_one(**flags: Any) -> None:
    """Refuse flags that exclude each other."""
    given = [f"--{name.replace('_', '-')}" for name, value in flags.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} exclude each other. Give one.")


def path_counts(paths: "tj.io.Paths | None") -> dict[str, int]:
    """Count the paths and the users without a path, for the JSON and the saved results."""
    if paths is None:
        return {}
    return {"n_paths": len(paths.user), "n_users_without_path": paths.n_users_without_path}


def targets_summary(count: int, paths: "tj.io.Paths | None", drawn: str | None) -> str:
    """Describe the targets in one line. `drawn` says what was drawn, if anything."""
    if paths is not None:
        without = f"{paths.n_users_without_path:,} more without a path"
        return f"{len(paths.users):,} users with {len(paths.user):,} paths; {without}"
    return f"{count:,} {drawn or 'given target(s)'}".replace("(s)", "s" * (count != 1))
