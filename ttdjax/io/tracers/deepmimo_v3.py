"""The reader of a DeepMIMO v3 folder: `params.mat`, and files like `BS1_UE_0-100.mat`."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.arrays import read_arrays
from ttdjax.io.files import reading
from ttdjax.io.tracers.source import Rays, Source, amplitude_of, as_carrier, choose, option

NAME = "a DeepMIMO v3 folder"
OPTIONS = ("transmitter", "time_step", "ports")

_USERS = re.compile(r"BS(\d+)_UE_(\d+)-(\d+)\.mat")
_ANGLES = {"phase": 0, "aoa_azimuth": 3, "aoa_zenith": 4, "aod_azimuth": 5, "aod_zenith": 6}
_DELAY, _POWER, _N_ROWS = 1, 2, 7
_POLARIZED = {(0, 0): "VV", (0, 1): "VH", (1, 0): "HV", (1, 1): "HH"}
_AGAIN = "Download the scenario again"


def claims(source: Source) -> bool:
    if source.path is not None and source.path.is_dir():
        return (source.path / "params.mat").is_file() or any(source.path.glob("BS*_UE_*.mat"))
    keys = set(source.arrays) if source.path else set()
    return {"carrier_freq", "num_BS"} <= keys or bool(
        {"channels", "channels_VV"} & keys and "rx_locs" in keys
    )


def read(source: Source) -> Rays:
    assert source.path is not None
    folder, notes = source.path if source.path.is_dir() else source.path.parent, []
    with reading(folder / "params.mat", "scenario's parameters", _AGAIN) as file:
        parameters = read_arrays(file)
        carrier, sent = as_carrier(parameters["carrier_freq"]), parameters["transmit_power"].item()
    names = [source.path] if _USERS.fullmatch(source.path.name) else _files(source, folder, notes)
    files = sorted((*map(int, _USERS.findall(path.name)[0]), path) for path in names)
    stations = sorted({station for station, *_ in files})
    chosen = stations[choose(source, "transmitter", stations, notes)]

    labels: list[int] = []
    links: dict[str, list[np.ndarray]] = {}
    for _, start, end, path in (file for file in files if file[0] == chosen):
        if labels and start != labels[-1] + 1:
            raise InputError(f"{path.name} does not follow user {labels[-1]}. {_AGAIN}.")
        with reading(path, "DeepMIMO's channels", _AGAIN):
            for name, cell in read_arrays(path).items():
                if name.startswith("channels"):
                    links.setdefault(name, []).extend(_links(cell, end - start))
        labels += range(start, end)
    parts = links[_polarization(source, links, notes)]
    rows = np.hstack(parts)
    fields = {name: np.deg2rad(rows[row]) for name, row in _ANGLES.items()}
    fields |= {"delay": rows[_DELAY], "amplitude": amplitude_of(rows[_POWER] - sent)}
    user = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    return Rays(np.array(labels), user, fields, carrier, notes=tuple(notes))


def _files(source: Source, folder: Path, notes: list[str]) -> list[Path]:
    """List one time step's files. Each step has a folder or a prefix such as `scene_0`."""
    steps: dict[int, list[Path]] = {}
    for path in (*folder.glob("*.mat"), *folder.glob("scene_*/*.mat")):
        if _USERS.search(path.name):
            number = re.match(r"scene_(\d+)", str(path.relative_to(folder)))
            steps.setdefault(int(number[1]) if number else 0, []).append(path)
    if not steps:
        raise InputError(f"It has no file like BS1_UE_0-100.mat. {_AGAIN}.")
    return steps[sorted(steps)[choose(source, "time_step", sorted(steps), notes)]]


def _links(cell: Any, count: int) -> list[np.ndarray]:
    records = cell if isinstance(cell, list) else [cell]
    parts = [np.asarray(x["p"] if isinstance(x, dict) else x, float) for x in records]
    if len(parts) != count or any(x.size and (x.ndim != 2 or len(x) < _N_ROWS) for x in parts):
        raise InputError(f"It must hold {count} users, each with p of 8 rows. {_AGAIN}.")
    return [part[:_N_ROWS] if part.size else np.empty((_N_ROWS, 0)) for part in parts]


def _polarization(source: Source, links: dict[str, list[np.ndarray]], notes: list[str]) -> str:
    if "channels" in links and source.ports in (None, (0, 0)):
        return "channels"
    names = {ports: f"channels_{x}" for ports, x in _POLARIZED.items() if f"channels_{x}" in links}
    if not names or source.ports not in (None, *names):
        raise InputError(f"It has no channels for the ports {source.ports or (0, 0)}. Check them.")
    if source.ports:
        return names[source.ports]
    name = max(names.values(), key=lambda x: np.sum(amplitude_of(np.hstack(links[x])[_POWER]) ** 2))
    notes.append(
        f"{name} has the most power, and is used. For VH, say, give {option('ports', '0,1')}."
    )
    return name
