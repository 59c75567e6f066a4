"""Statistics of a metric's distribution: quantiles, CDFs and the probability of an event."""

import functools
from typing import Any

import numpy as np
from scipy.special import betaincinv

from ttdjax.studies.engine.moments import Moments
from ttdjax.studies.engine.sketch import Sketch
from ttdjax.studies.engine.tally import Tally, moments, sketches

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]

_N_LEVELS = 201
# A CDF has extra levels at these probabilities in both tails, where outage is read.
_TAILS = np.geomspace(1e-6, 4e-3, 19)
# The probability beyond each end of a 95% interval.
_BEYOND = 0.025


def levels_of(tallies: list[Tally], metric: str) -> np.ndarray:
    """Choose the levels of a metric's CDFs: quantiles of its values, pooled over the study."""
    every = [own for found in tallies for own in sketches(found, metric)]
    shares = np.concatenate([np.linspace(0, 1, _N_LEVELS), _TAILS, 1 - _TAILS])
    # A sketch of a narrow range is finer than the pooled sketch, so its extremes are kept exactly.
    ends = [min(x.values[0] for x in every), max(x.values[-1] for x in every)]
    pooled = functools.reduce(Sketch.merge, every).quantiles(shares)[0]
    return np.unique(np.append(np.clip(pooled, *ends), ends))


def quantile_variables(
    found: Tally, metric: str, dims: tuple[str, ...], shares: Any, levels: np.ndarray
) -> Variables:
    """Return a metric's quantiles, bounds on their errors, and its CDF."""
    own, values = sketches(found, metric), moments(found, f"values/{metric}")
    shape = (*values.mean.shape, -1)
    pairs = zip(*(x.quantiles(np.array(shares)) for x in own), strict=True)
    quantiles, errors = (np.reshape(x, shape) for x in pairs)
    quantiles = np.clip(
        quantiles, *(np.asarray(x)[..., None] for x in (values.lowest, values.highest))
    )
    return {
        f"{metric}_quantile": ((*dims, "probability"), quantiles),
        f"{metric}_quantile_error": ((*dims, "probability"), errors),
        f"{metric}_cdf": (
            (*dims, f"{metric}_level"),
            np.reshape([x.cdf(levels) for x in own], shape),
        ),
    }


def event_variables(
    found: Tally, metric: str, single: tuple[str, ...], paired: tuple[str, ...]
) -> Variables:
    """Return Clopper and Pearson's interval for a boolean metric, which holds for any count."""
    values, differences = (moments(found, f"{kind}/{metric}") for kind in ("values", "differences"))
    low, high = _binomial_interval(values.mean, values.n)
    return {
        f"{metric}_ci": (single, np.maximum(values.mean - low, high - values.mean)),
        f"{metric}_ci_low": (single, low),
        f"{metric}_ci_high": (single, high),
        f"{metric}_difference_ci": (paired, _paired_half_width(differences)),
    }


def _binomial_interval(share: Any, count: Any) -> tuple[np.ndarray, np.ndarray]:
    hits = np.round(share * count)
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), count - hits + 1, _BEYOND), 0)
    high = np.where(hits < count, betaincinv(hits + 1, np.maximum(count - hits, 1), 1 - _BEYOND), 1)
    return low, high


def _paired_half_width(differences: Moments) -> np.ndarray:
    """Return the longer side of the interval of `[design, baseline, ...]` differences of events.

    The difference is the fraction of samples where only the design has the event, minus the
    fraction where only the baseline has it. The exact intervals of these two fractions are combined
    by Zou and Donner's recovery of the variances.
    """
    count, mean = differences.n, np.asarray(differences.mean)
    disagreeing = np.asarray(differences.squares) / count + mean**2
    shares = np.round(np.stack([disagreeing + mean, disagreeing - mean]) / 2 * count) / count
    low, high = _binomial_interval(shares, count)
    # No sample counts in both fractions, so they are negatively correlated.
    opposition = np.sqrt(shares.prod(axis=0) / np.maximum((1 - shares).prod(axis=0), 1e-300))
    up, down = high - shares, (shares - low)[::-1]
    longer = np.sqrt(up**2 + down**2 + 2 * opposition * up * down).max(axis=0)
    return longer * (1 - np.eye(len(mean))).reshape(mean.shape[:2] + (1,) * (mean.ndim - 2))
