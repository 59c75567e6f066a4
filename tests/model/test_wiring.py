"""Wirings, losses and errors, against a model built device by device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, designs_with_gradient, peers_users, read_rows, slope, system_of
from ttdjax.wiring import Hybrid, Parallel, Serial, SerialBothWays, TwoLayer, Wiring

WIRINGS = {
    "serial": Serial(),
    "serial_reverse": Serial(reverse=True),
    "hybrid": Hybrid(),
    "two_layer": TwoLayer(2, 17e-12),
}
LOSSES = tj.Losses(0.7, 20)


def assert_settable(system, precoder):
    settings = np.asarray(tj.device_delays(system, precoder), float)
    ways = literal.passed_devices(system.wiring, system.n_ttd)
    sums = np.stack([settings[..., way].sum(axis=-1) for way in ways], axis=-1)
    np.testing.assert_allclose(sums, precoder.delays, atol=1e-16)
    assert np.all(
        (settings >= 0)
        & (settings <= np.asarray(system.wiring.ranges(system.n_ttd, system.t_max)) + 1e-17)
    )
    if system.delay_step:
        np.testing.assert_allclose(
            settings / system.delay_step, (settings / system.delay_step).round(), atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("equalize", [False, True])
@pytest.mark.parametrize("wiring", [Parallel(), *WIRINGS.values(), SerialBothWays()], ids=repr)
def test_gain_and_rate_are_those_of_the_devices(wiring, equalize, float64):
    system = SMALL.replace(t_max=9e-12, wiring=wiring, losses=tj.Losses(0.7, 20, equalize))
    channel = tj.random_channel(jax.random.key(1), system, n_chains=3, n_receive=3)
    precoder = tj.design(system, channel)
    settings = tj.device_delays(system, precoder)
    chains = [
        literal.weights_by_device(system, precoder.phases[c], settings[c], c, 3) for c in range(3)
    ]
    analog = np.stack(chains, axis=-1).reshape(16, -1, 3) / 32**0.5
    aims = np.stack([literal.response(system, 32, psi) for psi in channel.departure[:3]], axis=-1)
    np.testing.assert_allclose(
        tj.array_gain(system, precoder, channel),
        abs((aims.conj() * analog).sum(axis=1)).T,
        atol=1e-9,
    )
    seen = literal.channel_matrix(system, channel) @ literal.at_unit_power(analog)
    assert tj.achievable_rate(system, precoder, channel, 2.0) == pytest.approx(
        literal.capacity(seen, 2.0, 3, False)
    )


def test_patterns_matrices_and_swept_beams_show_each_chains_loss(float64):
    system = SMALL.replace(wiring=SerialBothWays(), losses=LOSSES)
    precoder = tj.design(system, tj.random_channel(jax.random.key(1), system))
    weights = literal.weights_by_device(
        system, precoder.phases[3], tj.device_delays(system, precoder)[3], 3, 4
    )
    np.testing.assert_allclose(
        tj.analog_matrix(system, precoder)[..., 3], weights.reshape(16, -1) / 32**0.5, atol=1e-9
    )
    psi = np.linspace(-0.5, 0.3, 16)
    wanted = np.exp(
        2j * np.pi * literal.frequencies(system)[:, None, None] * literal.ula_delays(system, psi)
    )
    expected = abs((weights * wanted).mean(axis=(1, 2)))
    np.testing.assert_allclose(
        tj.beam_pattern(system, precoder, psi)[3].diagonal(), expected, atol=1e-9
    )
    np.testing.assert_allclose(
        tj.array_gain(system, precoder, tj.PerSubcarrier(psi))[3], expected, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "edge"),
    [
        *((name, {"delay_step": 2e-12, "phase_bits": 3, "losses": LOSSES}) for name in WIRINGS),
        ("serial", {"n_ttd": 1, "n_subcarriers": 1}),
        ("two_layer", {"n_antennas": 4}),
    ],
)
@given(psi=st.floats(0, 1, width=32), t_max=st.floats(1e-14, 3e-11))
@example(psi=0.0, t_max=0.0)
@example(psi=1.0, t_max=1e-12)
@example(psi=0.25, t_max=1.8288859419531837e-11)
def test_every_method_gives_settings_that_the_devices_have(name, edge, psi, t_max):
    system = SMALL.replace(t_max=t_max, wiring=WIRINGS[name], **edge)
    # The searches know a wiring only through its network, so two kinds of tree serve for all.
    searches = (tj.JPTA(3), tj.TwoStage(2), tj.Refine(steps=4, starts=2))
    is_searched = (name, len(edge)) in (("hybrid", 3), ("two_layer", 3))
    methods = (tj.ClosedForm(), tj.DPP(), *searches * is_searched)
    gradients, (precoders, _) = designs_with_gradient(system, jnp.array([psi, -psi]), methods)
    assert_settable(system, precoders)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


class Pairs(Wiring):
    def passes(self, n_ttd):
        return np.kron(np.eye(n_ttd // 2), np.tri(2))


@pytest.mark.parametrize("wiring", [*WIRINGS.values(), Pairs()], ids=repr)
def test_the_closed_form_is_the_least_squares_fit_and_exact_where_it_can_be(wiring, float64):
    system, rng = tj.System(64, 8, 9e-12, wiring=wiring), np.random.default_rng(0)
    points = tj.Point(rng.uniform([0.02, -0.1, 0], [0.2, 0.1, 0], (30, 3)))
    passes, ranges = wiring.passes(8), np.asarray(wiring.ranges(8, system.t_max)) * 1e12
    for ideal, delays in zip(
        tj.ideal_delays(system, points).mean(axis=2) * 1e12,
        tj.design(system, points).delays * 1e12,
        strict=True,
    ):
        best = scipy.optimize.lsq_linear(
            passes - passes.mean(axis=0), ideal - ideal.mean(), (0, ranges), "bvls"
        )
        assert np.std(delays - ideal) <= np.std(best.fun) + (1e-9 if best.cost < 1e-15 else 5e-3)


def test_rounding_errors_do_not_add_up_along_a_chain(float64):
    system = tj.System(256, 64, 8e-12, delay_step=2e-12, wiring=Serial())
    precoder, ideal = tj.design(system, 0.74), tj.ideal_delays(system, 0.74).mean(axis=1)
    assert_settable(system, precoder)
    assert np.ptp(precoder.delays - ideal) <= 2e-12


def test_what_a_wiring_cannot_do_is_said():
    system, falling = SMALL.replace(wiring=Serial()), tj.design(SMALL, -0.5)
    with pytest.raises(tj.InputError, match="does not fit.*Serial"):
        tj.device_delays(system, falling)
    with pytest.warns(RuntimeWarning, match="the wiring allow"):
        assert_settable(system, tj.design(system, -0.5, falling))
    for passes, message in (([[1, 0], [1, 1], [0, 1], [0, 1]], "no tree"), (np.eye(3), "must be")):
        with pytest.raises(tj.InputError, match=message):
            SMALL.replace(wiring=type("Mine", (Wiring,), {"passes": lambda *_, x=passes: x})())


def test_ranges_and_losses_have_their_derivatives(float64):
    @jax.jit
    def mean(values):
        system = SMALL.replace(
            t_max=values[0] * 1e-12,
            wiring=TwoLayer(2, values[1] * 1e-12),
            losses=tj.Losses(*values[2:]),
        )
        return tj.array_gain(system, tj.design(system, 0.9), 0.9).mean()

    at = np.array([5.0, 9.0, 0.5, 10.0])
    expected = [slope(lambda x, e=e: mean(at + x * e), 0, 1e-5) for e in np.eye(4)]
    np.testing.assert_allclose(jax.grad(mean)(at), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "count"), [((0, 0.25e-12), 16), ((2 * np.pi * 0.075, 0), 256)])
def test_errors_cost_what_the_formula_says(errors, count):
    def power(system, precoder, psi):
        return tj.array_gain(system, precoder, psi)[0] ** 2

    methods, stds = (
        {"a": tj.ClosedForm(), "b": tj.Centered()},
        dict(zip(("phase_std", "delay_std"), errors, strict=True)),
    )
    found = tj.studies.monte_carlo(
        tj.System(n_subcarriers=1), methods, 4000, metrics={"power": power}, **stds
    )
    q = np.exp(-((2 * np.pi * 0.075) ** 2))
    np.testing.assert_allclose(found.power, q + (1 - q) / count, atol=2 * found.power_ci[0])
    assert abs(found.power_difference).max() < 1e-5
    again = tj.studies.monte_carlo(
        tj.System(n_subcarriers=1), methods, 4000, metrics={"power": power}, chunk_size=1500, **stds
    )
    np.testing.assert_allclose(again.power, found.power, rtol=1e-6)


def test_errors_add_up_along_a_chain():
    system = SMALL.replace(wiring=Serial())
    precoder = tj.design(system, np.zeros(4000))
    errors = tj.perturb(jax.random.key(0), system, precoder, delay_std=1e-12).delays
    np.testing.assert_allclose(
        np.var(np.asarray(errors, float) * 1e12, axis=0), [1, 2, 3, 4], rtol=0.08
    )


@pytest.mark.slow
def test_refine_on_the_reference_rows():
    shares = []
    for row in read_rows("wiring.csv"):
        named = WIRINGS | {"parallel": Parallel(), "two_layer": TwoLayer(4, 4 * row["t_max"])}
        system = system_of(row).replace(wiring=named[row["wiring"]])
        refined = tj.design(system, row["psi"], tj.Refine())
        assert_settable(system, refined)
        shares.append(literal.gain(system, refined, row["psi"]).mean() / row["best_known_mean"])
        if row["wiring"] != "parallel":
            formula = literal.gain(system, tj.design(system, row["psi"]), row["psi"]).mean()
            assert formula == pytest.approx(row["least_squares_mean"], abs=2e-4)
    assert np.mean(shares) >= 0.99


@pytest.mark.slow
def test_refine_trades_delay_against_loss():
    lossy = SMALL.replace(t_max=60e-12, losses=tj.Losses(db_per_ns=150))
    blind, aware = (tj.design(x, 0.9, tj.Refine()) for x in (lossy.replace(losses=None), lossy))
    blind = tj.design(lossy, 0.9, tj.Precoder(blind.phases, blind.delays - blind.delays.min()))
    assert np.ptp(aware.delays) < np.ptp(blind.delays)
    assert tj.array_gain(lossy, aware, 0.9).mean() > tj.array_gain(lossy, blind, 0.9).mean() + 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wiring"), [("parallel", None), ("serial", SerialBothWays()), ("hybrid", Hybrid())]
)
def test_refine_reaches_the_published_sum_rate(name, wiring):
    system, users, theirs = peers_users("wiring", wiring=wiring)
    precoder = tj.design(system, users, tj.Refine(tj.objectives.SumRate(100.0)))
    assert tj.device_delays(system, precoder).max() <= system.t_max * (1 + 1e-6)
    assert tj.sum_rate(system, precoder, users, 100.0, scheme="wmmse") >= theirs[name]
