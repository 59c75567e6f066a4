"""What a run has found so far at one point of a sweep. A checkpoint is a list of these."""

from typing import NamedTuple

import numpy as np

from ttdjax.studies.engine.moments import Moments

GAIN_LEVELS = 500
ANGLE_BINS = 90

# Flat names keep it storable: "done", "sum/<name>", "values/<metric>/<moment>", and so on.
Tally = dict[str, np.ndarray]


class Chunk(NamedTuple):
    """One chunk's results, on the host. Arrays start with the method and end with the sample."""

    size: int
    values: dict[str, np.ndarray]
    sums: dict[str, np.ndarray]
    angles: np.ndarray | None


def n_done(tally: Tally) -> int:
    """How many samples the tally has seen."""
    return int(tally.get("done", 0))


def moments(tally: Tally, kind: str, metric: str) -> Moments:
    """The moments of a metric's `"values"`, or of their paired `"differences"`."""
    return Moments(*(tally[f"{kind}/{metric}/{field}"] for field in Moments._fields))


def add(tally: Tally, chunk: Chunk) -> Tally:
    """The tally after one more chunk."""
    new = tally | {"done": np.asarray(n_done(tally) + chunk.size)}
    sums = dict(chunk.sums)
    if chunk.angles is not None:
        bins = np.clip((chunk.angles / np.pi + 0.5) * ANGLE_BINS, 0, ANGLE_BINS - 1).astype(int)
        sums["angle_counts"] = np.bincount(bins, minlength=ANGLE_BINS)
        sums["angle_gains"] = np.stack(
            [np.bincount(bins, g, ANGLE_BINS) for g in chunk.values["mean_gain"]]
        )
    for name, total in sums.items():
        new[f"sum/{name}"] = np.asarray(tally.get(f"sum/{name}", 0) + total)

    for metric, values in chunk.values.items():
        if not values.shape[-1]:
            continue
        for kind, samples in (("values", values), ("differences", values[:, None] - values[None])):
            found = Moments.of(samples)
            if f"{kind}/{metric}/n" in tally:
                found = moments(tally, kind, metric).merge(found)
            new |= {f"{kind}/{metric}/{field}": part for field, part in found._asdict().items()}
    return new
