"""Streaming statistics in float64, whose size does not grow with the samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit


class Moments(NamedTuple):
    """The count, mean, squared deviations and extremes of a stream of arrays."""

    n: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, samples: Float[np.ndarray, "... sample"]) -> "Moments":
        """Of the samples along the last axis."""
        samples = np.asarray(samples, np.float64)
        mean = samples.mean(axis=-1)
        squares = np.square(samples - mean[..., None]).sum(axis=-1)
        parts = (samples.shape[-1], mean, squares, samples.min(axis=-1), samples.max(axis=-1))
        return cls(*map(np.asarray, parts))

    def merge(self, other: "Moments") -> "Moments":
        """Chan's update, which never subtracts two large sums."""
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
        """The sample standard deviation; NaN for one sample, which has none."""
        return np.asarray(np.sqrt(self.squares / (self.n - 1 if self.n > 1 else np.nan)))

    @property
    def confidence(self) -> np.ndarray:
        """Half the width of Student's 95% interval for the mean."""
        return np.asarray(stdtrit(max(self.n - 1, 1), 0.975) * self.std / np.sqrt(self.n))
