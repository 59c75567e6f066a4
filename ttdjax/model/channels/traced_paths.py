"""Ray-traced paths, independent of the file format that they were read from."""

import dataclasses
from typing import Any

import numpy as np

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.checks import as_count, require_size
from ttdjax.errors import InputError, warn
from ttdjax.model.antennas.arrays import SPEED_OF_LIGHT, CustomArray
from ttdjax.model.channels.channel import Channel
from ttdjax.model.channels.propagation import Absorption, path_spectrum
from ttdjax.model.channels.traced_arrays import TracedArrays, in_degrees, seen_from, warn_if_unlike
from ttdjax.model.system import System, check_system, layout_of
from ttdjax.model.targets.base import AnyTarget, as_psi
from ttdjax.model.targets.places import Direction
from ttdjax.units import format_quantity

# Tracers store the carrier in float32.
_SAME_CARRIER = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """The paths of one transmitter, in float64, sorted by user and then strongest first.

    `ttdjax.io.read_paths` creates this object. An attribute is `None` if the source does not
    provide it.

    Attributes:
        users: The labels of the users that have at least one path.
        n_users_without_path: The number of users without a path. No other attribute includes them.
        user: For each path, the index of its user in `users`.
        departure: The direction of departure of each path, as a `Direction` or as `psi`.
        arrival: The `Direction` of arrival of each path.
        amplitude: The amplitude of each path at the carrier.
        phase: The phase of each path at the carrier in radians, including `-2 pi f_c delay`.
        delay: The delay of each path, in seconds.
        carrier: The frequency at which the paths were traced, in Hz.
        notes: Messages about data that the reader skipped or could not use.
        orientation: Yaw, pitch and roll of the traced transmit array, in radians. A system's
            `LinearArray` or `PlanarArray` takes this orientation unless it is rotated itself.
        receive_orientation: Yaw, pitch and roll for each of `users`, in radians. The user's receive
            array takes this orientation.
    """

    users: np.ndarray
    n_users_without_path: int
    user: np.ndarray
    departure: AnyTarget
    arrival: Direction | None
    amplitude: np.ndarray | None
    phase: np.ndarray | None
    delay: np.ndarray | None
    carrier: float | None
    notes: tuple[str, ...]
    orientation: np.ndarray | None = None
    receive_orientation: np.ndarray | None = None
    _traced: TracedArrays | None = None

    def __repr__(self) -> str:
        parts = [
            x for x in ("arrival", "amplitude", "phase", "delay") if getattr(self, x) is not None
        ]
        carrier = (
            "no carrier" if self.carrier is None else format_quantity(self.carrier, "frequency")
        )
        users = f"{len(self.users):,} users, {self.n_users_without_path:,} more without"
        known = ", ".join(["departure", *parts])
        summary = f"Paths({len(self.user):,} paths of {users}; {carrier}; {known})"
        return "\n  ".join([summary, *self.notes])

    def strongest(self, system: System | None = None) -> AnyTarget:
        """Return the direction of departure of each user's strongest path.

        If you pass `system`, the directions account for the orientation of the traced array, and
        the system's array is checked against the traced array.
        """
        if system is not None:
            check_system(system)
            return self._departure_for(system)[self._firsts()]
        if self.orientation is not None and self.orientation.any():
            warn(
                f"The traced array is turned by {in_degrees(self.orientation)}, and these "
                "directions are in the scene. Call strongest(system), which accounts for that."
            )
        return self.departure[self._firsts()]

    def channel(
        self,
        system: System,
        *,
        n_receive: int = 4,
        n_chains: int = 4,
        absorption: Absorption | None = None,
        normalize: bool = False,
        allow_aliasing: bool = False,
    ) -> Channel:
        """Return the wideband channel of each user, with all its paths.

        The amplitudes fall as `1 / f` across the band.

        Args:
            system: The transmitter. Its carrier must be the one at which the paths were traced.
            n_receive: The number of receive antennas. With 1, no angles of arrival are needed.
            n_chains: The number of RF chains. They aim at the strongest paths.
            absorption: The molecular absorption over each path's length, which ray tracers leave
                out: an `AbsorptionTable`, or a function from Hz to dB/km. `None` adds none.
            normalize: Whether to scale each user's paths to unit total power, before absorption.
            allow_aliasing: Whether to omit the warning about a long delay spread, as for `Channel`.
        """
        check_system(system)
        check_carrier(self, system.carrier)
        if system.pattern is not None:
            warn(
                "A ray tracer's gains hold the pattern of its own antenna, so the system's is "
                "applied twice unless the trace was isotropic. Trace so, or leave out the pattern."
            )
        arrival = self.departure if n_receive == 1 and self.arrival is None else self.arrival
        if arrival is None or self.amplitude is None or self.phase is None or self.delay is None:
            parts = {"power": self.amplitude, "phase": self.phase, "delay": self.delay}
            parts = parts | {"aoa_azimuth": arrival}
            missing = ", ".join(name for name, part in parts.items() if part is None)
            mend = "add that"
            if self.phase is None and not any("Phases are not used" in x for x in self.notes):
                mend += ", or draw the phases with --phases random (phases= in Python)"
            raise InputError(
                " ".join([f"A channel needs each path's {missing}; {mend}.", *self.notes])
            )
        departure = self._departure_for(system)
        if self.receive_orientation is not None and self.arrival is not None:
            arrival = seen_from(self.receive_orientation[self.user], self.arrival)
        if absorption is not None and not self.delay.all():
            warn(
                "A delay is 0, so they seem to count from the first path. Absorption over the way "
                "to it is left out: give absolute delays, as cir(normalize_delays=False) does."
            )

        firsts = self._firsts()
        counts = np.diff(firsts, append=len(self.user))
        width = max(int(counts.max()), as_count("n_chains", n_chains))
        require_size("users x paths x subcarriers", len(firsts) * width * system.n_subcarriers)
        present = np.arange(width) < counts[:, None]
        index = firsts[:, None] + np.arange(width) * present
        # The order by strength in one polarisation may differ from the order over all of them.
        order = np.argsort(-self.amplitude[index] * present, axis=1, kind="stable")
        index = np.take_along_axis(index, order, axis=1)
        gains = self.amplitude[index] * np.exp(1j * self.phase[index]) * present
        if normalize:
            gains = gains / np.maximum(np.linalg.norm(gains, axis=1, keepdims=True), 1e-150)
        lengths = SPEED_OF_LIGHT * self.delay[index] if absorption is not None else 0.0
        return Channel(
            departure[index],
            arrival[index],
            gains,
            self.delay[index],
            spectrum=path_spectrum(system, lengths, absorption),
            n_receive=n_receive,
            n_chains=n_chains,
            centered=True,
            allow_aliasing=allow_aliasing,
        )

    def _departure_for(self, system: System) -> AnyTarget:
        """Return the departures in the traced array's frame, unless the system sets its own."""
        array, departure = system.array, self.departure
        if (
            self._traced is None
            or not isinstance(departure, Direction)
            or is_traced(array.orientation)
        ):
            return departure
        own = orientation = np.asarray(array.orientation)
        # The positions of a CustomArray may already be given along the scene's axes.
        if self.orientation is not None and not (isinstance(array, CustomArray) or own.any()):
            orientation = self.orientation
        if not is_traced(layout_of(system)):
            warn_if_unlike(system, orientation, self._traced, departure)
        return departure if np.array_equal(own, orientation) else seen_from(orientation, departure)

    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.user, prepend=-1))


def check_carrier(paths: Paths, carrier: Any) -> None:
    """Refuse a carrier other than the one that the paths were traced at."""
    if paths.carrier is not None and abs(float(carrier) / paths.carrier - 1) > _SAME_CARRIER:
        raise InputError(
            f"carrier = {float(carrier) / 1e9:.9g} GHz conflicts with the paths, which were "
            f"traced at {paths.carrier / 1e9:.9g} GHz. Use theirs."
        )


def collect_paths(
    labels: np.ndarray,
    user: np.ndarray,
    fields: dict[str, np.ndarray],
    carrier: float | None,
    notes: tuple[str, ...] = (),
    arrays: TracedArrays | None = None,
) -> Paths:
    """Sort existing paths into `Paths`.

    `fields` holds arrays of equal length in SI units. `user` indexes `labels`, which lists all
    users.
    """
    if not len(user):
        raise InputError("There is no path in it. Check that the tracer found any.")
    amplitude = fields.get("rank", fields.get("amplitude"))
    order = np.lexsort((user,) if amplitude is None else (-amplitude, user))
    served, user = np.unique(user[order], return_inverse=True)
    if amplitude is None and len(served) < len(user):
        raise InputError(
            "A user has several paths, but no power tells the strongest. Add power_db."
        )
    fields = {name: values[order] for name, values in fields.items()}

    def direction(end: str) -> Direction:
        return Direction(fields[f"{end}_azimuth"], fields.get(f"{end}_zenith", np.pi / 2))

    receivers = arrays and arrays.receive_orientation
    return Paths(
        users=labels[served],
        n_users_without_path=len(labels) - len(served),
        user=user,
        departure=direction("aod") if "aod_azimuth" in fields else as_psi("psi", fields["psi"]),
        arrival=direction("aoa") if "aoa_azimuth" in fields else None,
        amplitude=fields.get("amplitude"),
        phase=fields.get("phase"),
        delay=fields.get("delay"),
        carrier=carrier,
        notes=notes,
        orientation=arrays and arrays.orientation,
        receive_orientation=None if receivers is None else receivers[served],
        _traced=arrays,
    )
