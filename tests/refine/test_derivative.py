"""Derivatives of functions of a refined precoder, against optima that were found without them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import random_precoder, slope
from tests.refine import exact
from ttdjax.objectives import Rate, mean_gain, min_gain

pytestmark = pytest.mark.slow

SYSTEM = tj.System(32, 4, 20e-12, bandwidth=60e9, n_subcarriers=9)
TINY = tj.System(12, 4, 6e-12, bandwidth=90e9, n_subcarriers=5)


def leak(system, precoder, psi, apart=0.05):
    return jnp.mean(tj.array_gain(system, precoder, psi - apart) ** 2)


def test_the_published_case_in_both_modes(precision):
    def leak_at(inputs):
        (picoseconds, psi, weight), system = inputs, tj.System(64, 8, n_subcarriers=17)
        system = system.replace(t_max=picoseconds * 1e-12)
        method = tj.Refine(lambda *beam: tj.array_gain(*beam).mean() - weight * leak(*beam))
        return leak(system, tj.design(system, psi, method), psi)

    derivative = jax.jacfwd if precision == "float32" else jax.grad
    found = jax.jit(derivative(leak_at))(jnp.array([60.0, 0.8, 3.0]))
    np.testing.assert_allclose(found, [-1.217e-4, 1.133e-2, -1.332e-3], 2e-3)


@pytest.mark.parametrize("kind", ["worst_case", "constrained"])
def test_against_slsqp_on_the_literal_formula(kind, float64):
    def power(inputs, psi):
        system, psi = SYSTEM.replace(t_max=20e-12 * inputs[0]), psi + inputs[1]
        method = tj.Refine(min_gain, polish=True)
        if kind == "constrained":
            spared = lambda s, p, x: 0.1 * inputs[2] - tj.array_gain(s, p, x - 0.08)  # noqa: E731
            method = tj.Refine(constraints=spared, polish=True)
        precoder = tj.design(system, psi, method)
        return leak(system, precoder, psi, 0.02), precoder

    def literal(inputs, psi, start):
        psi = psi + inputs[1]
        goals = [lambda x: exact.gains(SYSTEM, psi, x)]
        if kind == "constrained":
            goals = [lambda x: exact.gains(SYSTEM, psi, x).mean()]
            goals += [lambda x: 0.1 * inputs[2] - exact.gains(SYSTEM, psi, x, psi - 0.08)]
        best = exact.optimum(SYSTEM, 20e-12 * inputs[0], start, *goals)
        return np.mean(exact.gains(SYSTEM, psi, best, psi - 0.02) ** 2)

    at, psi = np.array([1.0, 0.0, 1.0]), np.array([0.75, -0.88])
    found, precoders = jax.jit(jax.vmap(jax.grad(power, has_aux=True), (None, 0)))(at, psi)
    for own, one, precoder in zip(found, psi, precoders, strict=True):
        start = exact.start_of(SYSTEM, precoder, one)
        along = (lambda h, e=e: literal(at + h * e, one, start) for e in np.eye(3))  # noqa: B023
        expected = np.array([slope(function, 0.0, 1e-3) for function in along])
        np.testing.assert_allclose(own, expected, atol=0.03 * abs(expected).max())


def chained(x):
    losses = tj.Losses(0.3, 5.0 * (1 + x))
    return TINY.replace(t_max=2e-12 * (1 + x), wiring=tj.wiring.Serial(), losses=losses)


def layered(x):
    return TINY.replace(t_max=3e-12, wiring=tj.wiring.TwoLayer(2, 4e-12 * (1 + x)))


def link(x):
    paths = jnp.array([0.9, -0.6, 0.2]) * (1 + x / 9)
    return tj.Channel(paths, [0.1, -0.5, 0.7], [1, 0.7j, 0.4], n_chains=2, n_receive=2)


def with_data(system, precoder, target):
    return mean_gain(system, precoder, target) - leak(system, precoder, target.data, 0.0)


PROBLEMS = {
    "band_and_data": lambda x: (
        TINY.replace(carrier=300e9 * (1 + x), bandwidth=90e9 * (1 - x)),
        tj.WithData(tj.Point(jnp.array([0.02, 0.04 + x / 9, 0])), 0.6 + x),
        with_data,
    ),
    "serial_with_losses": lambda x: (chained(x), 0.9 - x, mean_gain),
    "two_layers": lambda x: (layered(x), 0.9, mean_gain),
    "link": lambda x: (
        TINY.replace(t_max=3e-12 * (1 + x), wiring=tj.wiring.SerialBothWays()),
        link(x),
        Rate(3.0 + 9 * x),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_against_differences_of_long_climbs(name, float64):
    def powers(x, **settings):
        system, target, objective = PROBLEMS[name](x)
        method = tj.Refine(objective, **{"steps": 1500, "early_stop": False} | settings)
        precoder = tj.design(system, target, method)
        return jnp.mean(tj.beam_pattern(system, precoder, np.array([0.8, 0.5])) ** 2, -1), precoder

    _, found, start = jax.jit(lambda x: jax.jvp(powers, (x,), (1.0,), has_aux=True))(0.0)
    nearby = jax.jit(lambda x: powers(x, init=start, starts=1)[0])
    expected = (nearby(1e-4) - nearby(-1e-4)) / 2e-4
    np.testing.assert_allclose(found, expected, atol=0.01 * abs(expected).max())


def test_what_is_not_an_optimum_has_no_derivative():
    def slopes(method):
        def both(psi):
            precoder = tj.design(TINY, psi, method)
            return jnp.stack([leak(TINY, precoder, psi), method.objective(TINY, precoder, psi)])

        return jax.jit(jax.jacrev(both))(0.9), method.has_derivative(TINY, 0.9)

    hurried = tj.Refine(init=random_precoder(TINY), starts=1, steps=3)
    (of_leak, _), flag = slopes(hurried)
    assert np.isnan(of_leak) and not flag
    (of_leak, _), flag = slopes(dataclasses.replace(hurried, polish=True))
    assert np.isfinite(of_leak) and flag
    # Any delays serve the carrier, so they and the leak are not determined. The objective is.
    (of_leak, of_objective), flag = slopes(tj.Refine(lambda *x: tj.array_gain(*x)[2], starts=1))
    assert np.isnan(of_leak) and abs(of_objective) < 1e-4 and not flag


def test_on_a_grid_it_is_that_of_the_continuous_design():
    def spread(system, psi):
        return jnp.diff(tj.design(system, psi, tj.Refine(steps=100)).delays) * 1e12

    coarse = TINY.replace(t_max=12e-12, phase_bits=3, delay_step=1e-12)
    found = jax.jit(jax.jacfwd(spread, 1))(coarse, 0.5)
    np.testing.assert_allclose(found, 3 / 2 / 300e9 * 1e12, 1e-3)


def test_the_value_alone_solves_nothing():
    def loops(function):
        return jax.jit(function).lower(6e-12).as_text().count("stablehlo.while")

    def found(t_max):
        return tj.Refine().solve(TINY.replace(t_max=t_max), np.array([0.9, 0.7]))

    plain = loops(lambda x: found(x).value.sum())
    assert loops(jax.grad(lambda x: found(x).value.sum())) == plain
    assert loops(jax.grad(lambda x: found(x).precoder.delays.sum())) > plain


def test_an_objective_with_only_a_first_derivative_still_has_that_of_its_value():
    @jax.custom_jvp
    def on_host(x):
        return jax.pure_callback(np.square, x, x, vmap_method="expand_dims")

    double = lambda x: jax.pure_callback(lambda y: 2 * y, x, x, vmap_method="expand_dims")  # noqa: E731
    on_host.defjvp(lambda x, t: (on_host(*x), double(*x) * t[0]))

    def value(square, psi):
        method = tj.Refine(lambda *x: square(tj.array_gain(*x)).mean(), steps=40, starts=1)
        return method.solve(TINY, psi).value

    found, expected = (jax.grad(lambda x, f=f: value(f, x))(0.9) for f in (on_host, jnp.square))
    np.testing.assert_allclose(found, expected, 1e-3)


@pytest.mark.parametrize(
    ("method", "wiring"),
    [(tj.ClosedForm(), None), (tj.ClosedForm(), tj.wiring.Serial()), (tj.Refine(), None)],
)
def test_the_derivative_by_the_step_is_the_trend_of_the_gain(method, wiring):
    psi = np.random.default_rng(0).uniform(0.1, 0.9, 1500)

    @jax.jit
    def gain(step):
        system = SYSTEM.replace(t_max=90e-12, delay_step=step, wiring=wiring)
        return tj.array_gain(system, tj.design(system, psi, method), psi).mean()

    expected = slope(gain, 3e-12, 1e-12)
    assert expected < 0
    np.testing.assert_allclose(jax.grad(gain)(3e-12), expected, 0.15)


def test_on_a_grid_the_objectives_own_derivative_needs_no_optimum():
    def slopes(system):
        def both(psi):
            method = tj.Refine(init=random_precoder(TINY), starts=1, steps=3)
            precoder = tj.design(system, psi, method)
            return jnp.stack([leak(system, precoder, psi), mean_gain(system, precoder, psi)])

        return jax.jit(jax.jacrev(both))(0.9)

    of_leak, of_objective = slopes(TINY.replace(phase_bits=3, delay_step=1e-12))
    assert np.isnan(of_leak) and np.isfinite(of_objective)
