"""Conversion of Sionna's paths between many ports into paths between the two array centres.

A port is an antenna in one polarisation. Sionna lists all antennas in the first polarisation, and
then all in the second. Its arrays are grids about their centre, so antennas `i` and `n - 1 - i` lie
opposite each other.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from ttdjax.errors import InputError
from ttdjax.io.tracers.sionna_grids import Grid, grid_of, is_usual_line, orientation_of, wrap
from ttdjax.io.tracers.source import option
from ttdjax.model.channels.traced_arrays import TracedArrays, unit_vectors

# Each array is `[user, rx port, tx port, path]`, or `[user, path]` for a single link.
Fields = dict[str, np.ndarray]
Index = tuple[np.ndarray, ...]
# Pairs of a slice of users and the grid that was fitted to their paths.
Grids = list[tuple[slice, Grid]]

_ENDS = {1: "aoa", 2: "aod"}
# Two antennas see the same path if its directions and relative delay differ by less than this.
_SAME_PATH = 0.1


class _Phases(NamedTuple):
    """The antennas' phases at one end, in turns, on the `[user, path]` entries in `real`."""

    turns: Float[np.ndarray, "antenna path"]
    directions: Float[np.ndarray, "path 3"]
    real: Bool[np.ndarray, "user _"]


def between_centers(
    a: np.ndarray,
    fields: Fields,
    ports: tuple[int, int] | None,
    notes: list[str],
    can_move: bool,
    carrier: float | None,
) -> tuple[Fields, TracedArrays]:
    """Return the fields between the array centres, and the traced arrays.

    The fields gain `amplitude` and `rank`, and also `a` if the phases can be determined.
    """
    counts, is_synthetic = a.shape[1:3], fields["delay"].shape[1:3] == (1, 1)
    if ports and not all(port < count for port, count in zip(ports, counts, strict=True)):
        raise InputError(f"ports = {ports} is beyond its {counts[0]} rx and {counts[1]} tx ports.")
    rx, tx = sizes = [_n_antennas(a, fields, axis, is_synthetic) for axis in _ENDS]
    split = a.reshape(len(a), counts[0] // rx, rx, counts[1] // tx, tx, a.shape[-1])
    power = abs(split) ** 2
    if ports:
        pair = (ports[0] // rx, ports[1] // tx)
        rank = power[:, pair[0], :, pair[1]]
    else:
        totals = power.sum(axis=(0, 2, 4, 5))
        pair, rank = np.unravel_index(totals.argmax(), totals.shape), power.sum(axis=(1, 3))
    if counts != (rx, tx) and not ports:
        notes.append(
            "Paths are ranked by their power in all polarisations. Rates use the strongest pair, "
            f"that of ports {pair[0] * rx},{pair[1] * tx}. Choose with {option('ports', 'RX,TX')}."
        )
    own = {name: np.broadcast_to(x, a.shape)[:, :rx, :tx] for name, x in fields.items()}
    own |= {"a": split[:, pair[0], :, pair[1]], "rank": rank}

    def between(receive: int, transmit: int) -> Fields:
        return {name: values[:, receive, transmit] for name, values in own.items()}

    link, arrays = between(0, 0), f"arrays of {tx} and {rx} antennas"
    seen = [
        _synthetic_phases(own["a"], link, axis)
        if is_synthetic
        else _explicit_phases(own, axis, carrier)
        for axis in _ENDS
    ]
    grids = [_grids(x, axis, is_synthetic) for x, axis in zip(seen, _ENDS, strict=True)]
    if is_synthetic and sizes != [1, 1]:
        turns = [_turns_to_center(*end) for end in zip(seen, grids, strict=True)]
        found = None if turns[0] is None or turns[1] is None else turns[0] + turns[1]
        link = link if found is None else link | {"a": link["a"] * np.exp(2j * np.pi * found)}
    elif sizes != [1, 1] and can_move:
        link = found = _midway(between((rx - 1) // 2, (tx - 1) // 2), between(rx // 2, tx // 2))
    else:
        found = link if sizes == [1, 1] else None
    if found is None and ports:
        link = between(ports[0] % rx, ports[1] % tx)
        notes.append(f"Ports {ports[0]},{ports[1]} stand for the centres of the {arrays}.")
    link["amplitude"] = abs(link["a"])
    if found is None and not ports:
        del link["a"]
        cause = "they are no regular grids" if is_synthetic else "the carrier is not given"
        notes.append(
            f"Phases are not used: the centres of its {arrays} cannot be found, as {cause}. To let "
            f"two antennas stand for them, give {option('ports', '0,0')}."
        )
    elif found is not None and sizes != [1, 1]:
        notes.append(f"Paths are those between the centres of its {arrays}, taken for even grids.")
    return link, _shown_by(grids[0], grids[1], len(a), notes)


def _shown_by(
    receivers: Grids | None, transmitter: Grids | None, n_users: int, notes: list[str]
) -> TracedArrays:
    arrays = TracedArrays()
    for _, grid in transmitter or ():
        arrays = TracedArrays(orientation_of(grid), None, grid.positions)
    if not receivers:
        return arrays
    angles, are_lines = np.zeros((n_users, 3)), True
    for users, grid in receivers:
        angles[users] = 0 if (found := orientation_of(grid)) is None else found
        are_lines = are_lines and is_usual_line(grid, angles[users][0])
    if not are_lines:
        notes.append("Rates take a half-wavelength line at the receiver. The traced array is none.")
    return arrays._replace(receive_orientation=angles)


def _n_antennas(a: np.ndarray, fields: Fields, axis: int, is_synthetic: bool) -> int:
    """Count the antennas: half the ports if the second half is a second polarisation, else all."""
    count = a.shape[axis]
    if count % 2:
        return count
    if not is_synthetic:
        first, second = np.split(fields["delay"], 2, axis)
        return count // 2 if np.array_equal(first, second) else count
    # Moving an antenna changes only its phase, by an amount that the direction determines.
    first, second = np.split(abs(a), 2, axis)
    if not np.allclose(first, second, rtol=1e-3, atol=0):
        return count // 2
    link = {name: values[:, 0, 0] for name, values in fields.items()}
    seen = _synthetic_phases(a, link, axis)
    if not seen.real.any() or grid_of(seen.turns, seen.directions):
        return count
    # Two polarisations may differ only in sign, and a grid can fit that by chance on few paths.
    by_sign = np.allclose(*np.split(a**2, 2, axis), rtol=1e-3, atol=0)
    return count // 2 if by_sign or _grids(seen, axis, is_exact=True) is None else count


def _synthetic_phases(a: np.ndarray, link: Fields, axis: int) -> _Phases:
    along = np.moveaxis(a, axis, 0)
    along = np.take_along_axis(along, abs(along[:1]).argmax(axis=2, keepdims=True), axis=2)[:, :, 0]
    real = abs(along[0]) > 1e-30
    return _Phases(
        np.angle(along[:, real]) / (2 * np.pi), _directions(link, _ENDS[axis])[real], real
    )


def _explicit_phases(own: Fields, axis: int, carrier: float | None) -> _Phases:
    """Compute the antennas' phases from the delays of the paths that every antenna sees."""
    links = [
        {name: np.moveaxis(values, axis, 0)[antenna, :, 0] for name, values in own.items()}
        for antenna in range(own["a"].shape[axis] if carrier else 1)
    ]
    delays = np.full((len(links), *links[0]["delay"].shape), np.nan)
    directions = np.zeros((*delays.shape[1:], 3))
    for antenna, link in enumerate(links):
        ours, theirs = _matched(links[0], link)
        delays[antenna][ours] = link["delay"][theirs]
        directions[ours] += _directions(link, _ENDS[axis])[theirs] / len(links)
    real = np.asarray(np.isfinite(delays).all(axis=0))
    return _Phases(-delays[:, real] * (carrier or 0), directions[real], real)


def _grids(seen: _Phases, axis: int, is_exact: bool) -> Grids | None:
    """Fit one grid to all users, or one grid to each receiver if their orientations may differ."""
    if len(seen.turns) == 1 or not seen.real.any():
        return []
    shared = grid_of(seen.turns, seen.directions, is_exact)
    whole = shared and [(slice(None), shared)]
    if _ENDS[axis] == "aod" or (shared and shared.is_certain):
        return whole
    ends, grids = np.cumsum([0, *seen.real.sum(axis=1)]), []
    for user in np.flatnonzero(np.diff(ends)):
        paths = slice(ends[user], ends[user + 1])
        if (grid := grid_of(seen.turns[:, paths], seen.directions[paths], is_exact)) is None:
            return whole
        grids.append((slice(user, user + 1), grid))
    return grids


def _turns_to_center(seen: _Phases, grids: Grids | None) -> np.ndarray | None:
    if grids is None:
        return None
    turns = np.zeros(seen.real.shape)
    turns[seen.real] = np.concatenate([grid.to_center for _, grid in grids] or [[0]])
    return turns


def _matched(first: Fields, second: Fields) -> tuple[Index, Index]:
    """Match the paths of two antenna pairs, each of which lists its paths in its own order."""

    def places(link: Fields) -> np.ndarray:
        real = link["rank"] > 0
        parts = [np.nonzero(real)[0], np.log(link["delay"][real] + 1e-8)]
        return np.column_stack([*parts, *(_directions(link, end)[real] for end in _ENDS.values())])

    gaps, nearest = KDTree(places(second)).query(places(first), distance_upper_bound=_SAME_PATH)
    is_matched, nearest = np.isfinite(gaps), np.asarray(nearest)
    ours = tuple(index[is_matched] for index in np.nonzero(first["rank"] > 0))
    return ours, tuple(index[nearest[is_matched]] for index in np.nonzero(second["rank"] > 0))


def _midway(first: Fields, second: Fields) -> Fields:
    """Return the mean of what two opposite pairs of antennas see."""
    ours, theirs = _matched(first, second)
    mean = {name: values.copy() for name, values in first.items()}
    for name, values in mean.items():
        gap = second[name][theirs] - values[ours]
        values[ours] += (2 * np.pi * wrap(gap / (2 * np.pi)) if "azimuth" in name else gap) / 2
    return mean


def _directions(link: Fields, end: str) -> np.ndarray:
    angles = (link[f"{end}_{name}"] for name in ("azimuth", "zenith"))
    return unit_vectors(*(np.nan_to_num(x, posinf=0, neginf=0) for x in angles))
