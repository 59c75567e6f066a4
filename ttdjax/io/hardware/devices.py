"""The reader of a phase shifter or a TTD: a Touchstone file for each state, or a table."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ttdjax.errors import InputError, warn
from ttdjax.io.files import Location, explaining, reading
from ttdjax.io.hardware.device_columns import device_table
from ttdjax.io.hardware.grids import (
    column,
    lines_of,
    matrix_of,
    on_grid,
    require_whole,
    starts_with_number,
)
from ttdjax.io.hardware.touchstone import as_impedance, is_touchstone, read_scattering
from ttdjax.io.paths import as_columns
from ttdjax.io.tables.sheets import content_of
from ttdjax.io.tables.table import ColumnTable
from ttdjax.io.tables.text import read_text
from ttdjax.model.hardware.device import Device
from ttdjax.model.hardware.measurements import require_table_size

# If a table has the column named by a key, the columns in its set are not used.
_PREFERRED = {"real": {"gain", "loss", "phase", "delay"}, "gain": {"loss"}, "phase": {"delay"}}
_MOST_BITS = 16
_NUMBER = r"\d+(?:[.,]\d+)?"


def read_device(
    source: Location | Sequence[Location],
    *,
    columns: Mapping[str, str] | None = None,
    impedance: float | None = 50.0,
) -> Device:
    """Read the response of a phase shifter or a TTD at each of its codes (settings).

    [Devices in files](real-hardware.md#devices-in-files) lists the supported layouts.

    Args:
        source: A table with a row for each code or bit, or a folder or list of Touchstone files
            with one file for each state. The files get their codes in the order of the numbers in
            their names.
        columns: The meaning of a table's columns, such as `{"Phi": "phase_deg"}`. A key is a header
            or a column number from 1. A value is a column name of ttdjax with its unit, or
            `"ignore"`. `None` recognises every column by its header.
        impedance: The impedance of the lines on both sides of the device, in ohms. Touchstone data
            are converted to it from the file's reference impedances. `None` converts nothing.
    """
    columns, impedance = {} if columns is None else as_columns(columns), as_impedance(impedance)
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    if not paths:
        raise InputError("The list of a device's files is empty. Check the pattern that made it.")
    if columns and (len(paths) > 1 or paths[0].is_dir() or is_touchstone(paths[0])):
        raise InputError("columns applies only to a single table. Leave it out.")
    if len(paths) == 1 and paths[0].is_dir():
        if not (
            files := [
                x for x in sorted(paths[0].iterdir()) if is_touchstone(x) and x.name[0] != "."
            ]
        ):
            raise InputError(
                f"{paths[0]} holds no Touchstone file, such as 00.s2p. Name a table itself."
            )
        return _of_states(files, impedance)
    if all(map(is_touchstone, paths)):
        return _of_states(paths, impedance)
    with reading(paths[0], "device table") as file:
        content = content_of(file)
        has_no_header = isinstance(content, str) and all(map(starts_with_number, _data(content)))
        if len(paths) > 1 or (has_no_header and not columns):
            return _of_matrices(paths)
        if isinstance(content, dict) and "response" in content and not columns:
            band = content.get("frequencies")
            return Device(content["response"], None if band is None else np.ravel(band))
        return _of_table(*device_table(content, columns))


def _of_states(paths: list[Path], impedance: float | None) -> Device:
    numbered = {x: numbers for x in paths if (numbers := _numbers_in(x.stem))}
    if others := [x.name for x in paths if x not in numbered]:
        if not numbered:
            # Report a fault in the file first, since renaming would not fix it.
            _transmission(paths[0], impedance)
            raise InputError(f"{others[0]} has no number in its name to tell its state. Rename it.")
        warn(f"Left out {', '.join(others)}: no number in the name tells a state.")
    if len(set(numbered.values())) < len(numbered):
        raise InputError(
            f"Two files in {paths[0].parent} have the same number. Keep one for each state."
        )
    responses, band = [], None
    for path in sorted(numbered, key=numbered.__getitem__):
        frequencies, response = _transmission(path, impedance)
        band = frequencies if band is None else band
        if band.shape != frequencies.shape or not np.allclose(band, frequencies, 1e-6):
            raise InputError(
                f"{path}: Its frequencies differ from the first state's. Use one sweep."
            )
        responses.append(response)
    states = np.array([x[-1] for x in sorted(numbered.values())])
    if not np.array_equal(states, np.arange(len(states))):
        warn(f"Codes 0 to {len(states) - 1} are the states {states[0]:g} to {states[-1]:g}.")
    with explaining(str(paths[0].parent), "device", "Check its files"):
        return Device(np.array(responses), band)


def _transmission(path: Path, impedance: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and S21 of one state."""
    with reading(path, "Touchstone file") as file:
        frequencies, matrices = read_scattering(file, impedance)
        if matrices.shape[1] != 2 or not matrices[:, 1, 0].any():
            raise InputError("It has no S21 of two ports. Measure from port 1 to port 2.")
        return frequencies, matrices[:, 1, 0]


def _numbers_in(name: str) -> tuple[float, ...]:
    """Return the numbers in a file name. A minus is a sign only at the start or after V or `_`."""
    found = re.findall(rf"((?:^|(?<=[vV_]))-)?({_NUMBER})", name)
    return tuple(float(sign + digits.replace(",", ".")) for sign, digits in found)


def _of_table(table: ColumnTable, unused: list[str]) -> Device:
    has = table.headers.keys()
    _report(table, unused)
    if len(has & {"code", "bit"}) != 1:
        raise InputError("It needs either a column code or a column bit, to say what a row is.")
    axes = {name: column(table, name) for name in ("device", "code", "bit") if name in has}
    if "frequency" in has:
        axes["frequency"] = column(table, "frequency", "frequency_ghz")
    values, delays = _response(table), None
    if "delay" in has and "frequency" in has and not has & {"phase", "real"}:
        values = values * np.exp(
            -2j * np.pi * axes["frequency"] * column(table, "delay", "delay_ps")
        )
    elif "delay" in has and "frequency" not in has:
        if has & {"phase", "real", "gain", "loss"}:
            raise InputError(
                "Beside a delay, a loss or a phase needs a column such as frequency_ghz."
            )
        values = delays = column(table, "delay", "delay_ps")
    elif not has & {"phase", "real"}:
        raise InputError("It has no phase. Add a column such as phase_deg or delay_ps.")
    grid, points = on_grid(values, **axes)
    require_whole(grid, **(named := dict(zip(axes, points, strict=True))))
    axis = int("device" in has)
    if "bit" in has:
        grid = _of_bits(grid, axis, np.add if delays is not None else np.multiply)
    elif not np.array_equal(named["code"], np.arange(grid.shape[axis])):
        warn(f"Codes 0 to {grid.shape[axis] - 1} are the table's from {named['code'][0]:g} up.")
    return Device(grid, named.get("frequency")) if delays is None else Device.lines(grid)


def _report(table: ColumnTable, unknown: list[str]) -> None:
    """Warn of unknown columns, of columns that another column replaces, and of skipped lines."""
    has = table.headers.keys()
    passed_over = {x for field in has & _PREFERRED.keys() for x in has & _PREFERRED[field]}
    if unused := unknown + [table.headers[field].text for field in sorted(passed_over)]:
        warn(
            f"Columns not used: {', '.join(map(repr, unused))}. If one matters, rename it like "
            "loss_db or phase_deg, or say what it is with columns= in Python."
        )
    for note in table.cells.notes:
        warn(note)


def _response(table: ColumnTable) -> np.ndarray:
    has = table.headers.keys()
    if has & {"real", "imaginary"}:
        if not has >= {"real", "imaginary"}:
            raise InputError("It has only one of the columns real and imaginary. Give both.")
        return column(table, "real") + 1j * column(table, "imaginary")
    values = np.ones(len(next(iter(table.columns.values()))), complex)
    if "gain" in has:
        level = column(table, "gain", "gain_db or gain_lin")
        if table.headers["gain"].unit == 1:
            values *= 10 ** (level / 20)
        else:
            linear = table.columns["gain"]
            table.require("gain", linear >= 0, "is no magnitude. If it is in dB, name it gain_db")
            values *= linear
    elif "loss" in has:
        values *= 10 ** (-_loss(table) / 20)
    return values * np.exp(1j * column(table, "phase", "phase_deg")) if "phase" in has else values


def _loss(table: ColumnTable) -> np.ndarray:
    """Return the loss in dB. Data sheets often list losses with the negative sign of S21."""
    loss, name = column(table, "loss", "loss_db"), table.headers["loss"].text
    if loss.min() >= 0:
        return loss
    if loss.max() <= 0:
        warn(f"Column {name!r} is never positive, so it is read as gain_db: -3 loses 3 dB.")
        return -loss
    warn(
        f"Column {name!r} has both signs, and its negative losses are read as gains. If it holds "
        "S21, where a loss is negative, name it gain_db."
    )
    return loss


def _of_bits(bits: np.ndarray, axis: int, join: np.ufunc) -> np.ndarray:
    """Combine the values of the bits, least significant first, into the value of each code."""
    if (count := bits.shape[axis]) > _MOST_BITS:
        raise InputError(f"It has {count} bits, and the limit is {_MOST_BITS}. Are they codes?")
    require_table_size(bits.size // count * 2**count)
    codes = np.full_like(bits.take([0], axis), join.identity)
    for bit in range(count):
        codes = np.concatenate([codes, join(codes, bits.take([bit], axis))], axis)
    return codes


def _data(text: str) -> list:
    return [line for line in lines_of(text) if line[1][0][:1] not in ("#", "%", "!")][:20]


def _of_matrices(paths: list[Path]) -> Device:
    """Read files with no header: a column in Hz, then a column of seconds or dB for each bit."""
    found = {}
    for path in paths:
        with reading(path, "device table") as file:
            rows = matrix_of(
                x for x in lines_of(read_text(file)) if x[1][0][:1] not in ("#", "%", "!")
            )
            is_delay = abs(rows[:, 1:]).max(initial=0) < 1e-5
            if not is_delay and not re.search(r"(?i)(?<![a-z])db(?![a-z])", file.stem):
                raise InputError(
                    "It has no header, and holds no seconds. Add a header or columns= in Python, "
                    "or put _db in the name of a file of gains."
                )
            if found.setdefault("delays" if is_delay else "gains", rows) is not rows:
                raise InputError("Give one file of delays, and at most one of gains.")
    if (delays := found.get("delays")) is None:
        raise InputError("It has no phase. Give the file of delays too.")
    gains = found.get("gains", delays * (np.arange(delays.shape[1]) == 0))
    if gains.shape != delays.shape or not np.allclose(gains[:, 0], delays[:, 0], 1e-6):
        raise InputError("The gains have other frequencies or bits than the delays. Use one sweep.")
    bits = 10 ** (gains[:, 1:] / 20) * np.exp(-2j * np.pi * delays[:, :1] * delays[:, 1:])
    return Device(_of_bits(bits.T, 0, np.multiply), delays[:, 0])
