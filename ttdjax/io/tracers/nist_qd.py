"""`qdOutput.json` of NIST's quasi-deterministic channel model: an object for each link."""

import json
import re
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.tracers.source import Rays, Source, amplitude_of, choose, option

NAME = "NIST Q-D's qdOutput.json"
OPTIONS = ("transmitter", "time_step", "ports")

_ANGLES = {
    "aod_zenith": "AODEL",
    "aod_azimuth": "AODAZ",
    "aoa_zenith": "AOAEL",
    "aoa_azimuth": "AOAAZ",
}
_KEYS = ("Delay", "Gain", "Phase", *_ANGLES.values())
_BETWEEN = re.compile(r"[\s,\[\]]*")


def claims(source: Source) -> bool:
    return source.text[:1000].lstrip().startswith(("{", "[")) and '"AODAZ"' in source.text


def read(source: Source) -> Rays:
    links, notes = _objects(source.text), []
    if any("TX" not in link or "RX" not in link for link in links):
        raise InputError("An object in it has no TX or RX. Give the file qdOutput.json.")
    transmitters = sorted({link["TX"] for link in links})
    chosen = transmitters[choose(source, "transmitter", transmitters, notes)]
    links = _of_one_pair_of_arrays(source, [x for x in links if x["TX"] == chosen], notes)
    steps = [{key: _time_steps(link[key]) for key in _KEYS} for link in links]
    step = choose(source, "time_step", range(max(len(x["Delay"]) for x in steps)), notes)
    parts = []
    for link, own in zip(links, steps, strict=True):
        lists = [np.array(own[key][step : step + 1], float).ravel() for key in _KEYS]
        if len(set(map(len, lists))) > 1:
            raise InputError(f"The lists of RX {link['RX']} differ in length. Write it again.")
        paths = np.array(lists)
        parts.append(paths[:, np.isfinite(paths[1])])
    columns = dict(zip(_KEYS, np.hstack(parts), strict=True))
    fields = {name: np.deg2rad(columns[key]) for name, key in _ANGLES.items()}
    fields |= {"delay": columns["Delay"], "phase": columns["Phase"]}
    fields["amplitude"] = amplitude_of(columns["Gain"])
    user = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    # Without the carrier's term, a direct or specular path's phase is a multiple of pi.
    is_plain = all(
        abs(np.sin(x[2])).min() < 1e-5 for x in parts if x.size and np.isfinite(x[2]).all()
    )
    return Rays(
        np.array([link["RX"] for link in links]),
        user,
        fields,
        phases="without_carrier" if is_plain else None,
        doubt="they may be from enablePhase, whose convention is conjugate",
        notes=tuple(notes),
    )


def _objects(text: str) -> list[dict[str, Any]]:
    """One a line, as written; or indented or in a list, as an editor leaves them."""
    decoder, at, found = json.JSONDecoder(), 0, []
    while (at := _BETWEEN.match(text, at).end()) < len(text):  # pyright: ignore[reportOptionalMemberAccess]
        value, at = decoder.raw_decode(text, at)
        found.append(value)
    return found


def _of_one_pair_of_arrays(source: Source, links: list[Any], notes: list[str]) -> list[Any]:
    pairs = [(link.get("PAA_RX", 0), link.get("PAA_TX", 0)) for link in links]
    ports = source.ports or min(pairs)
    if ports not in pairs:
        raise InputError(f"It has no PAA_RX, PAA_TX of {ports}. Choose from {sorted(set(pairs))}.")
    if len(set(pairs)) > 1:
        notes.append(
            f"PAA_RX {ports[0]} and PAA_TX {ports[1]} are used. "
            f"Choose with {option('ports', 'RX,TX')}."
        )
    links = sorted(
        (x for x, pair in zip(links, pairs, strict=True) if pair == ports), key=lambda x: x["RX"]
    )
    if len({link["RX"] for link in links}) < len(links):
        raise InputError("It holds a link twice. Keep one run in each file.")
    return links


def _time_steps(value: Any) -> list[Any]:
    """MATLAB may write no brackets around a single item."""
    return value if isinstance(value, list) else [value]
