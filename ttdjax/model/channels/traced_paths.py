"""Ray-traced paths, whatever file they came from."""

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
    """One transmitter's paths, in float64, sorted by user and then strongest first.

    Made by `ttdjax.io.read_paths`. What the source does not give is `None`.

    Attributes:
        users: The labels of the users that have a path.
        n_users_without_path: The others; they are left out of everything below.
        user: For each path, its user's index in `users`.
        departure: Directions, or `psi`.
        arrival: Directions.
        amplitude: At the carrier.
        phase: At the carrier in radians, with the term `-2 pi f_c delay`.
        delay: In seconds.
        carrier: In Hz.
        notes: What the reader passed over or could not use.
        orientation: Yaw, pitch and roll of the traced transmit array, where the source shows them.
            A system's line or plane that is not turned itself is taken to be turned like this.
        receive_orientation: The same for each of `users`; its receive array is turned like this.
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
        """Return the departure of each user's strongest path.

        Give the `system` to have its array turned like the traced one, and checked against it.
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

        Amplitudes fall as `1 / f` across the band.

        Args:
            system: Its carrier must be that of the paths.
            n_receive: Receive antennas; 1 needs no angles of arrival.
            n_chains: RF chains, which aim at the strongest paths.
            absorption: Molecular absorption over each path's length, which tracers leave out.
            normalize: Scale each user's paths to unit total power, before absorption.
            allow_aliasing: As for `Channel`.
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
        # In one polarisation, the order may differ from that over all of them.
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
        """Return the departures, turned with the traced array unless the system has its own way."""
        array, departure = system.array, self.departure
        if (
            self._traced is None
            or not isinstance(departure, Direction)
            or is_traced(array.orientation)
        ):
            return departure
        own = orientation = np.asarray(array.orientation)
        # Positions of one's own may be in the scene's axes already.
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
    """Sort real paths, given as equally long arrays in SI; `user` indexes all users' `labels`."""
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
