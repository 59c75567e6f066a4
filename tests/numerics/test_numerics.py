import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import SMALL
from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import Effort, compiler_options
from ttdjax.numerics import band, safe, turns
from ttdjax.numerics.whitening import whitened


def test_float32_sine_and_cosine():
    x = jnp.linspace(-40, 40, 200_001)
    cos, sin = turns.cos_sin(x)
    expected = np.exp(2j * np.pi * np.asarray(x, float))
    assert abs(np.asarray(cos) + 1j * np.asarray(sin) - expected).max() < 1e-6


def test_wrapped_product_keeps_the_digits_that_float32_loses():
    rng = np.random.default_rng(0)
    a, b = np.float32(rng.uniform(1e11, 4e11, 1000)), np.float32(rng.uniform(0, 1e-8, 1000))
    error = np.asarray(jax.jit(turns.wrapped_product)(a, b)) - a.astype(float) * b.astype(float)
    assert abs(error - error.round()).max() < 1e-6


@pytest.mark.parametrize("count", [12, 129, 3300])
def test_quadrature_is_exact_for_the_mean_over_subcarriers(count):
    nodes, weights = band.quadrature(count, 8)
    for degree in range(16):
        assert weights @ nodes**degree == pytest.approx(
            np.mean(band.subcarriers(count) ** degree), abs=1e-14
        )


def test_clip_keeps_its_whole_gradient_at_a_bound():
    for x, expected in ((1.0, [1, 0, 0]), (2.0, [0, 0, 1]), (0.5, [0, 1, 0])):
        assert list(jax.grad(safe.clip, (0, 1, 2))(jnp.array(x), 1.0, 1.0)) == expected


@pytest.mark.parametrize("count", [0, 1, 7, 101])
def test_blocks_change_nothing(count):
    x = jnp.arange(count * 3.0).reshape(count, 3)
    result = map_batch(lambda row: row[::-1] * (row[0] * jnp.zeros(2**18) + 2).max(), (x, (count,)))
    np.testing.assert_array_equal(result, x[:, ::-1] * 2)


def test_our_compiler_options_yield_to_the_users_flags_and_to_a_callers_program(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert not compiler_options()
    assert not compiler_options(Effort.RUNS_BRIEFLY)
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiler_options()
    # XLA refuses an option that its version does not know.
    double = jax.jit(lambda x: 2 * x, compiler_options=compiler_options(Effort.RUNS_BRIEFLY))
    assert double(1.0) == 2
    # JAX refuses options on a nested program, even one whose arguments are all constants.
    inside = jax.jit(lambda: tj.design(SMALL, 0.5).delays)()
    np.testing.assert_allclose(inside, tj.design(SMALL, 0.5).delays, atol=1e-17)


def test_whitening_is_the_inverse_root_of_the_covariance():
    rng = np.random.default_rng(0)
    vectors, signal = (rng.normal(size=(4, n, 2)) @ [1, 1j] for n in (3, 1))
    values, modes = np.linalg.eigh(np.eye(4) + signal @ signal.conj().T)
    expected = (modes / np.sqrt(values)) @ modes.conj().T @ vectors
    found = whitened(jnp.asarray(vectors), jnp.asarray(signal), axis=0)
    assert abs(np.asarray(found) - expected).max() < 1e-5
