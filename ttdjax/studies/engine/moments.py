"""Streaming statistics in float64, whose memory does not grow with the number of samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from scipy.special import stdtrit


class Moments(NamedTuple):
    """The count, mean, sum of squared deviations and extremes of a stream of arrays."""

    n: np.ndarray | Array
    mean: np.ndarray | Array
    squares: np.ndarray | Array
    lowest: np.ndarray | Array
    highest: np.ndarray | Array

    def merge(self, other: "Moments") -> "Moments":
        """Merge two sets of moments by Chan's update, which never subtracts two large sums."""
        count = self.n + other.n
        step, share = other.mean - self.mean, other.n / count
        parts = (
            count,
            self.mean + step * share,
            self.squares + other.squares + step**2 * self.n * share,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )
        return Moments(*map(np.asarray, parts))

    @property
    def std(self) -> np.ndarray:
        """The sample standard deviation, which is NaN for a single sample."""
        return np.asarray(np.sqrt(self.squares / (self.n - 1 if self.n > 1 else np.nan)))

    @property
    def confidence(self) -> np.ndarray:
        """The half-width of Student's 95% confidence interval for the mean."""
        return np.asarray(stdtrit(max(self.n - 1, 1), 0.975) * self.std / np.sqrt(self.n))
