"""Equal SINRs, weights, a digital precoder of one's own, and more chains than users."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, random_precoder, slope

RNG = np.random.default_rng(0)
H = (RNG.normal(size=(3, 16, 32, 2)) @ [1, 1j]) * np.array([1, 0.5, 0.15])[:, None, None]
USERS = tj.MultiUser(tj.MatrixChannel(H[:, :, None]), n_chains=4)


def seen_through(precoder, h=H, system=SMALL):
    return h.swapaxes(0, 1) @ literal.at_unit_power(literal.analog_matrix(system, precoder))


def highest_common_sinr(e):
    """By bisection: a target can be met if the least uplink power for it is at most 1."""
    low, high = 0, (abs(e) ** 2).sum(axis=1).min()
    for _ in range(30):
        target, powers = (low + high) / 2, np.zeros(len(e))
        for _ in range(3000):
            inverse = np.linalg.inv(np.eye(e.shape[1]) + (e.conj().T * powers) @ e)
            heard = np.einsum("un,nm,um->u", e, inverse, e.conj()).real
            before, powers = powers, target * (1 / heard - powers)
            if powers.sum() > 1 or abs(powers - before).max() < 1e-13:
                break
        low, high = (target, high) if powers.sum() <= 1 else (low, target)
    return low


@pytest.mark.parametrize("likeness", [0, 0.99])
def test_max_min_gives_all_users_the_highest_common_sinr(float64, likeness):
    h, system = H[:, :2].copy(), SMALL.replace(n_subcarriers=2)
    h[1] = likeness * h[0] + (1 - likeness) * h[1]
    precoder, snr = random_precoder(SMALL, batch=(4,)), np.array([0.1, 100.0])
    users = tj.MultiUser(tj.MatrixChannel(h[:, :, None]), 4)
    found = tj.user_rates(system, precoder, users, snr, scheme="max_min")
    for rates, rho in zip(found, snr, strict=True):
        sinrs = [highest_common_sinr(rho**0.5 * e) for e in seen_through(precoder, h, system)]
        np.testing.assert_allclose(rates, np.log2(1 + np.array(sinrs)).mean(), rtol=1e-5)


@pytest.mark.slow
def test_max_min_has_a_derivative_and_leaves_out_an_absent_user(float64):
    precoder, h = random_precoder(SMALL, batch=(4,)), H * np.array([1, 0, 1])[:, None, None]
    h[:, 3] = 0
    users = tj.MultiUser(tj.MatrixChannel(h[:, :, None]), 4)
    rates = jax.jit(lambda snr: tj.user_rates(SMALL, precoder, users, snr, scheme="max_min"))
    first, absent, last = rates(2.0)
    assert absent == 0 and first == pytest.approx(last) and first > 0.1
    weakest = lambda snr: rates(snr)[2]  # noqa: E731
    assert jax.grad(weakest)(2.0) == pytest.approx(slope(weakest, 2.0, 1e-5), rel=1e-6)


@pytest.mark.slow
def test_a_floor_on_each_users_rate_is_met_with_max_min():
    channels = tj.Channel([[0.7], [-0.2], [0.3]], [[0.0]] * 3, [[1], [0.5], [0.15]], n_receive=1)
    users = tj.MultiUser(channels)

    def floor(system, precoder, users):
        return tj.user_rates(system, precoder, users, 1.0, scheme="max_min") - 0.6

    assert tj.user_rates(SMALL, tj.design(SMALL, users), users, 1.0).min() < 0.35
    method = tj.Refine(tj.objectives.SumRate(1.0, scheme="max_min"), constraints=floor, starts=2)
    assert method.solve(SMALL, users).feasible


def test_weighted_wmmse_is_the_textbook_one(float64):
    precoder, weights = random_precoder(SMALL, batch=(4,)), np.array([1.0, 2.0, 9.0])
    wanted = literal.wmmse(2**0.5 * seen_through(precoder), priorities=weights)
    options = {"scheme": "wmmse", "weights": weights}
    np.testing.assert_allclose(
        tj.user_rates(SMALL, precoder, USERS, 2.0, **options), wanted, rtol=1e-7
    )
    assert tj.objectives.SumRate(2.0, **options)(SMALL, precoder, USERS) == pytest.approx(
        wanted @ weights
    )


def test_an_own_digital_precoder_is_scored_at_unit_power(float64):
    precoder = random_precoder(SMALL, batch=(4,))
    digital = np.random.default_rng(1).normal(size=(2, 16, 4, 3, 2)) @ [1, 1j]
    sent = literal.analog_matrix(SMALL, precoder) @ digital
    sent /= np.linalg.norm(sent, axis=(-2, -1), keepdims=True)
    powers = 2.0 * abs(H.swapaxes(0, 1) @ sent) ** 2
    own = np.einsum("bkuu->bku", powers)
    wanted = np.log2(1 + own / (1 + powers.sum(axis=-1) - own)).mean(axis=1)
    np.testing.assert_allclose(tj.user_rates(SMALL, precoder, USERS, 2.0, digital=digital), wanted)


@pytest.mark.slow
def test_maximize_designs_both_stages():
    start = tj.design(SMALL, USERS)
    first = tj.multiuser_precoder(SMALL, start, USERS, 2.0)

    def score(x):
        precoder, digital = tj.Precoder(x["phases"], start.delays), jax.lax.complex(*x["digital"])
        return jnp.log(tj.user_rates(SMALL, precoder, USERS, 2.0, digital=digital)).sum()

    initial = {"phases": start.phases, "digital": jnp.stack([first.real, first.imag])}
    usual = jnp.log(tj.user_rates(SMALL, start, USERS, 2.0)).sum()
    assert score(initial) == pytest.approx(float(usual), abs=1e-4)
    assert tj.maximize(score, [initial]).value > usual + 0.5


def test_further_chains_aim_at_each_users_next_paths():
    psi = np.array([[0.1, 0.5], [-0.3, -0.8]])
    channels = tj.Channel(psi, 0 * psi, [[0.5, 1], [1, 0.5]], n_receive=1)
    np.testing.assert_allclose(tj.MultiUser(channels, 5).beams, [0.5, -0.3, 0.1, -0.8, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2, 3]}, "scheme='wmmse'"),
        ({"weights": [1, 2], "scheme": "wmmse"}, "each of the 3 users"),
        ({"weights": [1, -2, 3], "scheme": "wmmse"}, "is negative"),
        ({"digital": np.ones((16, 3, 4))}, r"\[..., 16, 4, 3\]"),
        ({"digital": np.ones((16, 4, 3)), "scheme": "wmmse"}, "takes the place"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.user_rates(SMALL, random_precoder(SMALL, batch=(4,)), USERS, 1.0, **options)


def test_fewer_chains_than_users_are_refused():
    with pytest.raises(tj.InputError, match="cannot serve 3 users"):
        tj.MultiUser(USERS.channels, 2)
