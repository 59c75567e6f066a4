"""A sketch counts a stream of numbers in bounded memory, for their quantiles and their CDF.

It holds each distinct value with its count. Once there are too many, all lose as many of their last
bits as it takes. What is left depends on the values alone, and not on their order or their chunks.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MOST_BINS = 2**14
_MANTISSA = 52


class Sketch(NamedTuple):
    """The `keys` ascend. They are the signed bits of float64 values, less `dropped` ones."""

    keys: Int[np.ndarray, " bin"]
    counts: Int[np.ndarray, " bin"]
    dropped: int

    @classmethod
    def of(cls, values: Float[np.ndarray, " sample"]) -> "Sketch":
        """Count the finite ones of these values."""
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
        """Each bin stands for its middle, but that of zero for zero."""
        bits = np.where(self.keys < 0, ~self.keys, self.keys) << self.dropped
        middles = np.where(bits, bits + (1 << self.dropped >> 1), 0).view(np.float64)
        return np.where(self.keys < 0, -middles, middles)

    def quantiles(self, shares: Float[np.ndarray, " share"]) -> tuple[np.ndarray, np.ndarray]:
        """Return them as `numpy.quantile` defines them, and the most that each can be off by."""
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
    """Join equal keys, after dropping the fewest bits that leave few enough."""
    # Two neighbours stay apart until the highest bit in which they differ is dropped.
    differences = (keys[1:] ^ keys[:-1]).view(np.uint64)
    more = 0
    if len(differences) >= MOST_BINS:
        more = int(np.partition(differences, -MOST_BINS)[-MOST_BINS]).bit_length()
    firsts = np.flatnonzero(np.append(len(keys) > 0, differences >> np.uint64(more) != 0))
    return Sketch(keys[firsts] >> more, np.add.reduceat(counts, firsts), dropped + more)
