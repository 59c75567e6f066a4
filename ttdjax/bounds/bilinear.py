"""An upper bound on a bilinear form whose arguments have entries of magnitude at most 1."""

import numpy as np

_ROUNDS = 10
# Keeps the scales away from zero, so that the Gram matrices are well conditioned.
_FLOOR = 1e-3
_TINY = 1e-30


def largest_form(left: np.ndarray, cores: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Bound `|x @ left.T @ core @ right @ y| / n` for each core, over all `|x|, |y| <= 1`.

    `left` and `right` have orthonormal rows of length `n`. Any positive scales of mean 1 give a
    bound: the largest singular value, after rows and columns are divided by the square roots of
    their scales. The best scales are the magnitudes of the row and column sums at the form's
    maximum, which a few rounds of ascent estimate.
    """
    n = left.shape[1]
    # A real start would stay real on a real form, and could stop at a saddle.
    columns = np.exp(1j * np.pi * np.arange(n) / n)[None]
    for _ in range(_ROUNDS):
        columns = _through(left, cores, right, _through(right, cores.mT, left, columns))
    rows = _through(right, cores.mT, left, columns)
    scaled = _root(left, rows).mT @ cores @ _root(right, columns)
    return np.minimum(_largest_singular_value(scaled), _largest_singular_value(cores))


def _through(near: np.ndarray, cores: np.ndarray, far: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return the sums on the far side, when the near entries cancel the phases of `sums`."""
    entries = sums.conj() / (abs(sums) + _TINY)
    return ((entries @ near.T)[:, None] @ cores)[:, 0] @ far


def _root(modes: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return a square matrix with the same Gram matrix as the scaled modes."""
    scales = abs(sums) + _FLOOR * abs(sums).mean(axis=1, keepdims=True) + _TINY
    inverses = scales.mean(axis=1, keepdims=True) / scales
    # Row by row, since all products of the modes could fill the memory.
    grams = np.stack([inverses @ (mode * modes.conj()).T for mode in modes], axis=1)
    return np.linalg.cholesky(grams)


def _largest_singular_value(matrices: np.ndarray) -> np.ndarray:
    return np.sqrt(np.linalg.eigvalsh(matrices @ matrices.conj().mT)[:, -1])
