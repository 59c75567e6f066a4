import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, compilations, random_precoder
from ttdjax.objectives import (
    Null,
    Objective,
    Rate,
    RobustGain,
    Sidelobes,
    SumRate,
    frobenius,
    mean_gain,
    min_gain,
    soft_min,
)


def refined(objective, target=0.5, **options):
    return tj.design(SMALL, target, tj.Refine(objective, **options))


def test_values_are_their_definitions(float64):
    precoder = random_precoder(SMALL)
    gain = literal.gain(SMALL, precoder, 0.5)
    aside = [literal.gain(SMALL, precoder, psi).max() for psi in (-0.2, 0.9)]
    around = [literal.gain(SMALL, precoder, np.sin(np.pi / 6 + e)).mean() for e in (-0.02, 0, 0.02)]
    distance = literal.response(SMALL, 32, 0.5) - literal.analog_matrix(SMALL, [precoder])[..., 0]
    expected = [
        (mean_gain, gain.mean()),
        (min_gain, gain.min()),
        (sum([mean_gain, min_gain]), gain.mean() + gain.min()),
        (frobenius, -np.mean(np.linalg.norm(distance, axis=1) ** 2)),
        (Null([-0.2, 0.9], 0.01), 0.01 - max(aside)),
        (Null(-0.2, 1.0), 0),
        (RobustGain(0.03, 3), np.mean(around)),
        (1 - 2 * (mean_gain - 0.25), 1.5 - 2 * gain.mean()),
        (2 * mean_gain - min_gain * 0.5 + (lambda *_: 1.0), 2 * gain.mean() - gain.min() / 2 + 1),
        ((lambda *_: 1.0) - mean_gain, 1 - gain.mean()),
    ]
    for objective, value in expected:
        assert objective(SMALL, precoder, 0.5) == pytest.approx(value, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spacing", "psi", "guard"),
    [
        (0.5, 0.5, 0.03),
        (0.5, 0.3, 0.1),
        (0.5, 0.97, 0.1),
        (0.5, -0.8, 0.2),
        (0.9, 0.1, 0.05),
        (3, 0.2, 0.1),
    ],
)
def test_the_highest_sidelobe_is_true_to_a_twentieth_of_a_decibel(spacing, psi, guard):
    system = SMALL.replace(array=tj.LinearArray(spacing), n_subcarriers=3)
    scan = np.append(np.linspace(-1, 1, 20_001), [psi - guard, psi + guard])
    scan = scan[(abs(scan - psi) >= guard - 1e-12) & (abs(scan) <= 1)]
    tau = 2 * spacing * literal.ula_delays(system, scan)
    phasors = np.exp(2j * np.pi * literal.frequencies(system)[:, None, None, None] * tau)
    tapered = tj.design(
        system, psi, tj.Refine(mean_gain + Sidelobes(0.1, guard), steps=30, starts=1)
    )
    for precoder in (tj.design(system, psi), random_precoder(system), tapered):
        highest = abs(
            (phasors * literal.weights(system, precoder)[:, None]).mean(axis=(2, 3))
        ).max()
        found = -Sidelobes(0.0, guard)(system, precoder, psi)
        assert abs(20 * np.log10(found / highest)) < 0.02


def test_a_guard_over_all_angles_leaves_no_sidelobe():
    assert Sidelobes(0.0, 1.5)(SMALL, tj.design(SMALL, 0.1), 0.1) == 0


def test_scoring_sidelobes_in_a_loop_compiles_once():
    precoder = tj.design(SMALL, 0.1)
    Sidelobes(0.0, 0.1)(SMALL, precoder, 0.1)
    with compilations() as seen:
        Sidelobes(0.05, 0.2)(SMALL, precoder, 0.3)
    assert not seen


def test_the_soft_minimum_is_its_formula_at_any_scale():
    values = np.array([0.5, 0.9, 0.505])
    temperature = 0.1 * 0.01**0.5 * values.mean()
    expected = -temperature * np.log(np.mean(np.exp(-values / temperature)))
    for scale in (1e-20, 1.0, 1e20):
        value, weights = jax.value_and_grad(soft_min)(scale * values, 0.5)
        assert value / scale == pytest.approx(expected, rel=1e-5)
        assert weights @ values == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_users_stand_in_is_climbed_like_ours():
    class Worst(Objective):
        def score(self, system, precoder, target):
            return tj.array_gain(system, precoder, target).min()

        def smooth(self, system, precoder, target, progress):
            return soft_min(tj.array_gain(system, precoder, target), progress)

    class Served(Worst):
        """A count, which has no gradient of its own."""

        def score(self, system, precoder, target):
            return (tj.array_gain(system, precoder, target) > 0.55).astype(float).mean()

    psi = np.array([0.9, 1.0])
    own, ours = (min_gain(SMALL, refined(x, psi), psi) for x in (Worst(), min_gain))
    np.testing.assert_allclose(own, ours, atol=1e-3)
    assert np.all(Served()(SMALL, tj.design(SMALL, psi), psi) < 1)
    assert np.all(Served()(SMALL, refined(Served(), psi), psi) == 1)


def test_frobenius_distance_is_mirrored_like_theorem_1():
    psi = np.array([0.9, -0.9])
    before = frobenius(SMALL, tj.design(SMALL, psi), psi)
    assert before[0] == pytest.approx(float(before[1]), abs=1e-5)
    assert np.all(frobenius(SMALL, refined(frobenius, psi), psi) >= before)


def test_a_null_holds_across_the_band():
    precoder = refined(mean_gain + 3 * Null(0.35))
    assert literal.gain(SMALL, tj.design(SMALL, 0.5), 0.35).max() > 0.1
    assert literal.gain(SMALL, precoder, 0.35).max() < 0.02
    assert literal.gain(SMALL, precoder, 0.5).mean() > 0.85


def test_sidelobes_come_down():
    penalty = Sidelobes(0.17, guard=0.1)
    precoder = refined(mean_gain + 3 * penalty, 0.2, starts=2)
    assert penalty(SMALL, tj.design(SMALL, 0.2), 0.2) < -0.02
    assert penalty(SMALL, precoder, 0.2) > -0.005
    assert mean_gain(SMALL, precoder, 0.2) > 0.85


def test_uncertainty_widens_the_beam():
    robust = RobustGain(0.2)
    assert robust(SMALL, refined(robust), 0.5) > robust(SMALL, tj.design(SMALL, 0.5), 0.5) + 0.05


def test_robust_gain_turns_every_kind_of_target_alike():
    precoder, robust = tj.design(SMALL, 0.5), RobustGain(0.05)
    far = tj.Point(1e6 * literal.unit_vector(np.pi / 6, np.pi / 2))
    for target in (tj.Direction(np.pi / 6), far, tj.PerSubcarrier(np.full(16, 0.5))):
        assert robust(SMALL, precoder, target) == pytest.approx(
            float(robust(SMALL, precoder, 0.5)), abs=1e-5
        )


@pytest.mark.slow
def test_joint_refinement_raises_the_rate_above_refining_each_beam():
    channels = tj.random_channel(jax.random.key(0), SMALL, (3,), n_paths=5, n_chains=2, n_receive=2)
    rate, each = Rate(1.0), refined(mean_gain, channels)
    joint = refined(rate, channels, init=each)
    assert joint.batch_shape == (3, 2)
    assert np.all(rate(SMALL, joint, channels) > rate(SMALL, each, channels) + 0.01)
    np.testing.assert_allclose(
        rate(SMALL, joint, channels), tj.achievable_rate(SMALL, joint, channels, 1.0), rtol=1e-5
    )


@pytest.mark.slow
def test_sum_rate_is_an_objective_on_finite_hardware():
    system = SMALL.replace(phase_bits=4, delay_step=2e-12)
    users = tj.MultiUser(
        tj.random_channel(jax.random.key(1), system, (3,), n_paths=2, n_chains=1, n_receive=1)
    )
    rates = [
        tj.sum_rate(system, tj.design(system, users, method), users, 1.0)
        for method in (tj.ClosedForm(), tj.Refine(SumRate(1.0) + 0.1 * mean_gain, search_sweeps=1))
    ]
    assert rates[1] > rates[0] + 0.1
