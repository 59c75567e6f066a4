import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import ttdjax as tj
from tests import literal
from tests.cases import (
    FORMULAS,
    GAIN_ROWS,
    PUBLISHED,
    SMALL,
    assert_realisable,
    assert_same_phases,
    random_systems,
    read_rows,
    slope,
    system_of,
)


def gain_of(system, psi, method, rounding="compensated"):
    return np.asarray(tj.array_gain(system, tj.design(system, psi, method, rounding), psi), float)


@pytest.mark.parametrize("name", FORMULAS)
def test_formulas_match_the_reference(name, precision):
    for row in GAIN_ROWS:
        gain = gain_of(system_of(row), row["psi"], FORMULAS[name])
        expected = [row[f"{name}_mean"], row[f"{name}_min"]]
        np.testing.assert_allclose(
            [gain.mean(), gain.min()], expected, atol=1e-4 if precision == "float32" else 5.1e-7
        )


def literal_jpta_gain(system, psi):
    with jax.enable_x64(True):
        return literal.gain(system, tj.Precoder(*literal.jpta(system, psi)), psi)


def test_jpta_matches_the_reference(precision):
    for row in GAIN_ROWS:
        system, psi = system_of(row), row["psi"]
        gain = gain_of(system, psi, tj.JPTA())
        if row["jpta_mean"] < 0.7:
            assert gain.mean() == pytest.approx(row["jpta_mean"], abs=0.02)
            continue
        assert gain.mean() == pytest.approx(row["jpta_mean"], abs=1e-4)
        # On two rows an antenna's sum is exactly zero, so rounding noise picks its phase. There
        # the literal algorithm's own minimum moves by 4e-3 when psi changes in its ninth digit.
        own_scatter = abs(literal_jpta_gain(system, psi * (1 - 1e-9)).min() - row["jpta_min"])
        assert gain.min() == pytest.approx(row["jpta_min"], abs=1e-4 + own_scatter)


def test_jpta_is_the_literal_algorithm_on_random_systems(float64):
    compared = 0
    for system, psi in random_systems(1, 10):
        phases, delays = literal.jpta(system, psi, iterations=3)
        if literal.gain(system, tj.Precoder(phases, delays), psi).min() > 0.3:
            precoder = tj.design(system, psi, tj.JPTA(iterations=3))
            np.testing.assert_allclose(precoder.delays, delays, atol=1e-17)
            assert_same_phases(precoder.phases, phases, 1e-5)
            compared += 1
    assert compared >= 5  # The others have nulls, across which unwrapping is not reproducible.


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", read_rows("aod_average.csv"), ids=lambda r: f"{r['method']}-{r['n_antennas']:g}"
)
def test_average_over_angles_matches_the_reference(row):
    psi = np.sin(np.pi * ((np.arange(400) + 0.5) / 400 - 0.5))
    system, method = tj.System(int(row["n_antennas"])), PUBLISHED[row["method"]]
    finite = system.replace(phase_bits=4, delay_step=2e-12)
    tolerance = 0.02 if row["method"] == "jpta" and row["continuous"] < 0.7 else 1e-4
    precoder = tj.design(system, psi, method)
    assert tj.array_gain(system, precoder, psi).mean() == pytest.approx(
        row["continuous"], abs=tolerance
    )
    for rounding in ("nearest", "compensated"):
        assert gain_of(finite, psi, precoder, rounding).mean() == pytest.approx(
            row[rounding], abs=tolerance
        )


def test_theorem_1_is_the_papers_formula(float64):
    for system, psi in random_systems(2, 20):
        phases, delays = literal.theorem_1(system, psi)
        precoder = tj.design(system, psi)
        np.testing.assert_allclose(precoder.delays, delays, atol=1e-22)
        assert_same_phases(precoder.phases, phases, 1e-10)


def test_theorem_1_solves_the_box_constrained_least_squares_problem(float64):
    """Problem (17), for each TTD."""
    for system, psi in random_systems(3, 20):
        carrier, per_ttd = float(system.carrier), system.antennas_per_ttd
        zeta = literal.frequencies(system) / carrier
        matrix = np.vstack([np.hstack([np.eye(per_ttd), np.full((per_ttd, 1), -z)]) for z in zeta])
        bounds = ([-np.inf] * per_ttd + [0], [np.inf] * per_ttd + [2 * carrier * system.t_max])
        precoder = tj.design(system, abs(psi))
        for m, gamma in enumerate(2 * carrier * literal.ula_delays(system, abs(psi))):
            best = lsq_linear(matrix, -np.outer(zeta, gamma).ravel(), bounds, method="bvls").x
            assert 2 * carrier * precoder.delays[m] == pytest.approx(best[-1], abs=1e-8)
            assert_same_phases(precoder.phases[m], np.pi * best[:-1], 1e-7)


@pytest.mark.parametrize("n_ttd", [1, 4, 32])
def test_dpp_is_its_published_formula(n_ttd, float64):
    system, per_ttd = SMALL.replace(n_ttd=n_ttd), 32 // n_ttd
    delays = np.minimum(np.arange(1, n_ttd + 1) * per_ttd * 0.83 / 600e9, 26e-12)
    for sign in (1, -1):
        precoder = tj.design(system, sign * 0.83, tj.DPP())
        np.testing.assert_allclose(
            precoder.delays, delays if sign > 0 else 26e-12 - delays, atol=1e-22
        )
        assert_same_phases(precoder.phases, -sign * np.pi * np.arange(per_ttd) * 0.83, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("psi", [-0.9, 0.83])
def test_gain_is_differentiable_through_the_formulas(name, psi, float64):
    @jax.jit
    def gain(t_max, bandwidth, psi):
        system = SMALL.replace(t_max=t_max, bandwidth=bandwidth)
        return tj.array_gain(system, tj.design(system, psi, FORMULAS[name]), psi).mean()

    point = np.array([26e-12, 60e9, psi])
    for index, derivative in enumerate(jax.grad(gain, (0, 1, 2))(*point)):
        expected = slope(lambda x, i=index: gain(*point * (1 + x * np.eye(3)[i])), 0, 1e-6)
        assert derivative * point[index] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rounding", ["nearest", "compensated"])
def test_rounding_where_t_max_is_no_multiple_of_the_step(rounding, float64):
    system = SMALL.replace(t_max=27.9e-12, delay_step=4e-12, phase_bits=3)
    phases, exact = literal.theorem_1(system, 0.93)
    delays = np.minimum(np.round(exact / 4e-12), 6) * 4e-12
    assert exact.max() == 27.9e-12 and delays.max() == 24e-12
    if rounding == "compensated":
        phases = phases + 2 * np.pi * 300e9 * (delays - exact)[:, None]
    precoder = tj.design(system, 0.93, rounding=rounding)
    np.testing.assert_allclose(precoder.delays, delays, atol=1e-22)
    assert_same_phases(precoder.phases, np.round(phases / (np.pi / 4)) * np.pi / 4, 1e-12)


def test_last_step_is_reached_where_t_max_is_a_multiple(precision):
    for steps in range(1, 30):
        system = SMALL.replace(t_max=float(f"{steps * 0.7:.1f}e-12"), delay_step=0.7e-12)
        precoder = tj.design(system, 1.0)
        assert_realisable(system, precoder)
        assert float(precoder.delays[-1]) / 0.7e-12 == pytest.approx(steps)


def test_a_users_function_is_a_method_and_is_fitted_to_the_hardware():
    def unbounded(system, psi):
        tau = tj.ideal_delays(system, psi)
        delays = tau.mean(axis=1)
        return tj.Precoder(2 * np.pi * system.carrier * (delays[:, None] - tau), delays)

    with pytest.warns(RuntimeWarning, match="were clipped for 1 of 2"):
        precoder = tj.design(SMALL, [0.2, 0.9], unbounded)
    theorem = tj.design(SMALL, [0.2, 0.9])
    np.testing.assert_allclose(precoder.delays, theorem.delays, atol=1e-17)
    assert_same_phases(precoder.phases, np.asarray(theorem.phases), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beam", "n_ttd", "line_search", "least_squares"),
    [("swept", 64, 0.930, 0.931), ("swept", 16, 0.728, 0.728), ("split", 64, 0.804, 0.805)],
)
def test_jpta_on_its_own_ground_and_refine_above_it(beam, n_ttd, line_search, least_squares):
    system = tj.System(64, n_ttd, 64 / 10e9, 100e9, 10e9, 2048)
    target = tj.split_beam(system, np.deg2rad([-45, 30]))
    if beam == "swept":
        target = tj.swept_beam(system, np.deg2rad(30), np.deg2rad(45))
    methods = (tj.JPTA(update="line_search"), tj.JPTA(), tj.Refine())
    *baselines, refined = (
        literal.gain(system, tj.design(system, target, method), target.targets).mean()
        for method in methods
    )
    np.testing.assert_allclose(baselines, [line_search, least_squares], atol=1e-3)
    assert refined >= max(baselines) - 1e-5


@pytest.mark.parametrize(
    ("bandwidth", "t_max", "theirs"),
    [(10, 2560, 0.838), (20, 2560, 0.566), (30, 2560, 0.507), (10, 500, 0.427), (30, 500, 0.275)],
)
def test_two_stage_gives_its_authors_gain(bandwidth, t_max, theirs):
    system = tj.System(512, 16, t_max * 1e-12, 100e9, bandwidth * 1e9, 256)
    point = tj.Point([10.007 / 2**0.5, 10.007 / 2**0.5, 0])
    gain = tj.array_gain(system, tj.design(system, point, tj.TwoStage()), point)
    assert gain.mean() == pytest.approx(theirs, abs=2e-3)


def test_a_split_beam_takes_unequal_shares():
    system = tj.System(n_subcarriers=8)
    psi = tj.split_beam(system, [0.1, 0.2, 0.3], shares=[2, 1, 1]).targets
    np.testing.assert_allclose(psi, np.sin([0.1] * 4 + [0.2] * 2 + [0.3] * 2), rtol=1e-6)
    with pytest.raises(tj.InputError, match="one subcarrier"):
        tj.split_beam(system, [0.1, 0.2], shares=[99, 1])
