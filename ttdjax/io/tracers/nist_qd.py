"""The reader of NIST's quasi-deterministic (Q-D) channels: `qdOutput.json`, or files for ns-3."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.files import reading
from ttdjax.io.tables.headers import squeezed
from ttdjax.io.tables.numbers import is_number
from ttdjax.io.tables.text import read_text
from ttdjax.io.tracers.source import Rays, Source, amplitude_of, choose, option

NAME = "NIST Q-D's qdOutput.json or Tx0Rx1.txt"
OPTIONS = ("transmitter", "time_step", "ports")

_ANGLES = {
    "aod_zenith": "AODEL",
    "aod_azimuth": "AODAZ",
    "aoa_zenith": "AOAEL",
    "aoa_azimuth": "AOAAZ",
}
_KEYS = ("Delay", "Gain", "Phase", *_ANGLES.values())
# The order of the rows of one time step in a text file.
_ROWS = ("Delay", "Gain", "Phase", "AODEL", "AODAZ", "AOAEL", "AOAAZ")
# Q-D's sensing output spells its keys differently.
_SPELLINGS = {squeezed(key): key for key in (*_KEYS, "TX", "RX", "PAA_TX", "PAA_RX")}
_LINK_FILE = re.compile(r"(?i)Tx(\d+)Rx(\d+)")
# Empty time steps, a count of paths, and a row of delays in seconds.
_TEXT = re.compile(r"\s*(0\s+)*[1-9]\d*[ \t,]*\n\s*(\d[\d.]*[eE]-\d+[ \t,]*)+\n")
_BETWEEN = re.compile(r"[\s,\[\]]*")


def claims(source: Source) -> bool:
    if source.text[:1000].lstrip().startswith(("{", "[")):
        return bool(re.search(r'(?i)"AOD_?AZ"', source.text))
    return bool(_TEXT.match(source.text[:100_000]) or _link_files(source))


def read(source: Source) -> Rays:
    notes: list[str] = []
    links = _links(source, notes)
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


def _links(source: Source, notes: list[str]) -> list[dict[str, Any]]:
    if source.text.lstrip().startswith(("{", "[")):
        return _objects(source.text)
    notes.append(
        "Each node is taken to have one array. With several, their blocks count as time steps."
    )
    links = []
    for path in _link_files(source):
        with reading(path, "a link of Q-D") as file:
            links.append(_link_of_text(read_text(file), file.name))
    return links or [_link_of_text(source.text, source.path.name if source.path else "")]


def _link_files(source: Source) -> list[Path]:
    """List the links in a folder such as `QdFiles`."""
    inside = source.path.glob("*.txt") if source.path and source.path.is_dir() else ()
    return sorted(path for path in inside if _LINK_FILE.fullmatch(path.stem))


def _link_of_text(text: str, name: str) -> dict[str, Any]:
    """Read each time step's count of paths and, unless that is 0, its seven rows."""
    nodes = _LINK_FILE.search(name)
    link: dict[str, Any] = {
        "TX": int(nodes[1]) if nodes else 0,
        "RX": int(nodes[2]) if nodes else 0,
    }
    link |= {key: [] for key in _ROWS}
    numbered = enumerate((line.replace(",", " ").split() for line in text.splitlines()), 1)
    lines = ((number, words) for number, words in numbered if words)
    for number, words in lines:
        if len(words) != 1 or not words[0].isdigit():
            raise InputError(f"Line {number} should hold a count of paths. Write the file again.")
        count = int(words[0])
        for key in _ROWS:
            row, values = next(lines, ("after the last", [])) if count else (number, [])
            if len(values) != count or not all(map(is_number, values)):
                raise InputError(f"Line {row} should hold {count} of {key}. Write the file again.")
            link[key].append(list(map(float, values)))
    return link


def _objects(text: str) -> list[dict[str, Any]]:
    """Parse the JSON objects: one on each line as Q-D writes them, or indented, or in a list."""
    decoder, at, found = json.JSONDecoder(), 0, []
    while (at := _BETWEEN.match(text, at).end()) < len(text):  # pyright: ignore[reportOptionalMemberAccess]
        value, at = decoder.raw_decode(text, at)
        found.append({_SPELLINGS.get(squeezed(key), key): x for key, x in value.items()})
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
    """List the time steps. MATLAB may write no brackets around a single item."""
    return value if isinstance(value, list) else [value]
