"""Users who share one RF chain by frequency."""

import itertools

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import assert_realisable, peers_sub_bands, points_at, random_precoder
from ttdjax.objectives import fair_gain, min_user_gain

SYSTEM = tj.System(16, 16, 4e-9, 28e9, 1e9, 20)
PSI, COUNTS = np.array([-0.6, 0.1, 0.7]), [2, 11, 7]


def by_user(values, counts=COUNTS):
    return np.array([x.mean() for x in np.split(values, np.cumsum(counts)[:-1])])


@pytest.mark.parametrize("counts", [COUNTS, [1] * 20])
def test_gains_and_rates_are_those_of_each_users_subcarriers(counts, float64):
    psi, precoder = np.linspace(-0.6, 0.7, len(counts)), random_precoder(SYSTEM)
    gains, users = literal.gain(SYSTEM, precoder, np.repeat(psi, counts)), tj.SubBands(psi, counts)
    np.testing.assert_allclose(tj.array_gain(SYSTEM, precoder, users), gains)
    np.testing.assert_allclose(
        tj.user_gains(SYSTEM, precoder, users) ** 2, by_user(gains**2, counts)
    )
    decibels = 10 * np.log10(by_user(gains**2, counts))
    found = [x(SYSTEM, precoder, users) for x in (fair_gain, min_user_gain)]
    np.testing.assert_allclose(found, [decibels.mean(), decibels.min()])
    rates = by_user(np.log2(1 + 3 * 16 * gains**2), counts) * counts / 20
    np.testing.assert_allclose(tj.user_rates(SYSTEM, precoder, users, 3.0), rates)


def test_a_channels_rate_counts_all_its_paths(float64):
    channels = tj.random_channel(jax.random.key(0), SYSTEM, 3, n_receive=2)
    precoder, users = random_precoder(SYSTEM), tj.SubBands(channels, COUNTS)
    sent = literal.analog_matrix(SYSTEM, [precoder])
    powers = [
        (abs(literal.channel_matrix(SYSTEM, channels[i]) @ sent) ** 2).sum((1, 2)) for i in range(3)
    ]
    wanted = [by_user(np.log2(1 + x))[i] * COUNTS[i] / 20 for i, x in enumerate(powers)]
    np.testing.assert_allclose(tj.user_rates(SYSTEM, precoder, users, 1.0), wanted)
    strongest = tj.SubBands(channels.departure[:, 0], COUNTS)
    np.testing.assert_allclose(*(tj.user_gains(SYSTEM, precoder, x) for x in (users, strongest)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "follows"),
    [
        (tj.DPP(), False),
        (tj.Codebook(tj.Centered()), False),
        (tj.JPTA(), True),
        (tj.TwoStage(), True),
        (tj.Alternating(), True),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_method_serves_them(method, follows):
    users = tj.SubBands(np.stack([PSI, -PSI]), [6, 8, 6])
    gains = tj.user_gains(SYSTEM, tj.design(SYSTEM, users, method), users)
    assert gains[:, 1].min() > 0.6 and (gains.min() > 0.5) == follows


@pytest.mark.slow
def test_a_small_user_starves_unless_the_objective_is_fair():
    users = tj.SubBands(points_at(np.array([-0.7, 0.6]), 2.0), [2, 18])
    goals = (tj.objectives.mean_gain, fair_gain, min_user_gain)
    mean, fair, worst = (
        tj.user_gains(SYSTEM, tj.design(SYSTEM, users, tj.Refine(x)), users) for x in goals
    )
    assert mean[0] < 0.5 < fair[0] and fair.min() <= worst.min()


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1, 2])
def test_refine_reaches_the_best_known(index):
    system, cases = peers_sub_bands()
    users, counts = cases[index]["users"], cases[index]["subcarriers"]
    precoder = tj.design(system, users, tj.Refine(fair_gain))
    assert_realisable(system, precoder)
    _, y, z = np.repeat(
        literal.unit_vector(users.users.azimuth, users.users.zenith), counts, axis=1
    )
    rows, columns = np.divmod(np.arange(384)[:, None], 16)
    delays = (np.multiply.outer(y, columns) + np.multiply.outer(z, rows)) / 56e9
    found = 10 * np.log10(384 * by_user(literal.gain_toward(system, precoder, delays) ** 2, counts))
    assert found.mean() > cases[index]["best_known_mean_db"] - 0.03


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 6])
def test_the_order_is_the_best_of_all_or_of_its_swaps(count):
    rng = np.random.default_rng(0)
    psi, shares = (
        rng.uniform(-0.9, 0.9, (2, count)),
        np.array([2, 11, 7] if count == 3 else [2, 3, 4, 2, 5, 4]),
    )

    def value(order):
        users = tj.SubBands(np.take_along_axis(psi[None], order, -1), shares[order])
        return np.array(fair_gain(SYSTEM, tj.design(SYSTEM, users, tj.JPTA()), users))

    ordered, order = tj.order_bands(SYSTEM, tj.SubBands(psi, shares), method=tj.JPTA())
    np.testing.assert_allclose(
        ordered.users, np.take_along_axis(psi, order := np.array(order), 1), 1e-6
    )
    np.testing.assert_array_equal(ordered.shares, shares[order])
    moves = [
        x
        for x in itertools.permutations(range(count))
        if count == 3 or sum(x != np.arange(count)) <= 2
    ]
    rivals = value(order[:, moves].swapaxes(0, 1))
    np.testing.assert_allclose(rivals[0], rivals.max(axis=0), atol=1e-4)
    assert (rivals[0] > rivals.min(axis=0) + 0.1).all()


@pytest.mark.parametrize(
    ("users", "shares", "message"),
    [
        (PSI, [1, 99, 99], r"0\] = 1 rounds to none of the 20"),
        (np.zeros(21), None, "21 users cannot share 20"),
        (PSI, [1, 0, 1], "must be positive"),
        (PSI, [1, 2], "one for each"),
        (0.3, None, "at least one user"),
    ],
)
def test_wrong_shares(users, shares, message):
    for use in (tj.design, lambda *x: tj.user_rates(x[0], random_precoder(SYSTEM), x[1], 1.0)):
        with pytest.raises(tj.InputError, match=message):
            use(SYSTEM, tj.SubBands(users, shares))
    with pytest.raises(tj.InputError, match=message):
        tj.studies.monte_carlo(
            SYSTEM, {"dpp": tj.DPP()}, 2, sampler=lambda *_: tj.SubBands(users, shares)
        )
