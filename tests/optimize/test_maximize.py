"""`maximize` on problems whose optimum and its derivative are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

import ttdjax as tj

# The variables are coupled, so clipping the free optimum does not give the one within limits.
MATRIX = np.array([[3.0, 2.9, 0.0], [0.3, -0.2, 0.5], [0.0, 1.0, 1.0]], np.float32)
WANTED = np.array([3.0, -1.0, 1.5], np.float32)


def closeness(x):
    return -jnp.sum((MATRIX @ x - WANTED) ** 2)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.parametrize("limits", [(0.0, 0.8), (0.0, None), (None, 0.6)], ids=str)
def test_least_squares_within_limits_is_scipys(optimizer, limits):
    ends = [sign * np.inf if x is None else x for x, sign in zip(limits, (-1, 1), strict=True)]
    expected = lsq_linear(MATRIX.astype(float), WANTED, ends).x
    found = tj.maximize(closeness, [jnp.full(3, 0.5)], limits, optimizer=optimizer)
    np.testing.assert_allclose(found.parameters, expected, atol=3e-3)
    assert np.all((ends[0] <= found.parameters) & (found.parameters <= ends[1]))
    assert found.converged and found.feasible and found.violation == 0
    assert found.history.shape == (500,)
    np.testing.assert_allclose([found.value, found.history[-1]], closeness(expected), rtol=1e-3)


def test_a_pytree_of_picoseconds_gigahertz_and_zeros():
    def score(x):
        delays = ((x["delays"] * 1e12 - np.array([3.0, -2.0])) ** 2).sum()
        return 20 - delays - (x["range"] * 1e10 - 2) ** 2 - (x["carrier"] / 1e11 - 3) ** 2

    start = {"delays": jnp.zeros(2), "range": 5e-11, "carrier": 1e11, "count": 3, "name": "a"}
    with pytest.warns(RuntimeWarning, match=r"\['count'\] is an integer, so it is held fixed"):
        found = tj.maximize(score, [start]).parameters
    np.testing.assert_allclose(found["delays"], [3e-12, -2e-12], 0.01)
    np.testing.assert_allclose([found["range"], found["carrier"]], [2e-10, 3e11], 0.01)
    assert (found["count"], found["name"]) == (3, "a")


def test_fit_warns_of_an_array_of_integers_but_not_of_a_modules_counts():
    def score(x, psi):
        return -((x["shift"] - psi) ** 2) - (x["taps"] ** 2).sum().astype(float)

    start = {"shift": 0.0, "taps": np.array([1, 2]), "method": tj.JPTA(3), "on": True}
    with pytest.warns(RuntimeWarning, match=r"\['taps'\] is an integer") as caught:
        found = tj.fit(score, start, 0.5, steps=2).parameters
    assert len(caught) == 1 and list(found["taps"]) == [1, 2] and found["shift"] > 0


def test_the_best_of_several_starts_wins_and_a_candidate_is_never_lost():
    def ripples(x):
        return jnp.cos(x) - (x / 30 - 0.42) ** 2 + jnp.where(x == 100, 20.0, 0)

    starts = list(np.linspace(-20, 20, 13))
    assert tj.maximize(ripples, starts).parameters == pytest.approx(4 * np.pi, abs=0.01)
    assert tj.maximize(ripples, starts[:1]).parameters == pytest.approx(-6 * np.pi, abs=0.1)
    assert tj.maximize(ripples, starts, candidates=[100.0]).parameters == 100


def test_the_last_step_counts():
    found = tj.maximize(lambda x: x, [0.0], optimizer=optax.sgd(0.5), steps=1, score_range=(0, 2))
    assert found.parameters == pytest.approx(0.25, abs=1e-3) == found.history[0]


def test_a_climb_that_is_too_short_has_not_converged():
    assert not tj.maximize(lambda x: -((x - 300) ** 2), [1.0], steps=100).converged


def water_filling(power, gains=(2.0, 1.0, 0.1), **settings):
    def rate(x):
        return jnp.log(1 + x * jnp.asarray(gains)).sum()

    return tj.maximize(rate, [jnp.ones(3)], (0, None), [lambda x: power - x.sum()], **settings)


def test_water_filling_under_jit_and_vmap():
    found = jax.jit(jax.vmap(water_filling))(jnp.array([1.5, 4.5]))
    np.testing.assert_allclose(found.parameters, [[1, 0.5, 0], [2.5, 2, 0]], atol=0.01)
    assert found.feasible.all() and np.all(found.parameters.sum(axis=1) <= np.array([1.5, 4.5]))


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_derivative_of_water_filling(derivative):
    def solved(power):
        found = water_filling(power, polish=True)
        return jnp.append(found.parameters, found.value)

    # The two channels in use share more power equally, and the rate rises by one over the level.
    np.testing.assert_allclose(jax.jit(derivative(solved))(4.5), [0.5, 0.5, 0, 1 / 3], atol=0.01)


def test_the_derivative_by_a_limit():
    def solved(high):
        found = tj.maximize(closeness, [jnp.full(3, 0.5)], (None, high), polish=True)
        return jnp.append(found.parameters, found.value)

    def exact(high):
        best = lsq_linear(MATRIX.astype(float), WANTED, (-np.inf, high), tol=1e-13).x
        return np.append(best, -np.sum((MATRIX @ best - WANTED) ** 2))

    expected = (exact(0.601) - exact(0.599)) / 0.002
    np.testing.assert_allclose(jax.jit(jax.jacfwd(solved))(0.6), expected, atol=0.01)


def test_a_common_phase_is_held_and_any_other_flat_direction_has_no_derivative():
    def phases(wanted, weights):
        def gain(x):
            return abs(jnp.sum(weights * jnp.exp(jax.lax.complex(0 * x, x - wanted))))

        return tj.maximize(gain, [jnp.zeros(3)], polish=True).parameters

    slopes, wanted = jax.jit(jax.jacfwd(phases)), jnp.array([0.3, -0.5, 1.0])
    np.testing.assert_allclose(slopes(wanted, jnp.ones(3, complex)), np.eye(3) - 1 / 3, atol=1e-3)
    assert np.isnan(slopes(wanted, jnp.array([1, 1, 0], complex))).all()


def test_a_surrogate_is_climbed_and_the_score_is_reported():
    class Steps(eqx.Module):
        def __call__(self, x):
            return -jnp.floor(abs(x - 4))

        def smooth(self, x, progress):
            return -((x - 4) ** 2)

    found = tj.maximize(Steps(), [0.5])
    assert found.value == 0 and found.parameters == pytest.approx(4, abs=0.01)


def test_a_changed_global_is_seen():
    for wanted in (1.0, 2.0):
        found = tj.maximize(lambda x: -((x - wanted) ** 2), [0.5])  # noqa: B023
        assert found.parameters == pytest.approx(wanted, abs=0.01)


def test_an_impossible_constraint_is_reported():
    with pytest.warns(RuntimeWarning, match="the worst is 1 below 0"):
        found = tj.maximize(lambda x: -x, [0.5], (0, 1), lambda x: x - 2)
    assert not found.feasible and found.violation == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": jnp.ones(3)}, r"write \[start\]"),
        ({"starts": []}, "must be a list"),
        ({"starts": [3]}, "no float"),
        ({"starts": [jnp.ones(3), jnp.ones(2)]}, r"starts\[1\].*differs"),
        ({"starts": [jnp.ones(3, complex)]}, "complex"),
        ({"starts": [np.full(3, np.nan)]}, "not finite"),
        ({"limits": (2, 3)}, "outside its limits"),
        ({"limits": 2.0}, "must be a pair"),
        ({"limits": (0, [1, 2])}, "does not fit the parameters"),
        ({"units": 0.0}, "must be above 0"),
        ({"steps": 0}, "steps = 0"),
        ({"learning_rate": -1}, "learning_rate = -1"),
        ({"optimizer": 0.1}, "must be one like optax"),
        ({"score": 1.0}, "must be a function"),
        ({"score": lambda x: x}, "not a real scalar"),
        ({"score": lambda x: np.sin(x).sum()}, "needs the value of an argument"),
        ({"score": lambda x: jnp.log(-x).sum()}, "not finite.*from every start"),
        ({"constraints": [lambda x: x > 0]}, "the margin"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(tj.InputError, match=message):
        tj.maximize(**{"score": closeness, "starts": [jnp.ones(3)]} | changes)
