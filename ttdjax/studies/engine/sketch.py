"""Sketches: histograms of a stream of numbers in bounded memory, for quantiles and CDFs.

A sketch holds each distinct value with its count. When there are too many values, all of them lose
as many low bits as necessary. The result depends only on the values, and not on their order or on
how they were split into chunks.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MOST_BINS = 2**14
_MANTISSA = 52


class Sketch(NamedTuple):
    """A histogram whose sorted `keys` are signed float64 bits, without `dropped` low bits."""

    keys: Int[np.ndarray, " bin"]
    counts: Int[np.ndarray, " bin"]
    dropped: int

    @classmethod
    def of(cls, values: Float[np.ndarray, " sample"]) -> "Sketch":
        """Return the sketch of the finite values."""
        values = values[np.isfinite(values)].astype(np.float64)
        bits = abs(values).view(np.int64)
        return _fitted(*np.unique(np.where(values < 0, ~bits, bits), return_counts=True), 0)

    def merge(self, other: "Sketch") -> "Sketch":
        """Return the sketch of both streams."""
        dropped = max(self.dropped, other.dropped)
        keys = np.concatenate([x.keys >> (dropped - x.dropped) for x in (self, other)])
        order = np.argsort(keys, kind="stable")
        return _fitted(keys[order], np.append(self.counts, other.counts)[order], dropped)

    @property
    def values(self) -> Float[np.ndarray, " bin"]:
        """The value of each bin: its midpoint, or zero for the bin that holds zero."""
        bits = np.where(self.keys < 0, ~self.keys, self.keys) << self.dropped
        middles = np.where(bits, bits + (1 << self.dropped >> 1), 0).view(np.float64)
        return np.where(self.keys < 0, -middles, middles)

    def quantiles(self, shares: Float[np.ndarray, " share"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the quantiles as `numpy.quantile` defines them, and a bound on each error."""
        ends = np.cumsum(self.counts)
        ranks = shares * (ends[-1] - 1)
        below, above = (
            self.values[np.searchsorted(ends, f(ranks), "right")] for f in (np.floor, np.ceil)
        )
        error = (1 << self.dropped >> 1) * 2.0**-_MANTISSA * np.maximum(abs(below), abs(above))
        return below + ranks % 1 * (above - below), error

    def cdf(self, levels: Float[np.ndarray, " level"]) -> Float[np.ndarray, " level"]:
        """Return the share of the values whose bin is at or below each level's."""
        bits = abs(levels).view(np.int64)
        keys = np.where(levels < 0, ~bits, bits) >> self.dropped
        below = np.append(0, np.cumsum(self.counts))
        return below[np.searchsorted(self.keys, keys, "right")] / below[-1]


def packed(sketches: list[Sketch]) -> Int[np.ndarray, "4 bin"]:
    """Put sketches into one array: the index of each bin's sketch, and then the fields."""
    return np.hstack([np.broadcast_arrays(index, *own) for index, own in enumerate(sketches)])


def unpacked(rows: Int[np.ndarray, "4 bin"]) -> list[Sketch]:
    """Undo `packed`."""
    parts = np.split(rows[1:], np.flatnonzero(np.diff(rows[0])) + 1, axis=1)
    return [Sketch(keys, counts, int(dropped[0])) for keys, counts, dropped in parts]


def _fitted(keys: Int[np.ndarray, " _"], counts: Int[np.ndarray, " _"], dropped: int) -> Sketch:
    """Drop the fewest bits that leave at most `MOST_BINS` distinct keys, and merge equal keys."""
    # Two neighbours stay apart until the highest bit in which they differ is dropped.
    differences = (keys[1:] ^ keys[:-1]).view(np.uint64)
    more = 0
    if len(differences) >= MOST_BINS:
        more = int(np.partition(differences, -MOST_BINS)[-MOST_BINS]).bit_length()
    firsts = np.flatnonzero(np.append(len(keys) > 0, differences >> np.uint64(more) != 0))
    return Sketch(keys[firsts] >> more, np.add.reduceat(counts, firsts), dropped + more)
