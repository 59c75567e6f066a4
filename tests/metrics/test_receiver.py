"""Receivers with TTDs, against matrices that are written out in float64."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, assert_realisable, random_precoder
from ttdjax.objectives import Rate

PHONE = SMALL.replace(n_antennas=16, t_max=14e-12)
TURNED = tj.PlanarArray(rows=2, orientation=(0.3, 0, 0))
RECEIVERS = {
    "line": PHONE,
    "real": PHONE.replace(
        array=TURNED,
        wiring=tj.wiring.Serial(),
        losses=tj.Losses(3.0),
        pattern=tj.patterns.Cosine(1),
    ),
}


def channel_of(centered=False, seed=0, gains=(1, 0.7j, -0.4), **sizes):
    rng = np.random.default_rng(seed)
    ends = rng.uniform(-0.9, 0.9, 3), tj.Direction(rng.uniform(-1, 1, 3), rng.uniform(1, 2, 3))
    return tj.Channel(*ends, gains, rng.uniform(0, 1e-10, 3), centered=centered, **sizes)


def literal_ends(receiver, combiner, channel):
    """H and C, from the positions and the devices."""
    f, name = literal.frequencies(SMALL), "real" if receiver.losses else "line"
    index = np.arange(16)
    y, z = (index % 8, index // 8) if name == "real" else (index, 0 * index)
    h = 0
    for path, gain in enumerate(channel.gains):
        azimuth = channel.arrival.azimuth[path] - 0.3 * (name == "real")
        unit = literal.unit_vector(azimuth, channel.arrival.zenith[path])
        leads = [(y * unit[1] + z * unit[2]) / 2, np.arange(32) * channel.departure[path] / 2]
        leads = [x - x.mean() for x in leads] if channel.centered else [-leads[0], leads[1]]
        heard, sent = (np.exp(2j * np.pi * np.outer(f / 300e9, x)) for x in leads)
        heard = heard * (
            1
            if name == "line"
            else abs(complex(tj.ideal_matrix(receiver, channel.arrival)[0, 0, path])) * 4
        )
        alpha = gain * np.exp(-2j * np.pi * (f - 300e9) * channel.delays[path])
        h = h + alpha[:, None, None] * heard[:, :, None] * sent[:, None]
    settings = tj.device_delays(receiver, combiner)
    pairs = zip(combiner.phases, settings, strict=True)
    c = np.stack([literal.weights_by_device(receiver, *x).reshape(16, -1) for x in pairs], -1) / 4
    return np.asarray(h), c.conj() if channel.centered else c


def white(c):
    return np.linalg.qr(c)[0]


@pytest.mark.slow
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("name", RECEIVERS)
def test_rates_are_those_of_the_literal_matrices(name, centered, float64):
    receiver, channel = RECEIVERS[name], channel_of(centered)
    precoder = tj.design(SMALL, channel)
    # Two chains that overlap much colour the noise much.
    combiner = tj.design(receiver, channel.arrival)
    combiner = tj.Precoder(
        combiner.phases.at[1, :3].set(combiner.phases[0, :3]), combiner.delays[np.array([0, 0, 2])]
    )
    h, c = literal_ends(receiver, combiner, channel)
    f = white(literal.analog_matrix(SMALL, precoder))
    np.testing.assert_allclose(tj.channel_matrix(SMALL, channel, receiver=receiver), h, atol=1e-9)
    np.testing.assert_allclose(tj.combiner_matrix(receiver, combiner, channel), c, atol=1e-9)
    link, options = (SMALL, precoder, channel, 0.1), {"allocation": "water_filling"}
    found = [
        tj.achievable_rate(*link, receiver=(receiver, combiner), **options),
        tj.achievable_rate(*link, receiver=receiver, **options),
        tj.digital_rate(SMALL, channel, 0.1, receiver=(receiver, combiner), **options),
    ]
    wanted = [literal.capacity(x, 0.1, 3, True) for x in (white(c).conj().mT @ h @ f, h @ f, h)]
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
    w = np.asarray(tj.digital_precoder(*link, receiver=(receiver, combiner), **options))
    whole = literal.analog_matrix(SMALL, precoder) @ w
    assert literal.rate(white(c).conj().mT @ h, whole, 0.1) == pytest.approx(wanted[0])


@pytest.mark.parametrize("centered", [False, True])
def test_the_uplink_is_the_same_channel_seen_from_the_other_end(centered, float64):
    channel = channel_of(centered, n_receive=16, spectrum=np.exp(1j * np.arange(16)))
    down, up = tj.channel_matrix(SMALL, channel), tj.channel_matrix(PHONE, channel.reversed(SMALL))
    np.testing.assert_allclose(up, down.mT if centered else down.mT.conj(), atol=1e-9)


def test_a_path_that_is_missing_turns_its_combiner_off(float64):
    channel = channel_of(gains=(1, 0.7j, 0))
    precoder, combiner = tj.design_both_ends(SMALL, PHONE, channel)
    h, c = literal_ends(PHONE, combiner[:2], channel)
    seen = white(c).conj().mT @ h @ white(literal.analog_matrix(SMALL, precoder[:2]))
    found = tj.achievable_rate(SMALL, precoder, channel, 0.1, receiver=(PHONE, combiner))
    assert found == pytest.approx(literal.capacity(seen, 0.1, 2, False))


def test_the_digital_stage_can_be_built_for_an_estimate(float64):
    true = tj.random_channel(jax.random.key(0), SMALL)
    estimate = tj.studies.AngleError(0.05)(jax.random.key(1), SMALL, true)
    precoder = tj.design(SMALL, estimate)
    analog = literal.analog_matrix(SMALL, precoder)
    seen = literal.channel_matrix(SMALL, estimate) @ white(analog)
    whole = white(analog) @ np.linalg.svd(seen)[2].conj().mT[..., :2]
    found = tj.achievable_rate(SMALL, precoder, true, 1.0, n_streams=2, estimate=estimate)
    assert found == pytest.approx(literal.rate(literal.channel_matrix(SMALL, true), whole, 1.0))

    users = tj.MultiUser(tj.random_channel(jax.random.key(2), SMALL, 3, n_receive=1, n_chains=1))
    estimate = tj.studies.AngleError(0.01)(jax.random.key(1), SMALL, users)
    precoder = tj.design(SMALL, estimate)
    whole = literal.analog_matrix(SMALL, precoder) @ tj.multiuser_precoder(
        SMALL, precoder, estimate, 9.0
    )
    rows = np.hstack([literal.channel_matrix(SMALL, users.channels[i]) for i in range(3)])
    powers = 9 * abs(rows @ whole) ** 2
    own = powers.diagonal(0, 1, 2)
    wanted = np.log2(1 + own / (1 + powers.sum(axis=2) - own)).mean(axis=0)
    np.testing.assert_allclose(
        tj.user_rates(SMALL, precoder, users, 9.0, estimate=estimate), wanted
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [tj.DPP(), tj.JPTA(), tj.Codebook(tj.Centered()), tj.Alternating(init=tj.Centered())],
    ids=lambda x: type(x).__name__,
)
def test_every_method_designs_a_combiner(method):
    channel, receiver = channel_of(centered=True), PHONE.replace(t_max=30e-12, phase_bits=4)
    precoder, (_, combiner) = (
        tj.design(SMALL, channel),
        tj.design_both_ends(SMALL, receiver, channel, method),
    )
    assert_realisable(receiver, combiner)
    rate = tj.achievable_rate(SMALL, precoder, channel, 1.0, receiver=(receiver, combiner))
    assert 0.85 < rate / tj.digital_rate(SMALL, channel, 1.0, receiver=receiver) < 1


@pytest.mark.slow
def test_refine_improves_each_end_for_the_other():
    channel = tj.Channel([0.95, -0.9, 0.3], [-0.95, 0.9, 0.8], [1, 0.9, 0.8j], n_chains=2)
    method = tj.Refine(Rate(1.0), starts=1)

    def rate(precoder, combiner):
        return tj.achievable_rate(SMALL, precoder, channel, 1.0, receiver=(PHONE, combiner))

    first, both = (tj.design_both_ends(SMALL, PHONE, channel, x) for x in (tj.ClosedForm(), method))
    one = tj.design_both_ends(SMALL, (PHONE, tj.ClosedForm()), channel, method)
    np.testing.assert_array_equal(one[1].phases, first[1].phases)
    assert rate(*first) + 0.05 < rate(*one) < rate(*both) - 0.05
    study = tj.studies.monte_carlo(
        SMALL, {"refine": method}, targets=channel[None], receiver=PHONE, objective=Rate(1.0)
    )
    assert study.objective.item() == pytest.approx(float(rate(*both)), rel=1e-3)


def test_a_constraint_on_the_link_sees_the_receiver():
    def margin(system, precoder, channel):
        seen.append(channel.receiver is not None and channel.receiver[1].batch_shape)
        return tj.achievable_rate(system, precoder, channel, 1.0)

    seen, method = [], tj.Refine(constraints=margin, steps=1, starts=1)
    jax.eval_shape(lambda: tj.design_both_ends(SMALL, PHONE, channel_of(), method))
    assert set(seen) == {(3,)}


@pytest.mark.parametrize(
    ("receiver", "message"),
    [
        (tj.System(16, 4, n_subcarriers=16), "bandwidth = 30 GHz, and the transmitter 60 GHz"),
        (random_precoder(PHONE), "must be a System, or"),
        ((PHONE, random_precoder(SMALL)), "The combiner has phases of shape"),
        ((PHONE, random_precoder(PHONE, batch=(5,))), "no axis over RF chains"),
    ],
)
def test_a_wrong_receiver(receiver, message):
    channels = tj.random_channel(jax.random.key(0), SMALL, 5)
    with pytest.raises(tj.InputError, match=message):
        tj.achievable_rate(SMALL, tj.design(SMALL, channels), channels, 1.0, receiver=receiver)
    with pytest.raises(tj.InputError, match="needs a Channel"):
        tj.design_both_ends(SMALL, PHONE, 0.3)
