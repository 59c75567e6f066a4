"""Clusters, WMMSE and sub-connected arrays, against full matrices and other groups' results."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, peers_clusters, peers_users, slope
from ttdjax._runtime.cost import cost_of
from ttdjax.numerics.eigh import eigh_descending

KEY = jax.random.key(2)


def modes_of(gram):
    modes = jax.jit(eigh_descending)(np.moveaxis(gram, 0, -1))
    return [np.moveaxis(np.asarray(x), -1, 0) for x in modes]


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 8, 9])
def test_modes_are_lapacks(size, precision):
    parts = np.random.default_rng(size).normal(size=(2, 200, size, size))
    factor = (parts[0] + 1j * parts[1]) * 1e-5
    factor[:50, :, size // 2 :] = 0
    factor[50] = np.eye(size) * 1e-5
    gram = factor @ factor.conj().mT
    values, vectors = modes_of(gram)
    tolerance = 1e-10 * size * (3e-5 if precision == "float32" else 1e-12)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(gram)[:, ::-1], atol=tolerance)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.conj().mT, gram, atol=tolerance)


@pytest.mark.parametrize("size", [6, 7, 8])
def test_modes_settle_when_their_powers_span_many_decades(size, precision):
    parts = np.random.default_rng(size).normal(size=(2, 2000, size, size))
    factor = (parts[0] + 1j * parts[1]) * 10 ** -(np.arange(size) / 2)
    gram = factor @ factor.conj().mT
    values, vectors = modes_of(gram)
    errors = abs(vectors * values[:, None] @ vectors.conj().mT - gram).max(axis=(1, 2))
    assert np.max(errors / values[:, 0]) < 50 * np.finfo(precision).eps


@pytest.mark.parametrize("allocation", ["equal", "water_filling"])
def test_many_paths_and_sub_connected_chains_give_the_literal_rates(allocation, float64):
    channel, part = tj.clustered_channel(KEY, SMALL, n_chains=2), SMALL.replace(n_antennas=16)
    h, link = literal.channel_matrix(SMALL, channel), tj.SubConnected(part, channel)
    precoder, fills = tj.design(part, link), allocation == "water_filling"
    blocks = [scipy.linalg.block_diag(*x.T).T for x in literal.analog_matrix(part, precoder)]
    rate = tj.achievable_rate(part, precoder, link, 0.1, allocation=allocation)
    assert rate == pytest.approx(literal.capacity(h @ blocks, 0.1, 2, fills), rel=1e-9)
    bound = tj.digital_rate(part, link, 0.1, allocation=allocation)
    assert bound == pytest.approx(literal.capacity(h, 0.1, 2, fills), rel=1e-9)
    np.testing.assert_allclose(tj.channel_matrix(part, link), h, atol=1e-9)


def test_the_work_is_linear_in_the_paths():
    def operations(n_clusters):
        def everything(key):
            channel = tj.choose_paths(
                SMALL, tj.clustered_channel(key, SMALL, n_clusters=n_clusters), 1.0
            )
            return tj.digital_rate(SMALL, channel, 1.0), tj.achievable_rate(
                SMALL, tj.design(SMALL, channel), channel, 1.0
            )

        return cost_of(jax.make_jaxpr(everything)(KEY).jaxpr).operations

    assert operations(48) < 10.5 * operations(5)


@pytest.mark.slow
def test_wmmse_is_the_literal_one_with_its_gradient(float64):
    users = tj.MultiUser(tj.random_channel(KEY, SMALL, 3, n_chains=1, n_receive=1))
    h = np.concatenate([literal.channel_matrix(SMALL, users.channels[u]) for u in range(3)], axis=1)
    precoder, snr = tj.design(SMALL, users), 0.05
    analog = literal.analog_matrix(SMALL, precoder)
    expected = literal.wmmse(h @ np.linalg.qr(analog)[0] * snr**0.5)
    np.testing.assert_allclose(
        tj.user_rates(SMALL, precoder, users, snr, scheme="wmmse"), expected, rtol=1e-7
    )
    assert expected.sum() > 1.02 * tj.sum_rate(SMALL, precoder, users, snr)
    sent = analog @ np.asarray(tj.multiuser_precoder(SMALL, precoder, users, snr, scheme="wmmse"))
    np.testing.assert_allclose(np.linalg.norm(sent, axis=(1, 2)), 1)
    assert tj.digital_rate(SMALL, users, snr) == pytest.approx(literal.wmmse(h * snr**0.5).sum())

    @jax.jit
    def first_rate(t_max):
        system = SMALL.replace(t_max=t_max)
        return tj.user_rates(system, tj.design(system, users), users, snr, scheme="wmmse")[0]

    assert jax.grad(first_rate)(9e-12) == pytest.approx(slope(first_rate, 9e-12, 1e-17), rel=1e-5)


def test_wmmse_gives_the_peers_values():
    system, users, theirs = peers_users("fully_connected")
    weak = tj.sum_rate(system, tj.design(system, users), users, 1e-3, scheme="wmmse")
    assert weak == pytest.approx(theirs["closed_form_weak"], rel=1e-3)
    assert tj.digital_rate(system, users, 100.0) == pytest.approx(theirs["fully_digital"], rel=1e-3)


def test_each_part_of_a_turned_array_focuses_on_its_user(float64):
    part = tj.System(64, 64, 1e-9, n_subcarriers=3, array=tj.LinearArray(orientation=(0.5, 0, 0)))
    users = tj.near_field_users(KEY, part, n_users=2, n_scatterers=0, distances=(0.1, 0.2))
    link = tj.SubConnected(part, users)
    h, columns = (
        np.asarray(tj.channel_matrix(part.replace(n_antennas=128), users.channels)),
        literal.analog_matrix(part, tj.design(part, link)),
    )
    for user in range(2):
        own = h[user, :, 0, 64 * user : 64 * user + 64]
        np.testing.assert_allclose(
            abs((own * columns[..., user]).sum(axis=1)), np.linalg.norm(own, axis=1)
        )


def test_samplers_follow_their_models():
    channels = tj.clustered_channel(KEY, SMALL, 3000, n_clusters=1, delay_spread=1e-10)
    assert np.mean(abs(channels.gains) ** 2) * 10 == pytest.approx(1, rel=0.03)
    assert np.all(np.diff(abs(channels.gains)) <= 0)
    # A Laplacian that is clipped at two deviations keeps this much of one.
    clipped = np.sqrt(1 - (1 + 8**0.5) * np.exp(-(8**0.5)))
    angles = np.rad2deg(np.arcsin(channels.departure[abs(channels.departure).max(axis=1) < 0.8]))
    assert np.sqrt(np.var(angles, axis=1, ddof=1).mean()) == pytest.approx(5 * clipped, rel=0.03)
    spread = np.sqrt(np.var(np.asarray(channels.delays, float), axis=1, ddof=1).mean())
    assert spread == pytest.approx(1e-10 * clipped, rel=0.03)

    paths = tj.near_field_users(KEY, SMALL, 5).channels
    points = np.asarray(paths.departure.position, float)
    lengths = np.linalg.norm(points, axis=-1) + np.linalg.norm(points - points[..., :1, :], axis=-1)
    np.testing.assert_allclose(
        paths.delays, (lengths - lengths[..., :1]) / literal.LIGHT, atol=1e-13
    )
    np.testing.assert_allclose(
        abs(paths.gains[..., 1:] / paths.gains[..., :1]),
        0.18 * lengths[..., :1] / lengths[..., 1:],
        rtol=1e-4,
    )


def test_paths_are_chosen_as_a_literal_greedy_search_would(float64):
    channels = tj.clustered_channel(KEY, SMALL, 3, n_clusters=3, n_rays=4, n_chains=3)
    chosen = jax.jit(tj.choose_paths)(SMALL, channels, 1.0)
    for index in range(3):
        channel, order = channels[index], []
        h = literal.channel_matrix(SMALL, channel)
        beams = literal.analog_matrix(SMALL, tj.design(SMALL, channel.departure))
        for count in (1, 2, 3):
            rates = {
                path: literal.rate(h, np.linalg.qr(beams[..., [*order, path]])[0], count / 3)
                for path in range(12)
                if path not in order
            }
            order.append(max(rates, key=rates.get))
        order += itertools.filterfalse(order.copy().__contains__, range(12))
        np.testing.assert_array_equal(chosen.gains[index], channel.gains[np.array(order)])
        np.testing.assert_allclose(literal.channel_matrix(SMALL, chosen[index]), h)


@pytest.mark.slow
def test_alternating_is_the_literal_algorithm(float64):
    channel = tj.clustered_channel(KEY, SMALL)
    start = tj.design(SMALL, tj.choose_paths(SMALL, channel, 1.0))
    found = tj.design(SMALL, channel, tj.Alternating(5, init=start))
    expected = tj.Precoder(
        *literal.alternating(SMALL, literal.channel_matrix(SMALL, channel), start, 5)
    )
    np.testing.assert_allclose(
        literal.analog_matrix(SMALL, found), literal.analog_matrix(SMALL, expected), atol=1e-7
    )
    for system in (SMALL.replace(t_max=0), SMALL.replace(wiring=tj.wiring.SerialBothWays())):
        assert np.isfinite(
            tj.device_delays(system, tj.design(system, channel, tj.Alternating(2)))
        ).all()


@pytest.mark.slow
def test_on_the_peers_clusters():
    system, channels, theirs = peers_clusters()
    rate = tj.objectives.Rate(10.0, allocation="water_filling")
    bound = tj.digital_rate(system, channels, 10.0, allocation="water_filling")
    np.testing.assert_allclose(bound, theirs["fully_digital"], rtol=1e-4)
    chosen = tj.choose_paths(system, channels, 10.0)
    assert rate(system, tj.design(system, chosen), chosen).mean() >= theirs["sparse"].mean()
    best = max(theirs[name].mean() for name in ("alternating", "alternating_from_dpp"))
    assert rate(system, tj.design(system, channels, tj.Refine(rate)), channels).mean() >= best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scheme"), [("fully_connected", "wmmse"), ("sub_connected", "regularized")]
)
def test_on_the_peers_users(name, scheme):
    system, users, theirs = peers_users(name)
    if name == "sub_connected":
        system = system.replace(n_antennas=32)
        users = tj.SubConnected(system, users)
    precoder = tj.design(system, users, tj.Refine(tj.objectives.SumRate(100.0, scheme=scheme)))
    assert tj.sum_rate(system, precoder, users, 100.0, scheme="wmmse") >= max(
        theirs["two_stage"], theirs["penalty"]
    )
