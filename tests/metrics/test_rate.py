import re

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import METHODS, SMALL, slope

SNR = np.array([0.01, 1.0, 100.0])
ALLOCATIONS = ["equal", "water_filling"]


def channel_of(seed, shape=(), **options):
    return tj.random_channel(jax.random.key(seed), SMALL, shape, **options)


@pytest.mark.parametrize("allocation", ALLOCATIONS)
@pytest.mark.parametrize("n_streams", [4, 2])
def test_factored_rate_is_the_literal_one_and_the_best(allocation, n_streams, float64):
    channel = channel_of(3)
    precoder = tj.design(SMALL, channel)
    options = {"allocation": allocation, "n_streams": n_streams}
    rates = tj.achievable_rate(SMALL, precoder, channel, SNR, **options)
    bounds = tj.digital_rate(SMALL, channel, SNR, **options)
    digital = np.asarray(tj.digital_precoder(SMALL, precoder, channel, SNR, **options))
    h = literal.channel_matrix(SMALL, channel)
    analog = np.asarray(tj.phase_matrix(SMALL, precoder)) @ np.asarray(
        tj.delay_matrix(SMALL, precoder)
    )
    for snr, rate, bound, w in zip(SNR, rates, bounds, digital, strict=True):
        np.testing.assert_allclose(
            np.linalg.norm(analog @ w, axis=(1, 2)) ** 2, n_streams, rtol=1e-9
        )
        assert rate == pytest.approx(literal.rate(h, analog @ w, snr), rel=1e-9)
        fills = allocation == "water_filling"
        assert rate == pytest.approx(
            literal.capacity(h @ np.linalg.qr(analog)[0], snr, n_streams, fills), rel=1e-9
        )
        assert bound == pytest.approx(literal.capacity(h, snr, n_streams, fills), rel=1e-9)


def test_float32_rate_is_the_float64_one():
    def rates():
        channels = channel_of(0, (20,))
        return np.asarray(tj.achievable_rate(SMALL, tj.design(SMALL, channels), channels, SNR))

    single = rates()
    with jax.enable_x64(True):
        np.testing.assert_allclose(single, rates(), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_ideal_precoder_reaches_the_bound_and_no_method_exceeds_it(allocation, float64):
    channels = channel_of(0, (20,))
    bound = np.asarray(tj.digital_rate(SMALL, channels, SNR, allocation=allocation))
    ideal = SMALL.replace(n_ttd=32, t_max=1e-10)
    reached = tj.achievable_rate(
        ideal, tj.design(ideal, channels), channels, SNR, allocation=allocation
    )
    np.testing.assert_allclose(reached, bound, rtol=1e-8)
    for method in METHODS.values():
        rate = tj.achievable_rate(
            SMALL, tj.design(SMALL, channels, method), channels, SNR, allocation=allocation
        )
        assert np.all(rate <= bound + 1e-9)


@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_masked_paths_equal_fewer_chains(allocation, float64):
    masked = channel_of(5, n_paths=2)
    paths = (masked.departure[:2], masked.arrival[:2], masked.gains[:2], masked.delays[:2])
    short = tj.Channel(*paths, allow_aliasing=True)
    rates = [
        tj.achievable_rate(SMALL, tj.design(SMALL, c), c, SNR, allocation=allocation)
        for c in (masked, short)
    ]
    np.testing.assert_allclose(*rates, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_rate_and_gradient_stay_finite_on_degenerate_paths(allocation, precision):
    departure = [[0.5] * 4, [0.5, 0.5 + 1e-6, -0.2, -0.2], [0.1, 0.2, 0.3, 0.4], [0.0] * 4]
    gains = [[1, 1j, 1, 1], [1, 1, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]]
    channels = tj.Channel(departure, departure, gains)

    def rate(precoder):
        rates = tj.achievable_rate(SMALL, precoder, channels, [0, 1, 1e6], allocation=allocation)
        return rates.sum(), rates

    gradient, rates = jax.grad(rate, has_aux=True)(tj.design(SMALL, channels))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, rates)))
    assert np.all(rates[:3, 1] > 1) and np.all(rates[3] == 0)
    assert np.isfinite(tj.digital_rate(SMALL, channels, 1e6, allocation=allocation)).all()


@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_rate_gradient_agrees_with_finite_differences(allocation, float64):
    channel = channel_of(3)

    def rate(t_max):
        system = SMALL.replace(t_max=t_max)
        return tj.achievable_rate(
            system, tj.design(system, channel), channel, 0.3, allocation=allocation
        )

    assert jax.grad(rate)(20e-12) == pytest.approx(slope(rate, 20e-12, 1e-17), rel=1e-5)


@pytest.mark.parametrize("scheme", ["zero_forcing", "regularized"])
def test_user_rates_are_the_literal_ones(scheme, float64):
    users = tj.MultiUser(channel_of(2, (3,), n_paths=2, n_chains=1, n_receive=1))
    precoder, snr = tj.design(SMALL, users), 2.0
    h = np.concatenate([literal.channel_matrix(SMALL, users.channels[u]) for u in range(3)], axis=1)
    analog = literal.analog_matrix(SMALL, precoder)
    basis = np.linalg.qr(analog)[0]
    seen = h @ basis
    loading = 3 / snr * np.eye(3) * (scheme == "regularized")
    columns = basis @ seen.conj().mT @ np.linalg.inv(seen @ seen.conj().mT + loading)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True) * np.sqrt(3)
    received = snr * abs(h @ columns) ** 2
    own = np.einsum("kuu->ku", received)
    expected = np.log2(1 + own / (1 + received.sum(axis=2) - own)).mean(axis=0)

    np.testing.assert_allclose(
        tj.user_rates(SMALL, precoder, users, snr, scheme=scheme), expected, rtol=1e-8
    )
    assert tj.sum_rate(SMALL, precoder, users, snr, scheme=scheme) == pytest.approx(expected.sum())
    digital = np.asarray(tj.multiuser_precoder(SMALL, precoder, users, snr, scheme=scheme))
    np.testing.assert_allclose(analog @ digital, columns, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["zero_forcing", "regularized"])
def test_coincident_and_missing_users_stay_finite(scheme):
    psi = [[0.5], [0.5], [-0.3], [0.0]]
    users = tj.MultiUser(tj.Channel(psi, psi, [[1e-5], [1e-5], [1e-5], [0]], n_receive=1))

    def total(precoder):
        rates = tj.user_rates(SMALL, precoder, users, 1e10, scheme=scheme)
        return rates.sum(), rates

    gradient, rates = jax.grad(total, has_aux=True)(tj.design(SMALL, users))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert rates[2] > 2 and rates[3] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("n_paths", "calls"), [(4, set()), (9, {"9x9x"})])
def test_rates_make_no_batched_lapack_call(n_paths, calls):
    """Two of those at once can deadlock a CPU with two cores."""
    channels = tj.random_channel(jax.random.key(0), SMALL, 3, n_paths=n_paths, n_receive=n_paths)

    def rates(precoder):
        own = [
            tj.achievable_rate(SMALL, precoder, channels, SNR, allocation=a) for a in ALLOCATIONS
        ]
        shared = tj.sum_rate(
            SMALL, precoder[:, 0], tj.MultiUser(channel_of(0, (3,), n_receive=1)), SNR
        )
        return sum(rate.sum() for rate in (*own, shared, tj.digital_rate(SMALL, channels, SNR)))

    program = jax.jit(jax.value_and_grad(rates)).lower(tj.design(SMALL, channels)).as_text()
    assert set(re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]+)complex", program)) == calls


def test_power_and_energy_efficiency():
    assert tj.power_draw(SMALL, 2, ttd_power=0.05) == pytest.approx(2 * (4 * 0.05 + 32 * 0.02))
    assert tj.energy_efficiency(SMALL, 10.0, 3.0) == pytest.approx(2e11)
    with pytest.raises(tj.InputError, match="100 mW is 0.1"):
        tj.power_draw(SMALL, ttd_power=100)


def test_a_missing_device_draws_no_power():
    system = tj.System(8, 2, phase_shifter=tj.Device.lines([0.0]), ttd=tj.Device.lines([0, 1e-12]))
    assert tj.power_draw(system, n_chains=1) == pytest.approx(2 * 0.1)
