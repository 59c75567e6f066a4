import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ttdjax as tj
from tests.cases import SMALL, assert_realisable, random_precoder, slope
from ttdjax.objectives import mean_gain, min_gain


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.05),
        optax.sgd(10.0, momentum=0.5),
        optax.lbfgs(),
        optax.polyak_sgd(max_learning_rate=20.0, f_min=-1.0),
        optax.chain(
            optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10, max_learning_rate=50.0)
        ),
        optax.chain(optax.adam(0.05), optax.contrib.reduce_on_plateau()),
    ],
    ids=["adam", "sgd", "lbfgs", "polyak", "backtracking", "plateau"],
)
def test_any_optimizer_climbs_and_keeps_the_box(optimizer):
    centered = tj.design(SMALL, 0.9, tj.Centered())
    start = tj.Precoder(centered.phases + random_precoder(SMALL).phases / 2, centered.delays)
    precoder = tj.design(SMALL, 0.9, tj.Refine(mean_gain, optimizer, 150, init=start, starts=1))
    assert_realisable(SMALL, precoder)
    assert mean_gain(SMALL, start, 0.9) < 0.7 * mean_gain(SMALL, centered, 0.9)
    assert mean_gain(SMALL, precoder, 0.9) > 0.97 * mean_gain(SMALL, centered, 0.9)


def test_a_ruinous_optimizer_leaves_the_initialiser():
    method = tj.Refine(optimizer=optax.adam(50.0), steps=3, starts=1, init=tj.JPTA())
    expected = tj.design(SMALL, 0.9, tj.JPTA())
    np.testing.assert_array_equal(tj.design(SMALL, 0.9, method).delays, expected.delays)


def test_each_target_starts_from_its_own_given_precoder():
    psi = np.array([0.9, -0.4])
    given = tj.design(SMALL, psi, tj.Centered())
    result = tj.Refine(optimizer=optax.sgd(0.0), steps=2, starts=1, init=given).solve(SMALL, psi)
    np.testing.assert_allclose(result.history[:, 0], mean_gain(SMALL, given, psi), atol=1e-5)


def test_history_and_convergence():
    result = tj.Refine(min_gain).solve(SMALL, [0.9, 1.0])
    assert result.history.shape == (2, 200)
    assert result.finite.all()
    assert tj.Refine(steps=200).solve(SMALL, [0.9, 1.0]).converged.all()
    np.testing.assert_allclose(result.history[:, -1], result.value, atol=1e-5)
    np.testing.assert_allclose(
        result.value, min_gain(SMALL, result.precoder, [0.9, 1.0]), atol=1e-6
    )
    hurried = tj.Refine(optimizer=optax.adam(0.01), steps=5, starts=1, init=random_precoder(SMALL))
    assert not hurried.solve(SMALL, 0.9).converged


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (tj.array_gain, r"shape \(16,\), not a real scalar"),
        (lambda *_: 1j, "not a real scalar"),
        (lambda *_: None, "NoneType"),
        (lambda *arguments: jnp.log(mean_gain(*arguments) - 2), "not finite.*every target"),
        (lambda _, precoder, __: jnp.sqrt(0 * precoder.phases.sum()), "gradient.*not finite"),
    ],
)
def test_a_broken_objective_is_reported(objective, message):
    with pytest.raises(tj.InputError, match=message):
        tj.design(SMALL, 0.9, tj.Refine(objective, steps=2, starts=1))


def test_one_bad_target_does_not_spoil_its_batch():
    method = tj.Refine(lambda s, p, psi: mean_gain(s, p, psi) * jnp.sqrt(psi), steps=40, starts=3)
    psi = jnp.array([0.9, -0.9, 1.0])
    with pytest.warns(RuntimeWarning, match=r"1 of 3 targets, first at \[1\]"):
        precoder = tj.design(SMALL, psi, method)
    rise = mean_gain(SMALL, precoder, psi) - mean_gain(SMALL, tj.design(SMALL, psi), psi)
    assert rise[0] > 0.01 and rise[2] > 0.01 and abs(rise[1]) < 1e-6
    finite = jax.jit(jax.vmap(lambda one: method.solve(SMALL, one).finite))(psi)
    assert finite.tolist() == [True, False, True]


def test_gradient_of_the_optimum_follows_the_envelope_theorem(float64):
    def best(t_max):
        system = SMALL.replace(t_max=t_max)
        return mean_gain(system, tj.design(system, 0.9, tj.Refine(steps=400)), 0.9)

    assert jax.grad(best)(24e-12) == pytest.approx(slope(best, 24e-12, 1e-13), rel=0.02)
