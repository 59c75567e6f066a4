import jax
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import SMALL, assert_realisable
from ttdjax._runtime import batching


@pytest.mark.slow
def test_it_is_as_good_as_refine():
    system, psi = tj.System(), np.sin(np.random.default_rng(0).uniform(-1.57, 1.57, 256))
    gains = [
        tj.array_gain(system, tj.design(system, psi, m), psi).mean()
        for m in (tj.Refine(), tj.Codebook(tj.Refine()))
    ]
    assert gains[1] >= gains[0] - 5e-4


def counting_method():
    calls = []

    def counted(system, target):
        jax.debug.callback(calls.append, target)
        return tj.Centered()(system, target)

    return counted, calls


def test_a_study_fills_the_table_once_for_each_system():
    counted, calls = counting_method()
    methods = {"book": tj.Codebook(counted, 128), "plain": tj.Centered()}
    found = tj.studies.sweep(SMALL, {"t_max": [9e-12, 26e-12]}, methods, 300, chunk_size=100)
    assert len(calls) == 2 * 128 and abs(found.mean_gain_difference).max() < 1e-4


def test_a_prepared_table_serves_many_calls_and_only_its_system(monkeypatch):
    monkeypatch.setattr(batching, "_block_size", lambda count, _: min(count, 4))
    counted, calls = counting_method()
    book = tj.Codebook(counted, 8)
    table = book.prepare(SMALL)
    for method in (table, lambda system, psi: table(system, psi)):
        found = tj.design(SMALL, book.psi, method)
        expected = tj.design(SMALL, book.psi, tj.Centered())
        np.testing.assert_allclose(found.delays, expected.delays, atol=1e-16)
    assert len(calls) == 8
    with pytest.raises(tj.InputError, match="filled for another system"):
        tj.design(SMALL.replace(t_max=9e-12), 0.5, table)


@pytest.mark.slow
@pytest.mark.parametrize(
    "improve",
    [lambda x: tj.Refine(init=x, starts=1, steps=2), lambda x: tj.Alternating(1, init=x)],
    ids=["refine", "alternating"],
)
def test_a_study_fills_it_once_as_a_start_too(improve):
    counted, calls = counting_method()
    psi = np.array([[0.9, 0.1], [-0.7, 0.4], [0.2, 0.8]])
    links = tj.Channel(psi, -psi, 1.0)
    methods = {"own": improve(tj.Codebook(counted, 8))}
    tj.studies.monte_carlo(SMALL, methods, targets=links, chunk_size=1)
    assert len(calls) == 8


def test_a_study_says_so_before_it_fills_a_long_table(monkeypatch):
    monkeypatch.setattr(batching, "_LONG_SECONDS", 1e-3)
    counted, calls = counting_method()
    with pytest.raises(RuntimeWarning, match="will take minutes"):
        tj.studies.monte_carlo(SMALL, {"book": tj.Codebook(counted, 128)}, 100)
    assert not calls


def test_it_serves_directions_links_and_finite_hardware():
    system, book = SMALL.replace(phase_bits=3, delay_step=2e-12), tj.Codebook(tj.Centered())
    for target in (tj.Direction([2.5, -0.4], 1.0), tj.random_channel(jax.random.key(0), system)):
        designs = [tj.design(system, target, method) for method in (book, book.method)]
        assert_realisable(system, designs[0])
        np.testing.assert_allclose(
            *(tj.array_gain(system, x, target).mean() for x in designs), atol=0.01
        )
    with pytest.raises(tj.InputError, match="does not describe a PlanarArray"):
        tj.design(SMALL.replace(array=tj.PlanarArray(4)), 0.5, book)


def test_its_method_is_never_stale_as_the_start_of_a_direct_call():
    scale = [1.0]

    def scaled(system, psi):
        return jax.tree.map(lambda x: scale[0] * x, tj.design(system, psi))

    method = tj.Alternating(1, init=tj.Codebook(scaled, 8))
    link = tj.Channel([0.9, 0.1], [0.2, 0.5], 1.0)
    first = method(SMALL, link)
    scale[0] = 0.3
    assert not np.allclose(method(SMALL, link).phases, first.phases)
