"""The two public arrays of the signal model, and targets and weights that are given by them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import ttdjax as tj
from tests import literal
from tests.cases import DATA, SMALL, SMALL_FLAGS, assert_realisable, random_precoder
from ttdjax._runtime import batching
from ttdjax.cli.app import main
from ttdjax.objectives import Null, Rate, RobustGain, Sidelobes, mean_gain, min_gain
from ttdjax.studies import monte_carlo

N, K, PSI = SMALL.n_antennas, SMALL.n_subcarriers, np.array([0.9, -0.5, 0.2])
RNG, KEY = np.random.default_rng(0), jax.random.key(0)
REAL = SMALL.replace(
    pattern=tj.patterns.TR38901(),
    coupling=tj.Coupling(0.02j * RNG.normal(size=(N, N))),
    phase_shifter=tj.Device([1, 0.9j, -0.8, -0.7j]),
)
BOTH_WAYS = SMALL.replace(wiring=tj.wiring.SerialBothWays(), losses=tj.Losses(1.0, 30.0))
PATHS = *RNG.uniform(-1, 1, (2, 2, 3)), np.exp(1j * RNG.random((2, 3))), RNG.random((2, 3)) * 1e-10
LINKS = tj.Channel(*PATHS, n_chains=2, n_receive=2)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)  # noqa: E731


def noise(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def toward(psi, system=SMALL):
    delays = np.array([literal.ula_delays(system, x).ravel() for x in psi])
    return np.exp(2j * np.pi * delays[..., None] * literal.frequencies(system))


def test_the_two_arrays_are_the_literal_ones(float64):
    precoder = random_precoder(SMALL)
    np.testing.assert_allclose(tj.steering(SMALL, PSI), toward(PSI), atol=1e-10)
    wanted = literal.weights(SMALL, precoder).reshape(K, N).T
    np.testing.assert_allclose(tj.weights(SMALL, precoder), wanted, atol=1e-10)


@pytest.mark.parametrize(
    ("system", "target"),
    [
        (REAL, tj.Point([0.3, 0.2, 0.0])),
        slow(BOTH_WAYS, LINKS),
        slow(SMALL, tj.SubBands([0.3, -0.6])),
        slow(SMALL, tj.SubConnected(SMALL, LINKS)),
    ],
)
def test_either_array_stands_for_what_made_it(system, target):
    precoder = tj.design(system, target)
    steering, weights = tj.steering(system, target), tj.weights(system, precoder)
    wanted = tj.array_response(system, precoder, target)
    np.testing.assert_allclose((steering * weights).mean(axis=-2), wanted, atol=2e-5)
    for pair in ((precoder, tj.Steering(steering)), (tj.Weights(weights), target)):
        np.testing.assert_allclose(tj.array_response(system, *pair), wanted, atol=2e-5)


@pytest.mark.parametrize(
    "method",
    [
        tj.ClosedForm(),
        tj.DPP(),
        *map(slow, (tj.PhaseOnly(), tj.Centered(), tj.JPTA(), tj.TwoStage(), tj.LagSearch())),
        slow(tj.Refine()),
        slow(tj.Refine(min_gain)),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_designs_for_a_steering_as_for_its_direction(method):
    """Neither a path's loss nor the phase and delay that all antennas share may matter."""
    shared = 1e-7 * np.exp(1j - 2j * np.pi * literal.frequencies(SMALL) * 31e-12)
    precoder = tj.design(SMALL, tj.Steering(toward(PSI) * shared), method)
    assert_realisable(SMALL, precoder)
    score = getattr(method, "objective", mean_gain)
    found, wanted = (score(SMALL, x, PSI) for x in (precoder, tj.design(SMALL, PSI, method)))
    # For a steering, the lag search's delays lie on a grid of a quarter of 1 / B.
    tolerance = 0.025 if isinstance(method, tj.LagSearch) else 2e-3
    np.testing.assert_allclose(found, wanted, atol=tolerance)


@pytest.mark.parametrize("n_subcarriers", [2, 5, 16])
def test_delays_are_fitted_past_a_symbol_and_past_a_dead_antenna(n_subcarriers, float64):
    system = SMALL.replace(n_subcarriers=n_subcarriers, bandwidth=100e9)
    values, wanted = toward([0.9], system)[0], literal.ula_delays(system, 0.9)
    np.testing.assert_allclose(tj.ideal_delays(system, tj.Steering(values)), wanted, atol=1e-18)
    if n_subcarriers == 16:
        values[0] = 0
        fitted = np.ravel(tj.ideal_delays(system, tj.Steering(values)))
        assert np.ptp((fitted - wanted.ravel())[1:]) < 1e-18


def test_given_delays_serve_where_one_subcarrier_shows_none(float64):
    narrow, delays = SMALL.replace(n_subcarriers=1), literal.ula_delays(SMALL, 0.5).ravel()
    precoder = tj.design(narrow, tj.Steering(toward([0.5], narrow)[0], delays + 1e-9))
    np.testing.assert_allclose(precoder.delays, tj.design(SMALL, 0.5).delays, atol=1e-18)
    assert literal.gain(narrow, precoder, 0.5) == pytest.approx(1)


@pytest.mark.slow
def test_refine_ties_the_peer_on_a_reflecting_surface():
    peer = np.load(DATA / "peers" / "surface.npz")
    row, column = np.divmod(np.argsort(peer["module_of_element"], kind="stable"), 32)
    lags = np.outer(peer["u_in_out"].sum(1), row) + np.outer(peer["v_in_out"].sum(1), column)
    cascade = tj.Steering(np.exp(1j * np.pi * lags[..., None] * peer["frequencies"] / 100e9))
    ranges = {"phase_only": 0.0, "spdp": 480e-12, "spdp_clipped_short": 80e-12}
    for name, t_max in ranges.items():
        system = tj.System(1024, 16, t_max, 100e9, 10e9, 32)
        found = mean_gain(system, tj.design(system, cascade, tj.Refine()), cascade)
        assert np.all(found > peer[f"peer_{name}/gain"].mean(axis=1) - 1e-4)


def test_any_weights_have_the_literal_gain_and_rate(float64):
    values = noise(2, 2, N, K) * np.array([1e-5, 30])[:, None, None]
    wanted = abs((values[:, :, None] * toward(PSI)).mean(axis=-2))
    np.testing.assert_allclose(tj.beam_pattern(SMALL, tj.Weights(values), PSI), wanted, rtol=1e-9)
    # The system's own losses do not apply, and the best digital stage sees only the span of F.
    bases = np.linalg.qr(values.swapaxes(-1, -3))[0]
    seen = np.asarray(tj.channel_matrix(SMALL, LINKS)) @ bases
    wanted = [literal.capacity(h, 3.0, 2, True) for h in seen]
    found = Rate(3.0, allocation="water_filling")(BOTH_WAYS, tj.Weights(values), LINKS)
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


@pytest.mark.slow
def test_weights_are_scored_wherever_a_precoder_is(float64):
    users = tj.MultiUser(tj.random_channel(KEY, SMALL, 3, n_chains=1, n_receive=1, max_delay=1e-10))
    bands, parts = tj.SubBands([0.3, -0.6]), tj.SubConnected(SMALL, LINKS)
    sent, arrival = tj.design(SMALL, LINKS), LINKS.arrival[..., :2]
    # Each has a target, a score, and whether that goes with the size of the weights.
    cases = [
        (users, lambda x: tj.user_rates(SMALL, x, users, 9.0), False),
        (bands, lambda x: tj.user_rates(SMALL, x, bands, 9.0), False),
        (parts, lambda x: tj.achievable_rate(SMALL, x, parts, 9.0), False),
        (
            arrival,
            lambda x: tj.achievable_rate(SMALL, sent, LINKS, 9.0, receiver=(SMALL, x)),
            False,
        ),
        (bands, lambda x: tj.user_gains(SMALL, x, bands), True),
        (LINKS, lambda x: tj.analog_matrix(SMALL, x), True),
        (PSI, lambda x: (Sidelobes(0.0, 0.1) + Null(0.7) + RobustGain(0.01))(SMALL, x, PSI), True),
    ]
    for target, score, scales in cases:
        precoder = tj.design(SMALL, target)
        found = score(tj.Weights(tj.weights(SMALL, precoder) / 4))
        np.testing.assert_allclose(found * (4 if scales else 1), score(precoder), atol=1e-7)


def test_a_figure_of_weights_shows_their_gain():
    figure = tj.plot.beam_pattern(SMALL, tj.Weights(np.full((N, 1), 0.5)), [-0.1, 0.0, 0.1])
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array()[:, 1], 0.5, rtol=1e-5)


def ideal(system, target):
    return tj.Weights(tj.steering(system, target).conj())


@pytest.mark.parametrize("order", [1, slow(-1)])
def test_a_study_compares_weights_with_precoders_on_the_same_targets(order):
    given = tj.Weights(0.5 * toward(PSI).conj())
    methods = dict([("ours", tj.Centered()), ("ideal", ideal), ("given", given)][::order])
    coarse = SMALL.replace(phase_bits=2)
    results = monte_carlo(coarse, methods, targets=tj.Steering(toward(PSI)), objective=min_gain)
    ours = mean_gain(coarse, tj.design(coarse, tj.Steering(toward(PSI)), tj.Centered()), PSI)
    found = results.mean_gain_by_target.sel(design=["ours", "ideal", "given"])
    np.testing.assert_allclose(found, [ours, [1] * 3, [0.5] * 3], atol=1e-4)
    assert results.objective.sel(design="given") == pytest.approx(0.5, 1e-4)
    assert results.delays_by_target.notnull().all(["target", "ttd"]).values.sum() == 1
    assert {"gain_cdf"} <= tj.plot.figures(results).keys()


@pytest.mark.slow
def test_a_study_of_links_takes_weights_at_both_ends_and_counts_their_failures():
    def broken(system, psi):
        return tj.Weights(ideal(system, psi).values * jnp.sqrt(psi).astype(complex))

    methods, metrics = {"ideal": ideal, "ours": tj.Centered()}, {"rate": Rate(1.0)}
    results = monte_carlo(SMALL, methods, targets=LINKS, metrics=metrics, receiver=SMALL)
    sent, heard = (ideal(SMALL, x[..., :2]) for x in (LINKS.departure, LINKS.arrival))
    wanted = tj.achievable_rate(SMALL, sent, LINKS, 1.0, receiver=(SMALL, heard)).mean()
    assert results.rate.sel(design="ideal") == pytest.approx(float(wanted), rel=1e-4)
    with pytest.warns(RuntimeWarning, match="Some samples failed"):
        assert monte_carlo(SMALL, {"broken": broken}, targets=PSI).n_failed == 1


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("shape", [(N, K), (1, 2, N, 1)])
def test_weights_are_saved_and_loaded(suffix, shape, tmp_path, float64):
    tj.io.save_design(path := tmp_path / f"a{suffix}", SMALL, weights := tj.Weights(noise(*shape)))
    np.testing.assert_array_equal(tj.io.load_design(path).values, weights.values, strict=True)


def test_saved_weights_of_version_1_open():
    found = tj.io.load_design(DATA / "formats" / "weights_v1.npz")
    np.testing.assert_array_equal(found.values, [[1, 1j], [0.5, -2]])


@pytest.mark.slow
def test_the_command_line_scores_weights_from_matlab(tmp_path, capsys):
    scipy.io.savemat(tmp_path / "own.mat", {"weights": toward([0.5])[0].conj() / 4})
    command = f"compare {SMALL_FLAGS} --methods dpp --psi 0.5 --design {tmp_path / 'own.mat'}"
    assert main([*command.split(), "--out", str(tmp_path / "run")]) == 0
    assert "0.2500" in capsys.readouterr().out


def test_a_large_operand_that_all_share_is_looked_up(monkeypatch):
    values, psi = noise(2, N, 1), np.linspace(-1, 1, 7)
    monkeypatch.setattr(batching, "_MOST_COPIED", 100)
    wanted = abs((values[:, None] * toward(psi)).mean(axis=-2))
    np.testing.assert_allclose(tj.beam_pattern(SMALL, tj.Weights(values), psi), wanted, atol=1e-5)


ONES, FLAT = tj.Weights(np.ones((N, K))), tj.Steering(np.ones((N, K)))
REFUSED = {
    "Swap the last two axes": [
        lambda: tj.design(SMALL, tj.Steering(np.ones((K, N)))),
        lambda: tj.matched(SMALL, tj.Steering(np.ones((K, N))), 0.0),
        lambda: tj.array_gain(SMALL, tj.Weights(np.ones((K, N))), 0.3),
    ],
    r"swapaxes\(-1, -3\)": [lambda: Rate(1.0)(SMALL, tj.Weights(np.ones((K, N, 2))), LINKS)],
    "the same n_antennas": [lambda: tj.steering(SMALL, tj.Steering(np.ones((N, 3))))],
    r"values\[:, None\]": [lambda: tj.Weights(np.ones(N)), lambda: tj.Steering(np.ones(N))],
    r"values\[0, 1\] = nan.* is not finite": [
        lambda: tj.Weights([[1, np.nan]]),
        lambda: tj.Steering([[1, np.nan]]),
    ],
    "delays has shape": [lambda: tj.Steering(np.ones((N, K)), np.zeros(K))],
    "Delays are in seconds": [lambda: tj.Steering(np.ones((N, K)), np.ones(N))],
    "would take about": [
        lambda: tj.Weights(np.broadcast_to(1.0, (10**9, N, K))),
        lambda: tj.Steering(np.broadcast_to(1.0, (10**9, N, K))),
        lambda: tj.steering(tj.System(4096, n_subcarriers=4096), np.zeros(10**5)),
    ],
    r"give ttdjax.Weights\(values\)": [lambda: tj.array_gain(SMALL, np.ones((N, K)), 0.3)],
    "is a Weights, which has no phases": [
        lambda: tj.codes(SMALL, ONES),
        lambda: tj.perturb(KEY, SMALL, ONES, 0.1),
        lambda: tj.device_delays(SMALL, ONES),
        lambda: tj.phase_matrix(SMALL, ONES),
        lambda: tj.design(SMALL.replace(phase_bits=2), 0.3, ONES),
        lambda: tj.design(SMALL, 0.3, tj.Refine(init=ONES)),
        lambda: tj.design(SMALL, 0.3, tj.Codebook(ideal)),
        lambda: monte_carlo(SMALL, {"a": tj.DPP(), "b": ideal}, phase_std=0.1),
    ],
    "cannot hold Weights": [lambda: tj.io.save_design("a.csv", SMALL, ONES)],
    "A Steering has no direction": [
        lambda: tj.design(SMALL, FLAT, tj.Codebook(tj.DPP())),
        lambda: Sidelobes(0.1, 0.1)(SMALL, ONES, FLAT),
        lambda: RobustGain(0.1)(SMALL, ONES, FLAT),
    ],
    "not a .*Steering": [lambda: tj.bounds.mean_gain(SMALL, FLAT)],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_done_is_refused_by_name(message):
    for call in REFUSED[message]:
        with pytest.raises(tj.InputError, match=message):
            call()
