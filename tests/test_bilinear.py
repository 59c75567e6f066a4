import itertools

import numpy as np
import pytest

from ttdjax.bounds.bilinear import largest_form


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_it_lies_between_exhaustive_search_and_the_singular_value(rank):
    rng = np.random.default_rng(rank)

    def draw(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j]

    left, right = (np.linalg.qr(draw(4, rank))[0].T for _ in range(2))
    cores = draw(40, rank, rank)
    turns = np.array(list(itertools.product([0], *[np.arange(24) / 24] * 3)))
    # For each y, the best x undoes the phases.
    best = abs(left.T @ cores @ right @ np.exp(2j * np.pi * turns.T)).mean(axis=1).max(axis=1)
    bounds, plain = largest_form(left, cores, right), np.linalg.norm(cores, 2, axis=(1, 2))
    assert np.all(best <= bounds) and np.all(bounds <= plain + 1e-12)
    assert np.median(bounds - best) < np.median(plain - best) / 4


def test_a_form_of_zeros_gives_zero():
    assert largest_form(np.eye(3)[:2], np.zeros((1, 2, 2)), np.eye(3)[:2]) == 0
