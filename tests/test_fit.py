"""`fit` on scores whose best parameters are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

import ttdjax as tj
from tests.cases import SMALL

PSI = np.linspace(0.1, 0.9, 20)


def near(value, psi):
    return -((value - psi) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [None, optax.sgd(0.1), optax.lbfgs(), optax.lookahead(optax.sgd(0.2), 2, 0.5)],
    ids=["default", "sgd", "lbfgs", "lookahead"],
)
def test_any_optimizer_finds_the_mean(optimizer):
    found = tj.fit(near, 0.3, PSI, optimizer=optimizer, steps=150, held_out=0)
    assert abs(found.parameters - 0.5) < 2e-3 and found.score is None
    assert found.history.shape == (150,) and found.history[-1] == pytest.approx(-PSI.var(), 1e-3)


@pytest.mark.parametrize("limits", [(0.0, 0.8), (0.0, None)], ids=str)
def test_lbfgs_finds_the_optimum_within_the_limits(limits):
    matrix = np.array([[3.0, 2.9, 0.0], [0.3, -0.2, 0.5], [0.0, 1.0, 1.0]], np.float32)
    wanted = np.array([3.0, -1.0, 1.5], np.float32)

    def score(x, psi):
        return near(matrix @ x, wanted).sum()

    settings = {"optimizer": optax.lbfgs(), "steps": 60, "limits": limits, "held_out": 0}
    found = tj.fit(score, jnp.full(3, 0.5), PSI, **settings).parameters
    expected = lsq_linear(matrix.astype(float), wanted, (0, limits[1] or np.inf)).x
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_pytree_of_any_sizes_within_its_limits():
    def score(own, psi):
        delays = near(own["delays"] * 1e11, np.array([1.0, -2.0])).sum()
        rest = near(own["range"] * 1e10, psi) + near(own["carrier"] / 1e11, 2.0)
        return delays + rest + own["weight"] + own["count"]

    start = {"delays": jnp.zeros(2), "range": 3e-11, "carrier": 1e11, "weight": 1.0, "count": 3}
    high = dict.fromkeys(start) | {"weight": 2.0}
    with pytest.warns(RuntimeWarning, match=r"\['count'\] is an integer, so it is held fixed"):
        found = tj.fit(score, start, PSI, limits=(None, high), steps=600, held_out=0).parameters
    np.testing.assert_allclose(found["delays"], [1e-11, -2e-11], 0.02)
    np.testing.assert_allclose([found["range"], found["carrier"]], [5e-11, 2e11], 0.02)
    assert found["weight"] == 2 and found["count"] == 3


def test_the_score_is_on_targets_that_it_never_saw():
    def remembered(table, target):
        return near(table[target.data], 1.0)

    targets = tj.WithData(PSI, np.arange(20))
    found = tj.fit(remembered, jnp.full(20, 0.5), targets, steps=200, batch_size=8, held_out=0.25)
    assert np.sum(found.parameters == 0.5) == 5 and found.score == -0.25
    assert found.history[-1] > -1e-3


@pytest.mark.slow
def test_a_sampler_and_a_module():
    def sampler(key, system):
        return jax.random.uniform(key) * system.n_ttd / 4

    def score(layers, psi):
        return near(layers[0](psi[None])[0], 1 - psi)

    layers, seen = (eqx.nn.Linear(1, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.5)), []
    found = tj.fit(score, layers, sampler, system=SMALL, progress=lambda *x: seen.append(x))
    assert found.score > -1e-5 and found.parameters[1].p == 0.5
    assert seen == [(done, 1000) for done in range(1001)]


def test_a_nan_or_an_interrupt_keeps_the_best_so_far():
    with pytest.warns(RuntimeWarning, match="best parameters so far: the score or its gradient"):
        found = tj.fit(lambda x, psi: x + 0 * jnp.sqrt(1 - x), 0.5, PSI, steps=200)
    assert 0.9 < found.parameters < 1 and np.isfinite(found.history).all()

    def impatient(done, total):
        if done == 10:
            raise KeyboardInterrupt

    with pytest.warns(RuntimeWarning, match="after 10 steps.*interrupted"):
        found = tj.fit(near, 0.1, PSI, progress=impatient)
    assert found.parameters == pytest.approx(0.2, abs=0.005) and found.score < 0


def test_a_run_that_diverges_returns_its_start():
    assert tj.fit(near, 0.4, PSI, optimizer=optax.sgd(1.1), steps=20).parameters == np.float32(0.4)


def test_targets_without_a_gradient_are_left_out():
    def score(value, psi):
        return near(value, psi) + jnp.sqrt((0 * value + (psi < 0.5).astype(float)) ** 2)

    with pytest.warns(RuntimeWarning, match="not finite for 1000 targets"):
        found = tj.fit(score, 0.2, PSI, steps=100, held_out=0)
    assert np.isfinite(found.parameters) and len(found.history) == 100


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": 3}, "no float to learn"),
        ({"limits": (1, 2)}, "outside its limits"),
        ({"limits": 2.0}, "must be a pair"),
        ({"parameters": {"a": 1.0}, "limits": ({"b": 0}, None)}, "does not fit the parameters"),
        ({"targets": lambda key, system: system.t_max}, "Give that as system="),
        ({"targets": lambda key: 2 + jax.random.uniform(key)}, "outside .-1, 1."),
        ({"targets": []}, "targets is empty"),
        ({"held_out": 20}, "must be a share"),
        ({"score": lambda x, psi: jnp.ones(2) * x}, "not a real scalar"),
        ({"score": lambda x, psi: np.sin(x)}, "needs the value of an argument"),
        ({"score": lambda x, psi: jnp.log(-x)}, "At the first parameters"),
        ({"optimizer": 0.1}, "must be one like optax"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(**{"score": near, "parameters": 0.3, "targets": PSI} | changes)
