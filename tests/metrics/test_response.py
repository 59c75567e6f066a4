"""The dense form is the literal formula, and each shortcut is the dense form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, assert_same_phases, random_precoder
from ttdjax.metrics.overlaps import gram_of
from ttdjax.metrics.response import gain, response
from ttdjax.model.signal import conjugate, dense, steering, weights

LOSSY = SMALL.replace(losses=tj.Losses(0.5, 20.0), wiring=tj.wiring.Serial())
CASES = {
    "line": (SMALL, np.float64(0.83)),
    "interpolated": (tj.System(), np.float64(-0.4)),
    "losses": (LOSSY, np.float64(0.3)),
    "planar": (SMALL.replace(array=tj.PlanarArray(4)), tj.Direction(0.7, 1.2)),
    "near": (SMALL, tj.Point([0.05, 0.03, 0.01])),
    "by_subcarrier": (SMALL, tj.PerSubcarrier(np.linspace(-0.5, 0.9, 16))),
}


@pytest.mark.slow
@pytest.mark.parametrize(("system", "target"), CASES.values(), ids=CASES)
def test_each_shortcut_is_the_dense_form(system, target, float64):
    toward, sent = steering(system, target), weights(system, random_precoder(system))
    for first, second in ((toward, sent), (conjugate(sent), sent), (conjugate(toward), toward)):
        expected = response(system, dense(system, first), dense(system, second))
        np.testing.assert_allclose(response(system, first, second), expected, atol=1e-11)
    expected = abs(response(system, dense(system, toward), dense(system, sent)))
    np.testing.assert_allclose(gain(system, toward, sent), expected, atol=1e-11)


@pytest.mark.parametrize("system", [SMALL, LOSSY], ids=["ideal", "losses"])
def test_a_gram_matrix_is_that_of_the_dense_columns(system, float64):
    columns = jax.vmap(partial(weights, system))(random_precoder(system, batch=(3,)))
    whole = jax.vmap(partial(dense, system))(columns)
    expected = np.einsum("amnk,bmnk->abk", whole.conj(), whole) / system.n_antennas
    for form in (columns, whole):
        np.testing.assert_allclose(gram_of(system, form), expected, atol=1e-11)


def test_the_dense_form_takes_any_numbers(float64):
    parts = np.random.default_rng(0).normal(2, 1, (2, 2, 4, 8, 16))
    toward, sent = parts[0] + 1j * parts[1]
    expected = (toward * sent).mean(axis=(0, 1))
    np.testing.assert_allclose(response(SMALL, jnp.array(toward), jnp.array(sent)), expected)
    np.testing.assert_allclose(gain(SMALL, jnp.array(toward), jnp.array(sent)), abs(expected))
    assert abs(expected).min() > 1


@pytest.mark.parametrize("name", ["line", "interpolated", "by_subcarrier"])
def test_array_response_is_the_literal_formula(name, precision):
    system, target = CASES[name]
    precoder, psi = random_precoder(system), getattr(target, "targets", target)
    tau = literal.ula_delays(system, psi)
    toward = np.exp(2j * np.pi * literal.frequencies(system)[:, None, None] * tau)
    expected = (toward * literal.weights(system, precoder)).mean(axis=(1, 2))
    found, atol = tj.array_response(system, precoder, target), 1e-4 if "32" in precision else 1e-11
    np.testing.assert_allclose(found, expected, atol=atol)
    np.testing.assert_allclose(tj.array_gain(system, precoder, target), abs(expected), atol=atol)


def test_matched_phases_add_up_at_the_carrier_for_a_batch():
    rng, psi = np.random.default_rng(0), np.float32([[0.9], [-0.35]])
    delays, offsets = np.float32(rng.uniform(0, 26e-12, (3, 4))), rng.normal(size=8)
    found = tj.matched(SMALL, psi, delays, offsets)
    lags = delays[..., None].astype(float) - literal.ula_delays(SMALL, psi)
    assert found.batch_shape == (2, 3)
    assert_same_phases(found.phases, 2 * np.pi * 300e9 * lags + offsets, atol=2e-5)
    with pytest.raises(tj.InputError, match="do not broadcast"):
        tj.matched(SMALL, 0.5, np.zeros(5))
    with pytest.raises(tj.InputError, match="Delays are in seconds"):
        tj.matched(SMALL, 0.5, 320.0)
