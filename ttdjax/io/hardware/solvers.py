"""This module reads the far fields of HFSS, CST, NEC and MSI Planet."""

import re

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.hardware.far_field import VOLTS_OF_ISOTROPIC, FarField, of_rows
from ttdjax.io.hardware.grids import lines_of, matrix_of, starts_with_number

_DIPOLE_DBI = 2.15


def read_ffd(text: str) -> FarField:
    """Read HFSS's volts for 1 W: two lines of angles, and then rows with phi running fastest."""
    lines = lines_of(text)
    data = list(filter(starts_with_number, lines))
    theta, phi = (np.linspace(x[0], x[1], int(x[2])) for x in matrix_of(data[:2], 3))
    named = [(n, x[1:2]) for n, x in lines if x[0].lower() == "frequency"]
    frequencies, rows = matrix_of(named)[:, 0] if named else None, matrix_of(data[2:], 4)
    grids = np.meshgrid(0.0 if frequencies is None else frequencies, theta, phi, indexing="ij")
    _require_rows(rows, grids[0].size)
    band, theta, phi = map(np.ravel, grids)
    return of_rows(
        _fields(rows / VOLTS_OF_ISOTROPIC), phi, theta, None if frequencies is None else band
    )


def read_ffs(text: str) -> FarField:
    """Read CST's volts at 1 m, for the power that it states as stimulated."""
    blocks: dict[str, list] = {}
    own: list = []
    for line in lines_of(text):
        if line[1][0].startswith("//"):
            title = " ".join(line[1]).lower()
            kinds = ("zaxis", "xaxis", "power", "samples", "re(e")
            own = blocks.setdefault(next((x for x in kinds if x in title), ""), [])
        else:
            own.append(line)
    if not blocks.keys() >= {"power", "samples", "re(e"}:
        raise InputError("It lacks the block of powers, of samples or of fields. Export it again.")
    for name, usual in (("zaxis", [0, 0, 1]), ("xaxis", [1, 0, 0])):
        if name in blocks and not np.allclose(matrix_of(blocks[name])[0], usual):
            warn(f"The pattern's {name} is turned. Its angles and boresight count in its own axes.")
    *_, watts, frequencies = matrix_of(blocks["power"], 1).reshape(-1, 4).T
    rows, each = matrix_of(blocks["re(e"], 6), int(matrix_of(blocks["samples"], 2)[0].prod())
    _require_rows(rows, each * len(frequencies))
    if not np.all(watts > 0):
        raise InputError("It states no stimulated power, so it gives no gain. Export it again.")
    volts = rows[:, 2:] / np.repeat(watts**0.5, each)[:, None] / VOLTS_OF_ISOTROPIC
    return of_rows(_fields(volts), rows[:, 0], rows[:, 1], np.repeat(frequencies, each))


def read_nec(text: str) -> FarField:
    """Read the total gain under RADIATION PATTERNS, shared out as the two fields are."""
    rows, band, frequency, is_inside = [], [], None, False
    for number, cells in lines_of(text):
        line = " ".join(cells).upper()
        if stated := re.search(r"FREQUENCY ?[:=] ?(\S+) MHZ", line):
            frequency, is_inside = float(stated[1]) * 1e6, False
        elif "RADIATION PATTERNS" in line or (
            re.match(r"-+ ?-* ?[A-Z]", line) and "GAINS" not in line
        ):
            is_inside = "RADIATION PATTERNS" in line
        elif is_inside and len(cells) in (11, 12) and starts_with_number((number, cells)):
            rows.append((number, [*cells[:2], cells[4], *cells[-4:]]))  # A null names no sense.
            band.append(frequency)
    theta, phi, total, *fields = matrix_of(rows).T
    sizes, phases = np.array(fields[::2]), np.exp(1j * np.deg2rad(fields[1::2]))
    shares = sizes / np.maximum(np.hypot(*sizes), 1e-300)
    along = 10 ** (total / 20) * shares * phases
    return of_rows(
        {"theta": along[0], "phi": along[1]}, phi, theta, None if None in band else np.array(band)
    )


def read_planet(text: str) -> FarField:
    """Read two cuts of losses below the peak, and add them. Both count clockwise from ahead."""
    gain = re.search(r"(?im)^\W*GAIN[\s;,]+([-+\d.,]+)[\s;,]*(dB[id])?", text)
    if gain is None:
        raise InputError("It has no line like 'GAIN 15.0 dBd'. Add one.")
    if gain[2] is None:
        warn("The pattern's GAIN has no unit, and is taken in dBd, as the format does.")
    peak = float(gain[1].strip(",").replace(",", ".")) + _DIPOLE_DBI * (
        (gain[2] or "dbd").lower() == "dbd"
    )
    cuts: dict[str, list] = {}
    own: list = []
    for line in lines_of(text):
        if not starts_with_number(line):
            own = cuts.setdefault(line[1][0].upper(), [])
        elif len(line[1]) == 1:
            own.append((line[0], line[1][0].split(",")))
        else:
            own.append(line)
    across, down = (matrix_of(cuts.get(name, ()), 2) for name in ("HORIZONTAL", "VERTICAL"))
    for name, cut in (("HORIZONTAL", across), ("VERTICAL", down)):
        if (stated := re.search(rf"(?im)^\W*{name}\W+(\d+)", text)) is not None:
            _require_rows(cut, int(stated[1]))
    phi, theta = np.arange(-180.0, 180), np.arange(181.0)
    losses = [np.interp(x, *cut.T, period=360) for x, cut in ((-phi, across), (theta - 90, down))]
    total = np.minimum(losses[0][:, None] + losses[1], max(across[:, 1].max(), down[:, 1].max()))
    warn("The pattern has only two cuts, whose losses are added between them.")
    return FarField({"total": 10 ** ((peak - total[..., None]) / 20)}, phi, theta, None, "x")


def _fields(rows: np.ndarray) -> dict[str, np.ndarray]:
    return {"theta": rows[:, 0] + 1j * rows[:, 1], "phi": rows[:, 2] + 1j * rows[:, 3]}


def _require_rows(rows: np.ndarray, count: int) -> None:
    if len(rows) != count:
        raise InputError(
            f"It has {len(rows):,} rows, and its header promises {count:,}. Export it again."
        )
