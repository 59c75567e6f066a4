"""Readers of the far-field formats of HFSS, CST, FEKO, NEC and MSI Planet."""

import re

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.hardware.far_field import (
    DIPOLE_DBI,
    VOLTS_OF_ISOTROPIC,
    FarField,
    of_rows,
    shared_out,
    warn_not_realized,
)
from ttdjax.io.hardware.grids import lines_of, matrix_of, starts_with_number
from ttdjax.units import UNITS, unit_factor

# CST's reference powers, and the kind of gain that each gives. None is the realised gain.
_POWERS = {"stimulated": None, "accepted": "gain", "radiated": "directivity"}
# A cut whose least loss in dB is below this passes through the peak.
_AT_PEAK = 0.05


def read_ffd(text: str) -> FarField:
    """Read HFSS's `.ffd`, assuming 1 W: two lines of angles, then rows of volts, phi fastest."""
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
    )._replace(is_volts=True)


def read_ffs(text: str) -> FarField:
    """Read CST's `.ffs`: volts at 1 m, scaled by the stimulated power that the file states."""
    blocks: dict[str, list] = {}
    own: list = []
    for line in lines_of(text):
        if line[1][0].startswith("//"):
            # Version 3 lists the powers and the frequency under one title, older ones separately.
            title = "".join(line[1]).lower().replace("-", "")
            kinds = rf"[zx]axis|samples(?=.*theta)|re\(e(?=_?theta)|{'|'.join(_POWERS)}|frequency"
            own = blocks.setdefault(" ".join(re.findall(kinds, title)), [])
        else:
            own.append(line)
    stated = {}
    for title, lines in blocks.items():
        if (names := title.split()) and names[0] in (*_POWERS, "frequency"):
            stated |= zip(names, matrix_of(lines, 1).reshape(-1, len(names)).T, strict=True)
    if "frequency" not in stated or not blocks.keys() >= {"samples", "re(e"}:
        raise InputError("It lacks the block of powers, of samples or of fields. Export it again.")
    for name, usual in (("zaxis", [0, 0, 1]), ("xaxis", [1, 0, 0])):
        if name in blocks and not np.allclose(matrix_of(blocks[name])[0], usual):
            warn(f"The pattern's {name} is turned. Its angles and boresight count in its own axes.")
    rows, each = matrix_of(blocks["re(e"], 6), int(matrix_of(blocks["samples"], 2)[0].prod())
    _require_rows(rows, each * len(stated["frequency"]))
    power = next((x for x in _POWERS if x in stated and np.all(stated[x] > 0)), None)
    if power is None:
        raise InputError("It states no stimulated power, so it gives no gain. Export it again.")
    if kind := _POWERS[power]:
        warn_not_realized(kind)
    volts = rows[:, 2:] / np.repeat(stated[power] ** 0.5, each)[:, None] / VOLTS_OF_ISOTROPIC
    return of_rows(_fields(volts), rows[:, 0], rows[:, 1], np.repeat(stated["frequency"], each))


def read_ffe(text: str) -> FarField:
    """Read FEKO's `.ffe`: two polarisations, scaled to the total gain or directivity in dBi."""
    header = re.search(r'(?im)^#\s*"Theta"\s+"Phi"\s+"Re\(Etheta\)".*', text)
    names = re.findall(r'"([^"]*)"', header[0].lower()) if header else []
    totals = [x for x in names if re.fullmatch(r"(.*gain|directivity) ?\(total\)", x)]
    if not totals:
        raise InputError(
            "It lacks the columns Theta, Phi, Re(Etheta) or Gain(Total). Export a far field's "
            "gain, in spherical coordinates."
        )
    rows, band, frequency = [], [], None
    for number, cells in lines_of(text):
        if cells[0].lower() == "#frequency:":
            frequency = matrix_of([(number, cells[1:])], 1)[0, 0]
        elif starts_with_number((number, cells)):
            rows.append((number, cells))
            band.append(frequency)
    values = matrix_of(rows, len(names))
    counts = np.array(re.findall(r"(?i)#No\. of (?:Theta|Phi) Samples:\s*(\d+)", text), int)
    if len(counts):
        _require_rows(values, counts.reshape(-1, 2).prod(axis=1).sum())
    if not totals[0].startswith("reali"):
        warn_not_realized("gain" if "gain" in totals[0] else "directivity")
    total = 10 ** (values[:, names.index(totals[0])] / 20)
    parts = shared_out(total, *_fields(values[:, 2:6]).values())
    return of_rows(parts, values[:, 1], values[:, 0], None if None in band else np.array(band))


def read_nec(text: str) -> FarField:
    """Read NEC's RADIATION PATTERNS tables: two polarisations, scaled to the total gain."""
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
            # Count from the end, because the row of a null has no polarisation sense.
            rows.append((number, [*cells[:2], cells[4], *cells[-4:]]))
            band.append(frequency)
    theta, phi, total, *fields = matrix_of(rows).T
    sizes, phases = np.array(fields[::2]), np.exp(1j * np.deg2rad(fields[1::2]))
    warn_not_realized("directivity" if "DIRECTIVE GAINS" in text.upper() else "gain")
    shared = shared_out(10 ** (total / 20), *sizes).items()
    parts = {name: size * phase for (name, size), phase in zip(shared, phases, strict=True)}
    return of_rows(parts, phi, theta, None if None in band else np.array(band))


def read_planet(text: str) -> FarField:
    """Read MSI Planet's two cuts, and add their losses. Angles run clockwise from boresight."""
    gain = re.search(r"(?im)^\W*GAIN[\s;,]+([-+\d.,]+)[\s;,]*(dB[id])?", text)
    if gain is None:
        raise InputError("It has no line like 'GAIN 15.0 dBd'. Add one.")
    if gain[2] is None:
        warn("The pattern's GAIN has no unit, and is taken in dBd, as the format does.")
    peak = float(gain[1].strip(",").replace(",", ".")) + DIPOLE_DBI * (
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
    # Both cuts include the loss at boresight, unless each cut was taken through the peak.
    is_through_peak = max(across[:, 1].min(), down[:, 1].min()) < _AT_PEAK
    shared = 0 if is_through_peak else min(losses[0][phi == 0][0], losses[1][theta == 90][0])
    least, most = min(0, *across[:, 1], *down[:, 1]), max(*across[:, 1], *down[:, 1])
    total = np.clip(losses[0][:, None] + losses[1] - shared, least, most)
    warn(
        "The pattern has only two cuts, whose losses are added between them. Its GAIN is taken for "
        "the realised gain."
    )
    parts = {"total": 10 ** ((peak - total[..., None]) / 20)}
    return FarField(parts, phi, theta, None, "x", is_from_cuts=True, rated_band=_rated_band(text))


def _rated_band(text: str) -> tuple[float, float] | None:
    """Read a line like `FREQUENCY 1710-2170`, which is in MHz unless it says otherwise."""
    line = re.search(r"(?im)^\W*FREQUENCY\b(.*)", text)
    if line is None or not (numbers := re.findall(r"\d+(?:[.,]\d+)?", line[1])):
        return None
    unit = re.search(r"(?i)[kmg]?hz", line[1])
    factor = unit_factor(UNITS["frequency"], unit[0] if unit else "MHz") or 1
    band = [float(x.replace(",", ".")) * factor for x in numbers]
    return (min(band), max(band)) if min(band) > 0 else None


def _fields(rows: np.ndarray) -> dict[str, np.ndarray]:
    return {"theta": rows[:, 0] + 1j * rows[:, 1], "phi": rows[:, 2] + 1j * rows[:, 3]}


def _require_rows(rows: np.ndarray, count: int) -> None:
    if len(rows) != count:
        raise InputError(
            f"It has {len(rows):,} rows, and its header promises {count:,}. Export it again."
        )
