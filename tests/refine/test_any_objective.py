"""`Refine` on objectives whose best beam need not point at the target."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL
from tests.own_objectives import GOALS, shares_of_best_known

RADAR = tj.System(64, 8, 120e-12, n_subcarriers=17)


@pytest.mark.slow
def test_twelve_objectives_reach_the_best_known():
    shares = np.array([shares_of_best_known(name) for name in GOALS])
    assert shares.mean() >= 0.99 and shares.min() >= 0.9


def rate(system, precoder, psi):
    return jnp.log2(1 + 10 * tj.array_gain(system, precoder, psi) ** 2).mean()


def sensing(system, precoder):
    return jnp.mean(tj.array_gain(system, precoder, -0.3) ** 2)


def test_a_weighted_sum_of_rate_and_sensing():
    def weighted(system, precoder, target):
        share = rate(system, precoder, target) / 3.46
        return (1 - target.data) * share + target.data * sensing(system, precoder)

    found = tj.Refine(weighted).solve(RADAR, tj.WithData([0.7] * 3, [0.6, 0.8, 1.0]))
    assert np.all(np.round(found.value, 3) >= np.float32([0.598, 0.797, 0.996]) - 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], [lambda system, _: tj.design(system, -0.3)]], ids=len)
def test_a_floor_on_sensing_with_and_without_a_second_init(more):
    floors = np.array([0.06, 0.18, 0.58, 0.82])
    above = lambda system, precoder, target: sensing(system, precoder) - target.data  # noqa: E731
    method = tj.Refine(rate, constraints=above, init=[tj.ClosedForm(), *more])
    found = method.solve(RADAR, tj.WithData([0.7] * 4, floors))
    assert np.all(found.value >= np.array([3.17, 2.64, 1.34, 0.64]) - 0.01)
    for precoder, floor in zip(found.precoder, floors, strict=True):
        assert np.mean(literal.gain(RADAR, precoder, -0.3) ** 2) >= floor


@pytest.mark.slow
def test_a_higher_floor_on_sensing_never_gives_a_higher_rate():
    above = lambda system, precoder, target: sensing(system, precoder) - target.data  # noqa: E731
    method = tj.Refine(rate, constraints=above, init=[tj.ClosedForm()])
    for psi in (0.7, 0.6, 0.8):
        found = method.solve(RADAR, tj.WithData([psi] * 4, np.array([0.18, 0.24, 0.3, 0.45])))
        assert np.all(np.diff(found.value) < 0)


RING = 2e-3 * np.stack([np.cos(np.arange(32) * np.pi / 16), np.sin(np.arange(32) * np.pi / 16)], 1)
ELSEWHERE = {
    "planar": (tj.PlanarArray(8, 2), 64, tj.Direction(0.5, 1.2), tj.Direction(-0.8, 2.1)),
    "near": (None, 64, tj.Point([0.2, 0.1, 0.0]), tj.Point([0.08, -0.07, 0.0])),
    "ring": (tj.CustomArray(np.pad(RING, [(0, 0), (0, 1)])), 32, 0.3, tj.Direction(2.8)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ELSEWHERE)
def test_the_scan_finds_a_better_place_on_any_geometry(name):
    array, n_antennas, target, other = ELSEWHERE[name]
    system = tj.System(n_antennas, 8, 100e-12, n_subcarriers=5, array=array)

    def either(system, precoder, target):
        powers = [jnp.mean(tj.array_gain(system, precoder, x) ** 8) for x in (target, other)]
        return powers[0] + 1.5 * powers[1]

    plain = either(system, tj.design(system, other, tj.Centered()), target)
    assert plain > 1.2 and tj.Refine(either).solve(system, target).value >= plain - 1e-3


@pytest.mark.slow
def test_on_a_link_the_weakest_chain_turns_to_sense():
    channel = tj.Channel([0.8, 0.3], [0.2, -0.6], [1.0, 0.1], n_receive=2)

    def both(system, precoder, link):
        sensed = jnp.mean(tj.array_gain(system, precoder, -0.5) ** 8, axis=-1).max()
        return tj.achievable_rate(system, precoder, link, 1.0) + 3 * sensed

    plain = both(SMALL, tj.design(SMALL, [0.8, -0.5], tj.Centered()), channel)
    assert plain > both(SMALL, tj.design(SMALL, channel), channel) + 1
    assert tj.Refine(both).solve(SMALL, channel).value >= plain - 1e-3


@pytest.mark.parametrize("system", [SMALL, SMALL.replace(t_max=8e-12)], ids=["binding", "short"])
def test_one_start_is_projected_gradient_ascent_from_the_closed_form(system):
    """The same steps by hand, on the dense formula, with delays in the documented unit."""
    psi, rate, steps = 0.9, 0.05, 10
    unit = 12**0.5 / (2 * np.pi * system.bandwidth)
    offsets = np.asarray(system.frequencies, float) - system.carrier
    tau = np.arange(32).reshape(4, 8) * psi / 2 / system.carrier

    def loss(x):
        lags = (tau / unit - x[1][:, None])[..., None] * (2 * np.pi * offsets * unit)[None, None]
        angles = x[0][..., None] + lags
        return -jnp.hypot(jnp.cos(angles).mean((0, 1)), jnp.sin(angles).mean((0, 1))).mean()

    noise = np.random.default_rng(0).normal(0, 0.3, (4, 8))
    start = tj.matched(system, psi, tj.design(system, psi).delays, noise)
    x, adam, history = (jnp.asarray(noise), start.delays / unit), optax.adam(rate), []
    state = adam.init(x)
    for _ in range(steps):
        with jax.numpy_dtype_promotion("standard"):
            change, state = adam.update(jax.grad(loss)(x), state)
        x = x[0] + change[0], jnp.clip(x[1] + change[1], 0, system.t_max / unit)
        history.append(-loss(x))
    found = tj.Refine(optimizer=adam, steps=steps, starts=1, init=start).solve(system, psi)
    np.testing.assert_allclose(found.history, history, atol=1e-3)
    still = tj.design(system, psi, tj.Refine(optimizer=optax.sgd(0.0), starts=1))
    np.testing.assert_allclose(still.delays, tj.design(system, psi).delays, atol=1e-3 * unit)
