"""A channel's matrix serves wherever its paths do, and gives the same rates."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import METHODS, SMALL, assert_realisable, random_precoder, slope

PHONE = SMALL.replace(n_antennas=4, n_ttd=2)


def paths(seed=0, shape=(2,), **options):
    return tj.random_channel(jax.random.key(seed), SMALL, shape, **options)


def matrix_of(channel, system=SMALL, **options):
    return tj.MatrixChannel(tj.channel_matrix(system, channel), channel.n_chains, **options)


@pytest.mark.parametrize(
    "options", [{}, {"allocation": "water_filling", "n_streams": 2}], ids=["equal", "filled"]
)
def test_the_rates_are_those_of_the_literal_matrices(float64, options):
    rng = np.random.default_rng(0)
    h, precoder = rng.normal(size=(16, 4, 32, 2)) @ [1, 1j], random_precoder(SMALL, batch=(4,))
    analog = literal.at_unit_power(literal.analog_matrix(SMALL, precoder))
    how = 3.0, options.get("n_streams", 4), bool(options)
    channel = tj.MatrixChannel(h)
    rate = tj.achievable_rate(SMALL, precoder, channel, 3.0, **options)
    assert rate == pytest.approx(literal.capacity(h @ analog, *how), rel=1e-10)
    assert tj.digital_rate(SMALL, channel, 3.0, **options) == pytest.approx(
        literal.capacity(h, *how)
    )
    np.testing.assert_allclose(tj.channel_matrix(SMALL, channel), h, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("centered", [False, True])
def test_every_rate_of_one_receiver_equals_that_of_the_paths(float64, centered):
    drawn = paths(n_paths=6), paths(1, n_paths=6)
    true, wrong = (
        tj.Channel(
            x.departure,
            x.arrival,
            x.gains,
            x.delays,
            n_chains=4,
            centered=centered,
            allow_aliasing=True,
        )
        for x in drawn
    )
    precoder, combiner = random_precoder(SMALL, batch=(2, 4)), random_precoder(PHONE, batch=(2, 2))
    part = SMALL.replace(n_antennas=8, n_ttd=2)

    def rates(channel, estimate):
        uplink = channel.reversed(SMALL)
        return [
            tj.achievable_rate(SMALL, precoder, channel, 2.0, estimate=estimate),
            tj.achievable_rate(SMALL, precoder, channel, 2.0, receiver=(PHONE, combiner)),
            tj.achievable_rate(PHONE, random_precoder(PHONE, batch=(4,)), uplink, 2.0, n_streams=2),
            tj.achievable_rate(SMALL, tj.Weights(tj.weights(SMALL, precoder)), channel, 2.0),
            tj.achievable_rate(
                part, random_precoder(part, batch=(4,)), tj.SubConnected(part, channel), 2.0
            ),
            tj.digital_rate(SMALL, channel, 2.0),
        ]

    found = rates(*(matrix_of(x, reciprocal=centered) for x in (true, wrong)))
    np.testing.assert_allclose(found, rates(true, wrong), rtol=1e-8)


@pytest.mark.slow
def test_the_rates_of_several_users_equal_those_of_their_paths(float64):
    channels = paths(shape=(2, 3), n_receive=1, n_chains=1)
    precoder = random_precoder(SMALL, batch=(2, 4))

    def rates(own):
        users = tj.MultiUser(own, 4)
        return [
            tj.user_rates(SMALL, precoder, users, 2.0),
            tj.digital_rate(SMALL, users, 2.0, scheme="zero_forcing"),
            tj.user_rates(SMALL, precoder[:, 0], tj.SubBands(own), 2.0),
            tj.training.measure(jax.random.key(0), SMALL, precoder[0], own, 2.0),
        ]

    for found, wanted in zip(rates(matrix_of(channels)), rates(channels), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)


def test_a_matrix_of_low_rank_spends_no_power_on_empty_streams(precision):
    channel = paths(n_paths=2)
    found = tj.digital_rate(SMALL, matrix_of(channel), 1.0)
    np.testing.assert_allclose(found, tj.digital_rate(SMALL, channel, 1.0), rtol=1e-4)


@pytest.mark.parametrize(
    "array",
    [None, pytest.param(tj.PlanarArray(4, orientation=(0.4, 0.2, 0.1)), marks=pytest.mark.slow)],
)
def test_the_closed_form_finds_the_paths_in_the_matrix(array):
    system = SMALL.replace(array=array, t_max=60e-12)
    departure = tj.Direction([[0.9, -0.4]], [[1.3, 1.9]])
    channel = tj.Channel(departure, [[0.1, -0.7]], [[1, 0.5j]], [[0, 0.1e-9]])
    precoder = tj.design(system, matrix_of(channel, system), tj.Centered())
    best = tj.array_gain(system, tj.design(system, channel, tj.Centered()), channel).mean(axis=-1)
    assert (tj.array_gain(system, precoder, channel).mean(axis=-1) > 0.99 * best).all()


@pytest.mark.slow
def test_every_method_designs_for_matrices_with_null_subcarriers_and_a_path_loss():
    channel = paths()
    matrices = 1e-6 * np.array(tj.channel_matrix(SMALL, channel))
    matrices[:, [0, 7, 8]] = 0
    link = tj.MatrixChannel(matrices)

    def own(system, beam):
        return tj.matched(system, beam, 0.0)

    others = (tj.Alternating(), tj.Codebook(tj.Centered()), tj.TwoStage(), tj.LagSearch(), own)
    for method in (*METHODS.values(), *others):
        assert_realisable(SMALL, precoder := tj.design(SMALL, link, method))
        on_paths = tj.achievable_rate(SMALL, tj.design(SMALL, channel, method), link, 1e12)
        assert tj.achievable_rate(SMALL, precoder, link, 1e12).mean() > 0.95 * on_paths.mean()


@pytest.mark.slow
def test_both_ends_sub_bands_and_sub_connected_arrays_are_designed_from_matrices():
    channel, part = paths(), SMALL.replace(n_antennas=8, n_ttd=2)
    users = paths(shape=(2,), n_paths=1, n_chains=1, n_receive=1)

    def scores(own, each):
        precoder, combiner = tj.design_both_ends(SMALL, PHONE, own, tj.Centered())
        link, bands = tj.SubConnected(part, own), tj.SubBands(each)
        return np.array(
            [
                tj.achievable_rate(SMALL, precoder, own, 1.0, receiver=(PHONE, combiner)).mean(),
                tj.achievable_rate(part, tj.design(part, link), link, 1.0).mean(),
                tj.user_gains(SMALL, tj.design(SMALL, bands, tj.JPTA()), bands).mean(),
            ]
        )

    assert (scores(matrix_of(channel), matrix_of(users)) > 0.95 * scores(channel, users)).all()


def test_the_derivative_by_the_matrix(float64):
    h, precoder = tj.channel_matrix(SMALL, paths(shape=())), random_precoder(SMALL, batch=(4,))

    @jax.jit
    def rate(size):
        moved = h + size.astype(complex) * jnp.roll(h, 1, axis=-1)
        return tj.achievable_rate(SMALL, precoder, tj.MatrixChannel(moved), 1.0)

    assert jax.grad(rate)(at := jnp.asarray(0.3)) == pytest.approx(slope(rate, at, 1e-6), rel=1e-6)


@pytest.mark.parametrize("draw", [tj.random_channel, tj.clustered_channel])
def test_matrices_without_beam_squint_are_warned_of_where_there_are_ttds(draw):
    channel = draw(jax.random.key(0), SMALL, 2)
    # Far above the band, the array's response is the same on every subcarrier.
    still = matrix_of(channel, SMALL.replace(carrier=1e15))
    with pytest.warns(RuntimeWarning, match="much less beam squint"):
        tj.design(SMALL, still)
    with warnings.catch_warnings(action="error"):
        tj.design(SMALL.replace(t_max=0), still)
        tj.design(SMALL, matrix_of(channel))


ONES = np.ones((16, 4, 32), complex)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.design(SMALL, ONES), r"ttdjax.MatrixChannel\(H\)"),
        (lambda: tj.digital_rate(SMALL, ONES, 1.0), r"ttdjax.MatrixChannel\(H\)"),
        (lambda: tj.MatrixChannel(ONES[:, 0]), r"matrices\[..., None, :\]"),
        (lambda: tj.MatrixChannel(ONES * np.nan), "is not finite"),
        (lambda: tj.MatrixChannel(ONES, 33), "more than the 32 transmit"),
        (lambda: tj.design(SMALL, tj.MatrixChannel(ONES.mT)), "Put the axes in that order"),
        (lambda: tj.design(SMALL, tj.MatrixChannel(ONES[:9])), "n_subcarriers=9 and n_antennas=32"),
        (lambda: tj.MultiUser(tj.MatrixChannel(ONES[None])), "subcarrier, 1, transmit"),
        (lambda: tj.SubConnected(SMALL, tj.MatrixChannel(ONES)), "32 antennas each make 128"),
        (lambda: tj.MatrixChannel(ONES).beams, "choose_paths"),
        (lambda: tj.design_both_ends(SMALL, SMALL, tj.MatrixChannel(ONES)), "n_antennas=4"),
        (
            lambda: tj.studies.AngleError(0.1)(jax.random.key(0), SMALL, tj.MatrixChannel(ONES)),
            "no angles",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tj.InputError, match=message):
        call()
