"""From Sionna's paths between many ports to those between the centres of its two arrays.

A port is an antenna in one polarisation: all antennas in the first, and then all in the second.
Sionna's arrays are grids about their centre, so antennas `i` and `n - 1 - i` lie opposite.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree

from ttdjax.errors import InputError
from ttdjax.io.tracers.source import option

# Each `[user, rx port, tx port, path]`; or, at the end, `[user, path]`.
Fields = dict[str, np.ndarray]

_ENDS = {1: "aoa", 2: "aod"}
# Two antennas see the same path if its directions and relative delay differ by less.
_SAME_PATH = 0.1
_TOLERATED_TURNS = 0.01


def between_centers(
    a: np.ndarray, fields: Fields, ports: tuple[int, int] | None, notes: list[str], can_move: bool
) -> Fields:
    """The fields with `amplitude`, `rank` and, if it can be found, the complex `a`."""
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
    if is_synthetic and sizes != [1, 1]:
        turns = [_turns_to_center(own["a"], link, axis) for axis in _ENDS]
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
    return link


def _n_antennas(a: np.ndarray, fields: Fields, axis: int, is_synthetic: bool) -> int:
    """Half of the ports, if the second half is the same antennas in another polarisation."""
    count = a.shape[axis]
    if count % 2:
        return count
    if not is_synthetic:
        first, second = np.split(fields["delay"], 2, axis)
        return count // 2 if np.array_equal(first, second) else count
    # Moving an antenna turns only its phase, and by the direction.
    first, second = np.split(abs(a), 2, axis)
    if not np.allclose(first, second, rtol=1e-3, atol=0):
        return count // 2
    link = {name: values[:, 0, 0] for name, values in fields.items()}
    return count if _turns_to_center(a, link, axis) is not None else count // 2


def _turns_to_center(a: np.ndarray, link: Fields, axis: int) -> np.ndarray | None:
    """From a synthetic array's first antenna: half of the unwrapped phase to its last."""
    along = np.moveaxis(a, axis, 0)
    along = np.take_along_axis(along, abs(along[:1]).argmax(axis=2, keepdims=True), axis=2)[:, :, 0]
    real, turns = abs(along[0]) > 1e-30, np.zeros(along.shape[1:])
    count, along = len(along), along[:, real]
    if count == 1 or not real.any():
        return turns
    steps = np.angle(along[1:] * along[:-1].conj()) / (2 * np.pi)
    breaks = np.flatnonzero(abs(_wrap(steps - steps[0])).max(axis=1) > _TOLERATED_TURNS)
    n_rows = breaks[0] + 1 if len(breaks) else count
    directions = _directions(link, _ENDS[axis])[real]
    down = _unwrapped(steps[0], directions)
    across = _unwrapped(np.angle(along[n_rows % count] * along[0].conj()) / (2 * np.pi), directions)
    if down is None or across is None or count % n_rows:
        return None
    column, row = np.divmod(np.arange(count)[:, None], n_rows)
    grid = row * down + column * across
    if (
        abs(_wrap(np.angle(along * along[0].conj()) / (2 * np.pi) - grid)).max()
        > 5 * _TOLERATED_TURNS
    ):
        return None
    turns[real] = grid[-1] / 2
    return turns


def _unwrapped(turns: np.ndarray, directions: np.ndarray) -> np.ndarray | None:
    """`directions @ step` for the shortest step, in wavelengths, that gives all these phases."""
    basis, rest = [], directions
    while len(basis) < 3 and (lengths := np.linalg.norm(rest, axis=1)).max() > 1e-3:
        basis.append(lengths.argmax())
        unit = rest[basis[-1]] / lengths.max()
        rest = rest - np.outer(rest @ unit, unit)
    wraps = np.array(list(itertools.product(range(-2, 3), repeat=len(basis))))
    steps = (turns[basis] + wraps) @ np.linalg.pinv(directions[basis]).T
    for step in sorted(steps, key=np.linalg.norm):
        misses = _wrap(turns - directions @ step)
        if np.linalg.norm(step) <= 2 and abs(misses).max() < _TOLERATED_TURNS:
            return directions @ step + misses
    return None


def _midway(first: Fields, second: Fields) -> Fields:
    """The mean of what two opposite pairs of antennas see. Each has its own order of paths."""

    def places(link: Fields) -> np.ndarray:
        real = link["rank"] > 0
        parts = [np.nonzero(real)[0], np.log(link["delay"][real] + 1e-8)]
        return np.column_stack([*parts, *(_directions(link, end)[real] for end in _ENDS.values())])

    if not (first["rank"].any() and second["rank"].any()):
        return first
    gaps, nearest = KDTree(places(second)).query(places(first), distance_upper_bound=_SAME_PATH)
    is_matched, nearest = np.isfinite(gaps), np.asarray(nearest)
    ours = tuple(index[is_matched] for index in np.nonzero(first["rank"]))
    theirs = tuple(index[nearest[is_matched]] for index in np.nonzero(second["rank"]))
    mean = {name: values.copy() for name, values in first.items()}
    for name, values in mean.items():
        gap = second[name][theirs] - values[ours]
        values[ours] += (2 * np.pi * _wrap(gap / (2 * np.pi)) if "azimuth" in name else gap) / 2
    return mean


def _directions(link: Fields, end: str) -> np.ndarray:
    azimuth, zenith = (
        np.nan_to_num(link[f"{end}_{x}"], posinf=0, neginf=0) for x in ("azimuth", "zenith")
    )
    across = np.sin(zenith)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], axis=-1)


def _wrap(turns: np.ndarray) -> np.ndarray:
    return turns - np.round(turns)
