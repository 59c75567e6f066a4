import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, random_precoder


@pytest.mark.parametrize(
    ("n_antennas", "n_ttd", "n_subcarriers", "t_max"),
    [
        (256, 16, 129, 320e-12),
        (256, 16, 3300, 320e-12),
        (60, 1, 2, 320e-12),
        (60, 60, 1, 320e-12),
        (4096, 16, 129, 320e-12),
        (4096, 256, 128, 5e-9),
        (4096, 1, 65, 0),
        (4096, 4096, 65, 7e-9),
    ],
)
def test_kernel_is_the_literal_formula(n_antennas, n_ttd, n_subcarriers, t_max, precision):
    system = tj.System(n_antennas, n_ttd, t_max, n_subcarriers=n_subcarriers)
    for psi in np.array([-1, -0.377, 0.0, 0.913], precision):
        for precoder in (random_precoder(system), tj.design(system, psi)):
            gain = tj.array_gain(system, precoder, psi)
            assert gain.dtype == precision
            atol = 1e-4 if precision == "float32" else 1e-11
            np.testing.assert_allclose(gain, literal.gain(system, precoder, psi), atol=atol)


def test_interpolation_holds_for_any_delays_even_when_traced():
    """Two antennas carry all their weight at the extreme lags: the worst case."""
    system = tj.System(
        2, 2, carrier=2.0**38, bandwidth=2.0**35, n_subcarriers=400
    )  # Exact in float32.
    gain = jax.jit(tj.array_gain)
    for delay in np.geomspace(1e-11, 1e-8, 60):
        precoder = tj.Precoder([[0.0], [1.0]], [0, delay])
        np.testing.assert_allclose(
            gain(system, precoder, 0.0), literal.gain(system, precoder, 0), atol=1e-4
        )


def test_one_wide_or_bad_target_does_not_spoil_its_batch():
    system = tj.System()
    psi = jnp.array([0.0, jnp.nan, 1.0])
    precoder = tj.design(system, 0.0)
    gain = jax.jit(jax.vmap(tj.array_gain, (None, None, 0)))(system, precoder, psi)
    assert np.isnan(gain[1]).all()
    for index in (0, 2):
        np.testing.assert_allclose(
            gain[index], literal.gain(system, precoder, psi[index]), atol=1e-5
        )


@pytest.mark.parametrize("n_subcarriers", [16, 129])
def test_gradients_agree_with_finite_differences(n_subcarriers, float64):
    start = random_precoder(SMALL, batch=(2,))

    def gain(phases, picoseconds, psi, gigahertz):
        system = SMALL.replace(bandwidth=gigahertz * 1e9, n_subcarriers=n_subcarriers)
        return tj.array_gain(system, tj.Precoder(phases, picoseconds * 1e-12), psi)

    point = (start.phases, start.delays * 1e12, jnp.array([0.3, -0.8]), jnp.array(50.0))
    check_grads(jax.jit(gain), point, order=1, modes=("fwd", "rev"), eps=1e-6)


def test_float32_gradient_is_the_float64_one():
    system = tj.System()
    precoder = random_precoder(system)
    single = jax.grad(lambda p: tj.array_gain(system, p, 0.75).mean())(precoder)
    with jax.enable_x64(True):
        precoder = tj.Precoder(np.asarray(precoder.phases), np.asarray(precoder.delays))
        double = jax.grad(lambda p: tj.array_gain(system, p, 0.75).mean())(precoder)
    for a, b in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3 * abs(np.asarray(b)).max())


def test_batches_broadcast_and_the_pattern_is_their_outer_product():
    psi = np.array([-0.9, 0.1, 0.6])
    precoders = tj.design(SMALL, [0.2, -0.5])
    pattern = tj.beam_pattern(SMALL, precoders, psi)
    expected = [[literal.gain(SMALL, precoder, one) for one in psi] for precoder in precoders]
    np.testing.assert_allclose(pattern, expected, atol=1e-5)
    np.testing.assert_allclose(tj.array_gain(SMALL, precoders[:, None], psi), expected, atol=1e-5)


def test_gain_toward_a_moving_target(precision):
    angles = 0.5 + 0.7 * (np.arange(16) - 7.5) / 16
    precoder = random_precoder(SMALL)
    gain = tj.array_gain(SMALL, precoder, tj.swept_beam(SMALL, 0.5, 0.7))
    np.testing.assert_allclose(gain, literal.gain(SMALL, precoder, np.sin(angles)), atol=1e-5)


def test_the_papers_matrices(float64):
    psi = [0.3, -0.8, 0.95]
    precoders = tj.design(SMALL, psi)
    f1, f2 = (
        np.asarray(tj.phase_matrix(SMALL, precoders)),
        np.asarray(tj.delay_matrix(SMALL, precoders)),
    )
    assert (f1.shape, f2.shape) == ((32, 12), (16, 12, 3))
    assert np.count_nonzero(f1) == 3 * 32
    expected = literal.analog_matrix(SMALL, precoders)
    np.testing.assert_allclose(f1 @ f2, expected, atol=1e-12)
    np.testing.assert_allclose(tj.analog_matrix(SMALL, precoders), expected, atol=1e-12)
    np.testing.assert_allclose(tj.analog_matrix(SMALL, precoders[0]), expected[..., :1], atol=1e-12)
    responses = np.stack([literal.response(SMALL, 32, one) for one in psi], axis=-1)
    np.testing.assert_allclose(tj.ideal_matrix(SMALL, psi), responses, atol=1e-12)


def test_delays_that_no_hardware_gives_are_reported():
    system, psi = tj.System(64, 8, 60e-12, n_subcarriers=17), np.full(200, 0.9)
    unlimited = tj.design(system.replace(t_max=1e-9), 0.9)
    link = tj.Channel([0.9], [0.0], [1.0], n_receive=1)
    for score in (
        lambda: tj.array_gain(system, unlimited, 0.9),
        lambda: tj.beam_pattern(system, unlimited, psi),
        lambda: tj.objectives.min_gain(system, unlimited, psi),
        lambda: tj.achievable_rate(system, tj.design(system.replace(t_max=1e-9), link), link, 1.0),
        lambda: tj.array_gain(system.replace(wiring=tj.wiring.Serial(True)), unlimited, 0.9),
    ):
        with pytest.warns(RuntimeWarning, match="span up to 84 ps.*t_max = 60 ps"):
            score()
    designed = tj.design(system, psi)
    tj.array_gain(system, tj.perturb(jax.random.key(0), system, designed, 0.1, 1.5e-12), psi)
    tj.array_gain(system, tj.Precoder(designed.phases, designed.delays + 1e-10), psi)
