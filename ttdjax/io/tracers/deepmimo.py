"""The reader of a DeepMIMO v4 folder or a result of `deepmimo.load`. It needs no `deepmimo`."""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.arrays import read_arrays
from ttdjax.io.files import reading
from ttdjax.io.tables.text import read_text
from ttdjax.io.tracers.source import (
    Rays,
    Source,
    amplitude_of,
    as_carrier,
    choose,
    from_matrices,
    option,
)

NAME = "a DeepMIMO v4 folder or Dataset"
OPTIONS = ("transmitter", "time_step", "vertical")

_ANGLES = {
    "phase": "phase",
    "aod_azimuth": "aod_az",
    "aod_zenith": "aod_el",
    "aoa_azimuth": "aoa_az",
    "aoa_zenith": "aoa_el",
}
_POWER = re.compile(r"power(_t(\d+)_tx(\d+)_r(\d+)\.(?:npz|mat))")


class _Convention(NamedTuple):
    vertical: str | None = None
    phases: str | None = None
    arrives_forward: bool = False


# Each tracer's conventions as DeepMIMO 4.0.5 converts them, keyed by a word in the tracer's name.
_CONVENTIONS = {
    "sionna": _Convention("zenith", "without_carrier"),
    "insite": _Convention("zenith", "with_carrier"),
    "matlab": _Convention("zenith"),
    "omniverse": _Convention("elevation", arrives_forward=True),
    "aodt": _Convention("elevation", arrives_forward=True),
}


class _Link(NamedTuple):
    """One transmitter, given as (set, index in the set), and one set of receivers."""

    transmitter: tuple[int, int]
    to_station: bool
    matrix: Callable[[str], Any]


def claims(source: Source) -> bool:
    if source.path is None:
        return _members(source.given) is not None or {"aod_az", "rt_params"} <= set(source.arrays)
    return source.path.name == "params.json" or (source.path / "params.json").is_file()


def read(source: Source) -> Rays:
    notes: list[str] = []
    tracing, links = (_from_folder if source.path else _from_dataset)(source, notes)
    transmitters = sorted({link.transmitter for link in links})
    chosen = transmitters[choose(source, "transmitter", range(len(transmitters)), notes)]
    links = [link for link in links if link.transmitter == chosen]
    if any(link.to_station for link in links):
        users = [link for link in links if not link.to_station]
        notes.append(
            f"Receivers that also transmit are {'left out' if users else 'the only users'}."
        )
        links = users or links

    fields = {field: np.deg2rad(_joined(links, key)) for field, key in _ANGLES.items()}
    fields |= {"delay": _joined(links, "delay"), "amplitude": amplitude_of(_joined(links, "power"))}
    if len(shapes := {values.shape for values in fields.values()}) > 1:
        raise InputError(f"Its matrices differ in shape: {sorted(shapes)}. Convert it again.")
    tracer = str(tracing.get("raytracer_name"))
    known = next((x for word, x in _CONVENTIONS.items() if word in tracer.lower()), _Convention())
    if (source.vertical or known.vertical or _vertical_of(fields, tracer)) == "elevation":
        fields |= {name: np.pi / 2 - fields[name] for name in ("aod_zenith", "aoa_zenith")}
    if known.arrives_forward:
        fields["aoa_azimuth"] = fields["aoa_azimuth"] % (2 * np.pi) - np.pi
        fields["aoa_zenith"] = np.pi - fields["aoa_zenith"]
    return from_matrices(
        fields,
        fields["amplitude"] > 0,
        *notes,
        carrier=as_carrier(tracing["frequency"]),
        phases=known.phases,
        doubt=f"it is unknown whether those of {tracer!r} have the carrier's term",
    )


def _from_folder(source: Source, notes: list[str]) -> tuple[Mapping[str, Any], list[_Link]]:
    assert source.path is not None
    folder = source.path if source.path.is_dir() else source.path.parent
    with reading(folder / "params.json", "JSON") as file:
        parameters = json.loads(read_text(file))
        tracing, sets = parameters["rt_params"], parameters.get("txrx_sets", {}).values()
        stations = {own["id"] for own in sets if own.get("is_tx")}
    # A dynamic scenario has a folder for each time step.
    is_scene = any(folder.glob("power_t*"))
    scenes = [folder] if is_scene else sorted({x.parent for x in folder.glob("*/power_t*")})
    scene = (scenes or [folder])[choose(source, "time_step", range(len(scenes) or 1), notes)]
    # Keyed by stem, so that a set saved in both formats counts once.
    found = {x.stem: match for x in sorted(scene.iterdir()) if (match := _POWER.fullmatch(x.name))}
    return tracing, [
        _Link(
            (int(match[2]), int(match[3])),
            int(match[4]) in stations,
            lambda key, ending=match[1]: _saved_matrix(scene / f"{key}{ending}", key),
        )
        for match in found.values()
    ]


def _saved_matrix(path: Path, key: str) -> Any:
    if not path.is_file():
        raise InputError(f"{path.name} is missing. Download or convert the scenario again.")
    with reading(path, "a matrix", "Download or convert the scenario again"):
        return read_arrays(path)[key]


def _from_dataset(source: Source, notes: list[str]) -> tuple[Mapping[str, Any], list[_Link]]:
    given = source.given
    scenes = (_members(given) if "n_scenes" in getattr(given, "__dict__", ()) else None) or [given]
    scene = scenes[choose(source, "time_step", range(len(scenes)), notes)]
    datasets = _members(scene) or [scene]
    ids = [
        x["txrx"] if "txrx" in set(x) else {"tx_set_id": 0, "tx_idx": i}
        for i, x in enumerate(datasets)
    ]
    stations = {own["tx_set_id"] for own in ids}
    return datasets[0]["rt_params"], [
        _Link((own["tx_set_id"], own["tx_idx"]), own.get("rx_set_id") in stations, x.__getitem__)
        for own, x in zip(ids, datasets, strict=True)
    ]


def _members(given: Any) -> list[Any] | None:
    """List the members of a `MacroDataset`. It forwards unknown attributes, so use `__dict__`."""
    return getattr(given, "__dict__", {}).get("datasets")


def _joined(links: list[_Link], key: str) -> np.ndarray:
    parts = [np.asarray(link.matrix(key), float) for link in links]
    if wrong := [part.shape for part in parts if part.ndim != 2]:
        raise InputError(f"{key} has shape {wrong[0]}, not [user, path]. Load all of its matrices.")
    width = max(part.shape[1] for part in parts)
    return np.concatenate(
        [np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=np.nan) for x in parts]
    )


def _vertical_of(fields: dict[str, np.ndarray], tracer: str) -> str:
    angles = np.array([fields["aod_zenith"], fields["aoa_zenith"]])
    if (angles < 0).any() != (angles > np.pi / 2 + 1e-4).any():
        return "elevation" if (angles < 0).any() else "zenith"
    raise InputError(
        f"It is unknown whether {tracer!r} counts aod_el from the zenith or from the horizon. Give "
        f"--vertical zenith or {option('vertical', 'elevation')}."
    )
