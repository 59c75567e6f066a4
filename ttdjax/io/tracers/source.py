"""The input (`Source`) and the output (`Rays`) of every reader of paths, and shared helpers."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tables.headers import recognize, squeezed
from ttdjax.io.tables.numbered import stem_of
from ttdjax.io.tables.sheets import Content, content_of, sheet_of
from ttdjax.io.tables.table import Sheet
from ttdjax.io.tracers.columns import SCHEMA
from ttdjax.model.channels.traced_arrays import TracedArrays


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """A file, folder or object, with the options of `read_paths`. A file is read only once."""

    given: Any
    carrier: float | None
    transmitter: int | None
    time_step: int | None
    ports: tuple[int, int] | None
    phases: str | None
    transmit_power: float | None
    delay_spread: float | None
    columns: Mapping[str, str] | None
    angle_unit: str | None
    delay_unit: str | None
    power_unit: str | None
    vertical: str | None
    azimuth: str | None
    one_user: bool
    cluster_spreads: np.ndarray | None
    seed: int

    @property
    def path(self) -> Path | None:
        return Path(self.given) if isinstance(self.given, str | os.PathLike) else None

    @functools.cached_property
    def content(self) -> Content | None:
        if self.path is None:
            return self.given if isinstance(self.given, Mapping) else None
        return None if self.path.is_dir() else content_of(self.path)

    @property
    def text(self) -> str:
        return self.content if isinstance(self.content, str) else ""

    @property
    def arrays(self) -> Mapping[str, Any]:
        return self.content if isinstance(self.content, Mapping) else {}

    @functools.cached_property
    def sheet(self) -> Sheet | None:
        return None if self.content is None else self.sheet_in(self.content)

    def sheet_in(self, content: Content) -> Sheet | None:
        """Find the table of paths in the source's content, or in a part of it."""
        mapped = set(map(squeezed, self.columns or ())) - {""}

        @functools.cache
        def knows(name: str) -> bool:
            return any(squeezed(x) in mapped or recognize(SCHEMA, x) for x in {name, stem_of(name)})

        return sheet_of(content, knows)

    def has_columns(self, *starts: str) -> bool:
        """Tell whether the source is a table in which each of `starts` begins a squeezed header."""
        names = list(map(squeezed, self.sheet.names)) if self.sheet else []
        return all(any(name.startswith(start) for name in names) for start in starts)


class Rays(NamedTuple):
    """The paths of one transmitter at one time step, with the phase convention of their source.

    Attributes:
        labels: The labels of all users, including the users without a path.
        user: For each path, its user's index in `labels`.
        fields: One value for each path, in SI: `aod_azimuth` or `psi`, and any of `aod_zenith`,
            `aoa_azimuth`, `aoa_zenith`, `amplitude`, `phase` and `delay`. An optional `rank` is
            used in place of the amplitude to find the strongest path.
        phases: The source's convention, named as in `read_paths`, or `"drawn"` for phases that are
            already random. `None` means that the convention is unknown, and `doubt` says why.
        arrays: What the source reveals about the arrays that were traced.
    """

    labels: np.ndarray
    user: np.ndarray
    fields: dict[str, np.ndarray]
    carrier: float | None = None
    phases: str | None = "with_carrier"
    doubt: str = ""
    notes: tuple[str, ...] = ()
    arrays: TracedArrays | None = None


class Tracer(Protocol):
    """The interface of a reader module. It accepts its `OPTIONS`, the carrier and the phases."""

    @property
    def NAME(self) -> str: ...

    @property
    def OPTIONS(self) -> tuple[str, ...]: ...

    def claims(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Rays: ...


def option(name: str, value: object = "") -> str:
    """Return an option's flag and Python argument, for use in a message."""
    return f"--{name.replace('_', '-')} {value}".strip() + f" ({name}= in Python)"


def choose(source: Source, name: str, labels: Sequence[Any], notes: list[str]) -> int:
    """Return the position of the `transmitter` or `time_step` that the source's option names.

    Integer labels are selected by their value, and other labels by their position. The default time
    step is the first. Among several transmitters there is no safe default.
    """
    wanted, what = getattr(source, name), name.replace("_", " ")
    if not len(labels):
        raise InputError(f"It holds the paths of no {what}. Check that the tracer found any.")
    are_numbers = all(isinstance(label, int | np.integer) for label in labels)
    numbers = list(map(int, labels)) if are_numbers else list(range(len(labels)))
    if len(labels) == 1 and wanted in (None, 0, numbers[0]):
        return 0
    listed = f"from {numbers[0]} to {numbers[-1]}"
    if not are_numbers or numbers[-1] - numbers[0] != len(numbers) - 1:
        shown = [f"{x}" if are_numbers else f"{i} for {x}" for i, x in enumerate(labels[:12])]
        listed = f"({', '.join(shown)}{', ...' * (len(labels) > 12)})"
    if wanted is None and name == "time_step":
        notes.append(f"The first time step is used. Choose one {listed} with {option(name)}.")
        return 0
    if wanted not in numbers:
        raise InputError(
            f"It holds {len(labels)} {what}(s). Choose one {listed} with {option(name)}."
        )
    return numbers.index(wanted)


def from_matrices(
    fields: dict[str, np.ndarray], real: np.ndarray, *notes: str, **others: Any
) -> Rays:
    """Make `Rays` from `[user, path]` matrices. `real` flags the entries that are paths."""
    kept = {name: values[real] for name, values in fields.items()}
    return Rays(np.arange(len(real)), np.nonzero(real)[0], kept, notes=notes, **others)


def amplitude_of(decibels: np.ndarray) -> np.ndarray:
    """Convert decibels to amplitudes. A huge value becomes infinite, and is refused later."""
    with np.errstate(over="ignore"):
        return 10 ** (decibels / 20)


def sent_dbm(source: Source, usual: float, notes: list[str]) -> float:
    """Return the transmit power in dBm: the option if it is given, or else `usual` with a note."""
    if source.transmit_power is not None:
        return 10 * np.log10(source.transmit_power) + 30
    notes.append(
        f"The power sent is not given, so it is taken as {usual:g} dBm. That matters only for "
        "channels that are not normalised: set it with transmit_power= in Python."
    )
    return usual


def as_carrier(value: Any) -> float:
    """Return the carrier in Hz, and undo float32 rounding, which makes 140 GHz 140000002048 Hz."""
    frequency = float(np.asarray(value).item())
    if not 1e7 <= frequency <= 1e15:
        raise InputError(f"Its carrier of {frequency:g} Hz is not plausible. Save it in Hz.")
    single = np.float32(frequency)
    return float(str(single)) if float(single) == frequency else frequency
