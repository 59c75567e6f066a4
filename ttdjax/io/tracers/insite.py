"""The reader of Wireless InSite's `*.paths.*.p2m`, from one transmitter to many receivers."""

import io
import re
from collections.abc import Iterator

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tracers.source import Rays, Source, amplitude_of, sent_dbm

NAME = "Wireless InSite's *.paths.*.p2m"
OPTIONS = ("transmit_power",)

_ANGLES = ("aoa_zenith", "aoa_azimuth", "aod_zenith", "aod_azimuth")
_BEGINNING = re.compile(r"(?:[ \t]*(?:#.*)?\n)*[ \t]*\d+[ \t]*\n\s*\d+[ \t]+\d+[ \t]*\n")
_SUMMARY = re.compile(r"(?m)^[ \t]*[-+.\deE]+([ \t]+[-+.\deE]+){2,}[ \t]*$")
_USUAL_DBM = 0

Lines = Iterator[tuple[int, list[str]]]


def claims(source: Source) -> bool:
    is_named = source.path is not None and source.path.suffix.lower() == ".p2m"
    return is_named or bool(_BEGINNING.match(source.text[:100_000]))


def read(source: Source) -> Rays:
    if not _BEGINNING.match(source.text[:100_000]):
        raise InputError("It does not begin as InSite's paths do. Give the file *.paths.*.p2m.")
    if _SUMMARY.search(source.text[:100_000]) and not re.search(r"(?im)^\s*tx", source.text):
        raise InputError(
            "It lists no interactions such as Tx-R-Rx, so it is another of InSite's outputs, "
            "such as its departures, or is cut short. Give the file *.paths.*.p2m."
        )
    numbered = enumerate(map(str.split, io.StringIO(source.text)), 1)
    lines = ((number, words) for number, words in numbered if words and words[0][0] != "#")
    labels, user, rows = [], [], []
    for index in range(int(_take(lines, "the number of receivers", 1)[0])):
        label, count = _take(lines, "a receiver's number and its count of paths", 2)
        labels.append(int(label))
        if count:
            _take(lines, "a receiver's power, mean delay and spread", 3)
        for _ in range(int(count)):
            # Older versions write no phase.
            rows.append(_take(lines, "a path", *([len(rows[0])] if rows else [9, 8])))
            user.append(index)
            _take(lines, "a path's interactions, such as Tx-R-Rx", 0)
            for _ in range(int(rows[-1][1]) + 2):
                _take(lines, "the x, y and z of an interaction", 3)
    for number, _ in lines:
        raise InputError(f"Line {number} follows the last receiver. Keep one set in each file.")

    columns, notes = np.reshape(rows, (len(rows), -1) if rows else (0, 9)).T, []
    fields: dict[str, np.ndarray] = dict(zip(_ANGLES, np.deg2rad(columns[-4:]), strict=True))
    fields["delay"] = columns[-5]
    fields["amplitude"] = amplitude_of(columns[2] - sent_dbm(source, _USUAL_DBM, notes))
    if len(columns) == 9:
        fields["phase"] = np.deg2rad(columns[3])
    return Rays(np.array(labels), np.array(user, int), fields, notes=tuple(notes))


def _take(lines: Lines, what: str, *counts: int) -> list[float]:
    """Return the numbers on the next line. A count of 0 stands for a line of interactions."""
    number, words = next(lines, (None, []))
    if number is None:
        raise InputError(f"It ends where {what} should follow. It is cut short: copy it again.")
    try:
        if counts == (0,) and words[0].lower().startswith("tx"):
            return []
        if len(words) in counts:
            return [float(word) for word in words]
    except ValueError:
        pass
    raise InputError(f"Line {number} should hold {what}, not {' '.join(words)[:60]!r}. Mend it.")
