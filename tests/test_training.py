"""Beam training, against the literal model and other groups' figures."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from experiments.training import POOR, gain_after
from tests import literal
from tests.cases import assert_realisable, points_at, random_precoder
from ttdjax import training
from ttdjax.studies.training_curves import Region

SYSTEM = tj.System(32, 32, 600e-12, bandwidth=60e9, n_subcarriers=32)
GRID = np.linspace(-0.87, 0.87, 96)
NEAR = points_at(GRID[:, None], 1 / np.linspace(2, 25, 8))
KEY = jax.random.key(0)


def clean(pilots, psi):
    toward = np.exp(
        2j * np.pi * literal.frequencies(SYSTEM)[:, None, None] * literal.ula_delays(SYSTEM, psi)
    )
    return np.array([(toward * literal.weights(SYSTEM, x)).mean(axis=(1, 2)) for x in pilots])


def on_the_way(samples):
    """An unknown gain and delay."""
    return np.asarray(samples) * 3e-9 * np.exp(2j - 2j * np.pi * 0.3137 * np.arange(32))


@pytest.mark.parametrize("sector", [(-1.0, 1.0), (0.2, 0.9), (-0.9, -0.2)])
def test_a_rainbow_follows_its_law_on_just_the_range_that_it_states(sector, float64):
    needed = training.rainbow_range(SYSTEM, sector=sector)
    pilots = training.rainbow(system := SYSTEM.replace(t_max=needed), sector=sector)
    assert_realisable(system, pilots)
    ways = [
        tj.swept_beam(system, np.mean(sector), side * np.ptp(sector), law="rainbow")
        for side in (1, -1)
    ]
    assert max(
        literal.gain(system, pilots[0], np.array(x.targets)).min() for x in ways
    ) == pytest.approx(1)
    low, high = np.sin(sector)
    slopes = [(1.1 * a - 0.9 * b) / 0.2 for a, b in ((low, high), (high, low))]
    assert needed == pytest.approx(min(map(abs, slopes)) * 31 / 600e9)
    with pytest.raises(tj.InputError, match="need delays that span"):
        training.rainbow(SYSTEM.replace(t_max=0.99 * needed), sector=sector)


def test_rings_light_every_near_user_and_shared_ttds_warn():
    users = points_at(GRID[::5, None], [0.04, 0.1, 0.5])
    system = SYSTEM.replace(n_subcarriers=128)
    near, far = training.rainbow(system, 4, distances=(0.03, 0.5)), training.rainbow(system, 1)
    lit = [tj.beam_pattern(system, x, users).max(axis=(0, -1)).min() for x in (near, far)]
    assert lit[0] > 0.7 > lit[1]
    with pytest.warns(RuntimeWarning, match="8 antennas behind each TTD"):
        training.rainbow(SYSTEM.replace(n_ttd=4))


def test_samples_are_the_response_in_unit_noise(float64):
    pilots = random_precoder(SYSTEM, batch=(2,))
    left = np.array(training.measure(KEY, SYSTEM, pilots, np.full(500, 0.3), 400.0)) - 20 * clean(
        pilots, 0.3
    )
    assert abs(left.mean(axis=0)).max() < 0.15 and abs(np.mean(left**2)) < 0.03
    assert np.mean(abs(left) ** 2) == pytest.approx(1, abs=0.02)
    channel = tj.Channel([0.3, -0.5], [0.1, 0.2], [1, 0.5j], [0, 1e-10])
    late = np.exp(-2j * np.pi * (literal.frequencies(SYSTEM) - 300e9) * 1e-10)
    found = training.measure(KEY, SYSTEM, pilots, channel, 1e16) / 1e8
    np.testing.assert_allclose(
        found, clean(pilots, 0.3) + 0.5j * late * clean(pilots, -0.5), atol=1e-7
    )


@pytest.mark.slow
def test_the_bound_is_the_inverse_of_the_literal_information(precision):
    pilots, step = training.rainbow(SYSTEM, 2), 1e-6
    mean, later = clean(pilots, np.sin(0.4)), np.arange(32)
    by_angle = (clean(pilots, np.sin(0.4 + step)) - clean(pilots, np.sin(0.4 - step))) / (2 * step)
    slopes = np.reshape([by_angle, mean, 1j * mean, 1j * later * mean], (4, -1))
    wanted = np.linalg.inv(2 * 5 * (slopes.conj() @ slopes.T).real)[0, 0]
    for target in (np.sin(0.4), tj.Direction(0.4)):
        assert training.cramer_rao(SYSTEM, pilots, target, 5.0).angle == pytest.approx(
            wanted, rel=1e-3
        )
    one = SYSTEM.replace(n_subcarriers=1)
    assert training.cramer_rao(one, pilots[0], 0.4, 5.0).angle == np.inf


def test_the_estimate_reaches_the_bound_in_angle_and_distance():
    pilots, user = training.rainbow(SYSTEM, 4, distances=(0.03, 0.5)), points_at(np.sin(0.4), 0.08)
    samples = on_the_way(training.measure(KEY, SYSTEM, pilots, user, np.full(400, 1e3)))
    x, y, z = np.array(training.estimate(SYSTEM, pilots, samples, NEAR).position).T
    bound = training.cramer_rao(SYSTEM, pilots, user, 1e3)
    errors = np.mean((np.arctan2(y, x) - 0.4) ** 2), np.mean((np.hypot(x, y) - 0.08) ** 2)
    np.testing.assert_allclose(errors, np.array(bound[:2]), rtol=0.2)
    assert abs(z).max() < 1e-7 and bound.zenith is None


def test_a_planar_array_finds_both_angles():
    system = SYSTEM.replace(
        array=tj.PlanarArray(4), pattern=tj.patterns.Cosine(1.0), coupling=np.eye(32)
    )
    pilots, user = random_precoder(system, batch=(4,)), tj.Direction(0.33, 1.41)
    grid = tj.Direction(np.linspace(-1, 1, 24)[:, None], np.linspace(1, 2, 8))
    found = training.estimate(
        system, pilots, training.measure(KEY, system, pilots, user, np.full(400, 1e3)), grid
    )
    bound = training.cramer_rao(system, pilots, user, 1e3)
    errors = np.mean((found.azimuth - 0.33) ** 2), np.mean((found.zenith - 1.41) ** 2)
    np.testing.assert_allclose(errors, [bound.angle, bound.zenith], rtol=0.2)


def test_each_estimator_beats_the_one_before():
    pilots, users = training.rainbow(SYSTEM, 2), np.random.default_rng(0).uniform(-0.85, 0.85, 400)
    table = training.tabulate(SYSTEM, pilots, GRID)

    def errors(snr, *estimators):
        samples = on_the_way(training.measure(KEY, SYSTEM, pilots, users, snr))
        found = (
            training.estimate(SYSTEM, pilots, of(samples), table, estimator=x)
            for x, of in estimators
        )
        return [np.mean(abs(x - users)) for x in found]

    strongest, grid, polished = errors(1e3, ("strongest", abs), ("grid", abs), ("polished", abs))
    assert strongest > 1.4 * grid > 4 * polished
    magnitudes, phases = errors(10.0, ("polished", abs), ("polished", np.asarray))
    assert magnitudes > 1.3 * phases


@pytest.mark.slow
def test_learned_pilots_pass_the_best_known():
    (system, n_pilots, level), grid = POOR[0], np.linspace(-0.87, 0.87, 384)
    pilots = training.learn(system, grid, n_pilots=n_pilots, snr=10 ** (level / 10), steps=500)
    assert_realisable(system, pilots)
    assert gain_after(system, pilots, grid, 10 ** (level / 10))[0] > 0.74


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"phase_bits": 2, "delay_step": 10e-12, "wiring": tj.wiring.Serial(), "t_max": 30e-12},
        {
            "phase_shifter": tj.Device([1, 0.9j, -0.8, -0.7j]),
            "ttd": tj.Device.lines(np.arange(4) * 31e-12),
        },
    ],
    ids=["grids", "devices"],
)
def test_learning_gains_on_coarse_hardware(parts):
    system = tj.System(16, 4, bandwidth=60e9, n_subcarriers=16, **parts)
    start = training.swept_sectors(system, GRID, 2, method=tj.JPTA())
    pilots = training.learn(system, GRID, snr=20.0, init=start)
    np.testing.assert_allclose(
        tj.design(system, np.zeros(2), pilots).phases, pilots.phases, atol=1e-5
    )
    assert (
        gain_after(system, pilots, GRID, 20.0)[0] > gain_after(system, start, GRID, 20.0)[0] + 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("phases", [True, False])
def test_a_plain_sweep_also_finds_a_user_between_its_beams(phases):
    users, sweep = (
        np.linspace(-0.8, 0.8, 50),
        training.Exhaustive(np.linspace(-0.875, 0.875, 29), 100.0, phases=phases),
    )
    assert np.mean(abs(sweep(KEY, SYSTEM, users) - users)) < 0.002


@pytest.mark.slow
def test_training_is_the_estimate_of_a_sweep(monkeypatch):
    made, tabulate = [], training.in_studies.tabulate
    monkeypatch.setattr(training.in_studies, "tabulate", lambda *x: made.append(1) or tabulate(*x))
    estimates = {
        "rainbow": training.Training(training.rainbow, GRID, 1.0, estimator="grid"),
        "plain": training.Exhaustive(GRID, 1.0, estimator="strongest"),
    }
    channels = tj.Channel(np.c_[GRID[3::9], -GRID[3::9]], np.zeros((11, 2)), [1, 0.1], n_chains=1)
    metrics = {
        "hit": lambda s, p, true, estimate: abs(estimate - true.departure[0]) < 1e-6,
        "gain": tj.objectives.mean_gain,
    }
    over = {"n_pilots": [1, 2], "snr": [1e-3, 1e4]}
    results = tj.studies.sweep(
        SYSTEM, over, {"t": tj.ClosedForm()}, targets=channels, estimate=estimates, metrics=metrics
    )
    assert (results.hit.sel(snr=1e4) == 1).all() and (results.gain.sel(snr=1e-3) < 0.5).all()
    assert len(made) == 2


@pytest.mark.parametrize(
    ("samples", "candidates", "message"),
    [
        (np.ones((32, 2)), GRID, "does not fit 2 pilots on 32 subcarriers"),
        (-np.ones((2, 32)), GRID, "magnitudes, not dB"),
        (np.full((2, 32), np.nan), GRID, "not finite"),
        (np.zeros((2, 32)), GRID, "tells nothing"),
        (np.ones((2, 32)), 0.3, "at least two"),
        (np.ones((2, 32)), tj.SubBands(GRID), "Give psi, directions or points"),
        (np.ones((2, 32)), np.zeros(10**7), "10,000,000 candidates"),
        (np.ones((2, 32)), None, "other pilots"),
    ],
)
def test_wrong_samples_and_candidates(samples, candidates, message, monkeypatch):
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "4")
    if candidates is None:
        candidates = training.tabulate(SYSTEM, training.rainbow(SYSTEM, 2), GRID)
    with pytest.raises(tj.InputError, match=message):
        training.estimate(SYSTEM, random_precoder(SYSTEM, batch=(2,)), samples, candidates)


@pytest.mark.parametrize("distances", [None, [0.05, 0.5]])
@pytest.mark.parametrize("turn", [(1.2, 0.0, 0.0), (-2.9, 0.0, 0.0), (0.4, 0.0, np.pi)])
def test_a_sector_turns_with_the_array(turn, distances, float64):
    sector, system = np.array([-0.3, 0.5]), SYSTEM.replace(t_max=2e-9)
    turned = system.replace(array=tj.LinearArray(orientation=turn))
    found = []
    for own, yaw in ((system, 0), (turned, turn[0])):
        places = Region(list(sector + yaw), distances).grid(own, 1)
        pilots = training.rainbow(own, 2, sector=sector + yaw, distances=distances)
        found.append([tj.array_gain(own, pilot, places) for pilot in pilots])
    np.testing.assert_allclose(*found, atol=1e-6)


def test_a_sector_past_the_arrays_plane_is_reported():
    system = SYSTEM.replace(t_max=2e-9, array=tj.LinearArray(orientation=(0.8, 0, 0)))
    with pytest.warns(RuntimeWarning, match="Broadside is at 45.84 degrees"):
        training.rainbow(system)
    with pytest.raises(tj.InputError, match="within pi / 2 of broadside, which is at 0.8"):
        training.rainbow(system, sector=(0.0, 2.6))


def test_confounded_coordinates_both_lack_a_bound(float64):
    """At one tilt and frequency, the samples give `sin(azimuth) sin(zenith)` and nothing else."""
    system = tj.System(16, 4, n_subcarriers=1, array=tj.PlanarArray(4))
    azimuths, target = np.linspace(-0.5, 0.9, 6), tj.Direction(0.4, 1.3)
    level = tj.design(system, tj.Direction(azimuths))
    bound = training.cramer_rao(system, level, target, 10.0)
    assert bound.angle == bound.zenith == np.inf
    tilted = tj.design(system, tj.Direction(azimuths, 1.3 + 0.2 * (-1) ** np.arange(6)))
    assert training.cramer_rao(system, tilted, target, 10.0).angle < 1
