"""A user's function means what it computes at the call, in the compile cache and in checkpoints."""

import argparse
import re
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, assert_realisable, compilations

DPP = {"dpp": tj.DPP()}


def namespace(source, **names):
    """Functions with globals of their own, as in a script."""
    names |= {"tj": tj, "jnp": jnp, "jax": jax, "eqx": eqx, "__name__": "script"}
    exec(source, names)
    return names


@pytest.mark.slow
def test_a_loop_over_a_global_computes_each_value_and_compiles_once():
    script = namespace(
        "def metric(system, precoder, psi): return snr * psi\n"
        "def sampler(key, system): return angle\n"
        "def method(system, psi): return tj.Precoder(jnp.zeros((4, 8)), jnp.full(4, delay))"
    )
    metrics = {"own": script["metric"], "delay": lambda _, precoder, __: precoder.delays[0]}

    def run(snr, angle, delay):
        script.update(snr=snr, angle=angle, delay=delay)
        results = tj.studies.monte_carlo(
            SMALL, {"own": script["method"]}, 3, sampler=script["sampler"], metrics=metrics
        )
        designed = tj.design(SMALL, 0.5, script["method"]).delays[0]
        found = [results.own.item(), results.delay.item(), designed]
        np.testing.assert_allclose(found, [snr * angle, delay, delay], rtol=1e-6)

    run(0.1, 0.5, 1e-12)
    with compilations() as seen:
        run(100.0, 0.25, 7e-12)
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "objective = lambda: lambda *x: tj.array_gain(*x) @ weights",
        "def own(*x): return tj.array_gain(*x) @ weights\nobjective = lambda: own",
        "class objective(eqx.Module):\n"
        "    def __call__(self, *x): return tj.array_gain(*x) @ weights",
        "class Own(eqx.Module):\n    weights: jax.Array\n"
        "    def __call__(self, *x): return tj.array_gain(*x) @ self.weights\n"
        "objective = lambda: Own(jnp.asarray(weights))",
    ],
    ids=["fresh_lambda", "function", "module", "field"],
)
def test_an_objective_follows_its_arrays_without_compiling(source):
    script = namespace(source, weights=np.eye(16)[0])

    def edges(t_max):
        system = SMALL.replace(t_max=t_max)
        method = tj.Refine(script["objective"](), optax.adam(0.05), steps=100, starts=2)
        return literal.gain(system, tj.design(system, 0.9, method), 0.9)[[0, -1]]

    low = edges(26e-12)
    script["weights"][:] = np.eye(16)[-1]
    with compilations() as seen:
        high = edges(20e-12)
    assert low[0] > 0.99 > low[1] and high[1] > 0.99 > high[0]
    assert not seen


@pytest.mark.slow
def test_a_sum_of_objectives_and_a_schedule_follow_their_globals():
    script = namespace("def bonus(*_): return amount\ndef schedule(step): return rate")
    total, psi = tj.objectives.mean_gain + script["bonus"], np.array([0.8, 0.9])
    optimizer, precoder = optax.adam(script["schedule"]), tj.design(SMALL, psi, tj.DPP())
    values, rises = [], []
    for script["amount"], script["rate"] in ((0.0, 0.0), (1.0, 0.05)):
        values.append(total(SMALL, precoder, psi))
        result = tj.Refine(optimizer=optimizer, steps=9, starts=1, init=precoder).solve(SMALL, psi)
        rises.append(np.max(result.value - values[0]))
    np.testing.assert_allclose(values[1] - values[0], 1, rtol=1e-6)
    assert rises[0] < 1e-5 and rises[1] > 0.01


def test_a_rule_for_the_gradient_is_part_of_an_objective():
    script = namespace(
        "same = jax.custom_jvp(lambda x: x)\n"
        "same.defjvp(lambda x, dx: (x[0], sign * dx[0]))\n"
        "def objective(*x): return same(tj.array_gain(*x).mean())"
    )
    method, ends = tj.Refine(script["objective"], steps=20, starts=1, init=tj.DPP()), []
    for script["sign"] in (1.0, -1.0):
        ends.append(method.solve(SMALL, 0.9).history[-1])
    assert ends[0] > ends[1] + 0.2


@pytest.mark.parametrize(
    ("expression", "before", "after"),
    [
        ("x.snr", argparse.Namespace(snr=1.0), argparse.Namespace(snr=2.0)),
        ("x.snr", types.SimpleNamespace(snr=1), types.SimpleNamespace(snr=2)),
        ("(lambda: x)()", 1.0, 2.0),
        ("sum([x for _ in range(2)])", 1.0, 2.0),
        ("x.to_numpy()", pd.Series(np.ones(99)), pd.Series(np.arange(99.0))),
        ("x(psi)", jnp.sin, jnp.cos),
        ("jax.lax.fori_loop(0, 3, lambda _, y: y * x, psi)", 1.0, 2.0),
        ("jax.random.normal(x)", jax.random.key(0), jax.random.key(1)),
    ],
    ids=["namespace", "integer", "lambda", "comprehension", "series", "helper", "loop", "key"],
)
def test_a_checkpoint_is_refused_just_when_the_computation_changed(
    expression, before, after, tmp_path
):
    def run(name="metric", **names):
        script = namespace(f"def {name}(system, precoder, psi): return psi * {expression}", **names)
        checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
        tj.studies.monte_carlo(SMALL, DPP, 3, metrics={"own": script[name]}, checkpoint=checkpoint)

    run(x=before)
    run("renamed", x=before, to_numpy="unrelated", snr="unrelated")
    with pytest.raises(tj.InputError, match="differs in the metric 'own'"):
        run(x=after)


@pytest.mark.slow
def test_a_checkpoint_tells_optimizers_apart(tmp_path):
    def run(every):
        method = tj.Refine(optimizer=optax.MultiSteps(optax.adam(0.1), every), steps=4, starts=1)
        checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
        tj.studies.monte_carlo(SMALL, {"own": method}, 3, checkpoint=checkpoint)

    run(2)
    run(2)
    with pytest.raises(tj.InputError, match="differs in the method 'own'"):
        run(3)


def test_what_cannot_be_verified_resumes_with_a_note(tmp_path, monkeypatch):
    def run(metric, factor=1):
        checkpoint = tj.io.Checkpoint(tmp_path / f"{metric.__name__}.npz")
        metrics = {"own": lambda *arguments: metric(arguments[2], factor)}
        return tj.studies.monte_carlo(SMALL, DPP, 3, metrics=metrics, checkpoint=checkpoint)

    def on_host(psi, factor):
        return jax.pure_callback(lambda x: x * factor, psi, psi, vmap_method="sequential")

    assert "unverified" not in run(on_host).attrs | run(jnp.multiply).attrs
    with pytest.warns(RuntimeWarning, match="cannot show that the metric 'own'"):
        assert run(on_host).unverified == "the metric 'own'"
    monkeypatch.setattr(tj, "__version__", "99")
    assert "unverified" not in run(jnp.multiply).attrs
    monkeypatch.setattr(tj, "__version__", "100")
    with pytest.warns(RuntimeWarning, match="another version"):
        assert run(jnp.multiply, 2).unverified == "the metric 'own'"


def about_zero(system, psi):
    tau = tj.ideal_delays(system, psi)
    delays = tau.mean(axis=1) - tau.mean()
    return tj.Precoder(2 * jnp.pi * system.carrier * (delays[:, None] - tau), delays)


@pytest.mark.parametrize("rounding", ["compensated", "nearest"])
def test_delays_about_zero_are_shifted_into_the_range_at_no_loss(rounding):
    own = about_zero(SMALL, 0.6)
    late = tj.Precoder(own.phases, own.delays + 100e-12)
    for method in (about_zero, own, late):
        precoder = tj.design(SMALL, 0.6, method, rounding)
        assert_realisable(SMALL, precoder)
        expected = literal.gain(SMALL, own, 0.6)
        np.testing.assert_allclose(literal.gain(SMALL, precoder, 0.6), expected, atol=1e-5)


def test_real_clipping_is_reported():
    with pytest.warns(RuntimeWarning, match=r"were clipped for 1 of 2 targets, first at \[1\]"):
        tj.design(SMALL, [0.6, 0.9], about_zero)
    with pytest.warns(RuntimeWarning, match=r"were clipped for some samples \(1 of own\)"):
        results = tj.studies.monte_carlo(SMALL, {"own": about_zero}, targets=[0.6, 0.9])
    assert results.n_clipped.item() == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda f: tj.design(SMALL, 0.5, lambda system, psi: f(psi)),
        lambda f: tj.design(SMALL, 0.5, tj.Refine(lambda system, precoder, psi: f(psi))),
        lambda f: tj.studies.monte_carlo(SMALL, DPP, 3, metrics={"own": lambda *x: f(x[2])}),
    ],
    ids=["method", "objective", "metric"],
)
def test_numpy_code_is_told_what_to_do(call):
    for function in (np.cos, float):
        with pytest.raises(tj.InputError, match=r"line \d+ of test_own_functions.py.*jax.numpy"):
            call(function)


@pytest.mark.slow
def test_delays_that_float32_cannot_hold_are_reported():
    def channel(delay):
        return tj.Channel(
            [0.1, 0.5], [0.0, 0.3], [1, 1], [delay, delay + 3e-9], allow_aliasing=True
        )

    precoder = tj.design(SMALL, channel(0))
    for call in (
        lambda link: tj.channel_matrix(SMALL, link),
        lambda link: tj.achievable_rate(SMALL, precoder, link, 1.0),
        lambda link: tj.design(SMALL, link, tj.Refine(tj.objectives.Rate(1.0), steps=1, starts=1)),
        lambda link: tj.studies.monte_carlo(SMALL, DPP, 2, sampler=lambda *_: link),
    ):
        call(channel(1e-6))
        with pytest.warns(RuntimeWarning, match="float32, a path delay of 0.002 s"):
            call(channel(2e-3))
    expected = literal.channel_matrix(SMALL, channel(2e-3))
    with jax.enable_x64(True):
        np.testing.assert_allclose(tj.channel_matrix(SMALL, channel(2e-3)), expected, atol=1e-5)
    with pytest.warns(RuntimeWarning, match="delay that all TTDs share"):
        tj.Precoder(np.zeros((4, 8)), 1e-5 + np.arange(4) * 1e-12)


def too_many(a, b, c, d, e):
    return a


TRAIN = {"candidates": [0.0, 0.5], "snr": 1.0}
CALLS = {
    "system, target": lambda f: tj.design(SMALL, 0.3, f),
    "system, target)": lambda f: tj.design(SMALL, 0.3, tj.pure(lambda a: f)),
    "system, precoder, target": lambda f: tj.design(SMALL, 0.3, tj.Refine(f)),
    "system, precoder, target)": lambda f: tj.studies.monte_carlo(SMALL, DPP, metrics={"m": f}),
    "key, system": lambda f: tj.studies.monte_carlo(SMALL, DPP, sampler=f),
    "key, system, target": lambda f: tj.studies.monte_carlo(SMALL, DPP, estimate=f),
    "azimuth, zenith, frequencies": lambda f: SMALL.replace(pattern=f),
    "parameters, target": lambda f: tj.fit(f, 1.0, np.zeros(4)),
    "frequencies": lambda f: tj.random_channel(jax.random.key(0), SMALL, distance=9, absorption=f),
    "system)": lambda f: tj.training.Training(f, **TRAIN).prepare(SMALL),
    "x": lambda f: tj.maximize(f, [1.0]),
}


@pytest.mark.parametrize("takes", CALLS)
def test_a_function_with_other_arguments_is_told_which_it_gets(takes):
    for function in (too_many, lambda: 0):
        with pytest.raises(tj.InputError, match=rf"take the arguments \({re.escape(takes)}"):
            CALLS[takes](function)


def test_a_wrong_call_inside_a_function_stays_its_own_error():
    with pytest.raises(TypeError, match="missing 3 required"):
        tj.design(SMALL, 0.3, lambda system, target: too_many(system, target))


@pytest.mark.parametrize("inner", [tj.Alternating(), tj.Refine(tj.objectives.Rate(1.0))])
def test_a_function_around_a_method_for_links_is_told_of_whole_link(inner):
    channel = tj.random_channel(jax.random.key(0), SMALL)
    with pytest.raises(tj.InputError, match="whole_link = True"):
        tj.design(SMALL, channel, lambda system, target: tj.design(system, target, inner))


def test_a_warning_names_the_users_line_through_a_modules_method():
    with pytest.warns(RuntimeWarning, match="not used") as caught:
        tj.System(8, 4, t_max=1e-9, ttd=tj.Device.lines([0.0, 1e-12]))
    impossible = tj.Refine(
        constraints=[lambda *x: tj.objectives.mean_gain(*x) - 2], starts=1, steps=2
    )
    with pytest.warns(RuntimeWarning, match="not met") as more:
        impossible(SMALL, 0.3)
    assert {x.filename for x in [*caught, *more]} == {__file__}
