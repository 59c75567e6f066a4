"""An upper bound on the best labelling of a pairwise Markov random field, in NumPy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# For each pair of nodes, the reward at each difference of labels (first minus second), ascending.
Rewards = dict[tuple[int, int], np.ndarray]

_SETTLED = 1e-5


def best_labelling_bound(sizes: list[int], rewards: Rewards, most_sweeps: int) -> float:
    """Find the bound by edge-wise message passing (MPLP, Globerson and Jaakkola, 2007).

    Any messages give a bound, since they only move reward between a pair and its two nodes. The
    bound is recomputed from the messages in float64, so it holds even if the iteration is inexact.
    """

    def tabled(dtype: type) -> Rewards:
        return {
            (i, j): sliding_window_view(x[::-1].astype(dtype), sizes[j])[::-1]
            for (i, j), x in rewards.items()
        }

    tables = tabled(np.float32)
    beliefs, last = [np.zeros(size, np.float32) for size in sizes], np.inf
    messages: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]
    messages = {(i, j): (beliefs[i], beliefs[j]) for i, j in rewards}
    for _ in range(most_sweeps):
        for (i, j), table in tables.items():
            first, second = beliefs[i] - messages[i, j][0], beliefs[j] - messages[i, j][1]
            joint = table + second
            joint += first[:, None]
            beliefs[i], beliefs[j] = joint.max(axis=1) / 2, joint.max(axis=0) / 2
            messages[i, j] = beliefs[i] - first, beliefs[j] - second
        total = sum(map(np.max, beliefs))
        if last - total < _SETTLED * abs(total):
            break
        last = total
    tables = tabled(np.float64)
    beliefs, total = [np.zeros(size) for size in sizes], 0.0
    for (i, j), (first, second) in messages.items():
        beliefs[i], beliefs[j] = beliefs[i] + first, beliefs[j] + second
        total += np.max(tables[i, j] - first[:, None] - second)
    return float(total + sum(map(np.max, beliefs)))
