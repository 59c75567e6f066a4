"""Tallies: the running totals of one sweep point. A checkpoint holds a list of them."""

from typing import NamedTuple

import numpy as np

from ttdjax.studies.engine.moments import Moments
from ttdjax.studies.engine.sketch import Sketch, packed, unpacked

GAIN_LEVELS = 500
# A narrow lobe can exceed the highest gain that was foreseen. More levels follow, each 1% higher.
LEVELS_ABOVE, LEVEL_RATIO = 1000, 1.01
ANGLE_BINS = 90
MOST_LISTED_FAILURES = 100_000

# Flat keys make a tally easy to store: "done", "sum/<name>", "values/<metric>/<moment>" and so on.
Tally = dict[str, np.ndarray]


class Totals(NamedTuple):
    """The totals of one chunk over all devices. The first axis of a statistic is the method.

    `values` holds each metric's `[method, sample, ...]` array, with NaN for failed samples. It is
    empty unless quantiles or the samples themselves were requested.
    """

    size: int
    sums: dict[str, np.ndarray]
    moments: dict[str, Moments]
    failed: np.ndarray
    values: dict[str, np.ndarray]


def n_done(tally: Tally) -> int:
    """Count the samples that the tally has seen."""
    return int(tally.get("done", 0))


def has_values(tally: Tally) -> bool:
    """Tell whether any sample has succeeded."""
    return any(name.startswith("values/") for name in tally)


def count(tally: Tally, fault: str) -> np.ndarray:
    """Count each method's samples that had a fault. Version 1 counted only failures."""
    return tally.get(f"sum/n_{fault}", 0 * tally["sum/n_failed"])


def moments(tally: Tally, name: str) -> Moments:
    """Return the moments of `"values/<metric>"`, or of the paired `"differences/<metric>"`."""
    return Moments(*(tally[f"{name}/{field}"] for field in Moments._fields))


def sketches(tally: Tally, metric: str) -> list[Sketch]:
    """List a metric's sketches: by method, and within a method by the entries of a vector."""
    return unpacked(tally[f"sketch/{metric}"]) if f"sketch/{metric}" in tally else []


def add(tally: Tally, totals: Totals, sketching: bool = False, keeping: bool = False) -> Tally:
    """Return the tally after one more chunk, with sketches of its values or the values if asked."""
    new = tally | {"done": np.asarray(n_done(tally) + totals.size)}
    if len(totals.failed):
        listed = np.append(tally.get("failed", totals.failed[:0]), totals.failed)
        new["failed"] = listed[:MOST_LISTED_FAILURES]
    for name, total in totals.sums.items():
        new[f"sum/{name}"] = np.asarray(tally.get(f"sum/{name}", 0) + total)
    for name, found in totals.moments.items():
        if found.n:
            found = moments(tally, name).merge(found) if f"{name}/n" in tally else found
            new |= {f"{name}/{field}": part for field, part in found._asdict().items()}
    for name, values in totals.values.items():
        if keeping:
            new[f"samples/{name}"] = np.concatenate(
                [tally.get(f"samples/{name}", values[:, :0]), values], 1
            )
        if sketching and len(totals.failed) < totals.size:
            own = list(map(Sketch.of, np.moveaxis(values, 1, -1).reshape(-1, totals.size)))
            before = sketches(tally, name)
            new[f"sketch/{name}"] = packed(list(map(Sketch.merge, before, own)) if before else own)
    return new
