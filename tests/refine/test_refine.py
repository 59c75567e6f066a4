import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, assert_realisable, compilations, random_precoder, slope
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
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.contrib.sophia(0.05),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(0.01)),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=[
        "adam",
        "sgd",
        "lbfgs",
        "polyak",
        "backtracking",
        "plateau",
        "lookahead",
        "sophia",
        "sam",
        "opaque_sam",
    ],
)
def test_any_optimizer_climbs_and_keeps_the_box(optimizer):
    centered = tj.design(SMALL, 0.9, tj.Centered())
    start = tj.Precoder(centered.phases + random_precoder(SMALL).phases / 2, centered.delays)
    precoder = tj.design(SMALL, 0.9, tj.Refine(mean_gain, optimizer, 150, init=start, starts=1))
    assert_realisable(SMALL, precoder)
    assert mean_gain(SMALL, start, 0.9) < 0.7 * mean_gain(SMALL, centered, 0.9)
    assert mean_gain(SMALL, precoder, 0.9) > 0.97 * mean_gain(SMALL, centered, 0.9)


@pytest.mark.parametrize(
    "optimizer", [optax.polyak_sgd(), optax.contrib.momo_adam(0.05)], ids=["polyak", "momo_adam"]
)
def test_optimizers_that_assume_a_positive_loss_climb(optimizer):
    centered = tj.design(SMALL, 0.9, tj.Centered())
    start = tj.Precoder(centered.phases + random_precoder(SMALL).phases / 2, centered.delays)
    best = mean_gain(SMALL, centered, 0.9)

    def beyond_the_probes(system, precoder, psi):
        return mean_gain(system, precoder, -psi)

    for objective, psi in ((mean_gain, 0.9), (beyond_the_probes, -0.9)):
        method = tj.Refine(objective, optimizer, 300, init=start, starts=1)
        assert method.solve(SMALL, psi).value > 0.95 * best


@pytest.mark.parametrize(("starts", "least"), [(None, 0.33), (1, 0.1)])
def test_a_symmetric_start_is_left_also_at_broadside(starts, least):
    """The closed form is stationary at 0.032. One start alone finds a low local optimum."""

    def worst_nearby(system, precoder, psi):
        return tj.array_gain(system, precoder, psi + np.linspace(-0.15, 0.15, 31)).min()

    system = tj.System(32, 4, 2e-9, 10e9, 0.2e9, 3)
    for psi in (0.0, 0.001):
        assert tj.Refine(worst_nearby, starts=starts).solve(system, psi).value > least


def test_a_ruinous_optimizer_leaves_the_initialiser():
    method = tj.Refine(optimizer=optax.adam(50.0), steps=3, starts=1, init=tj.JPTA())
    expected = tj.design(SMALL, 0.9, tj.JPTA())
    np.testing.assert_array_equal(tj.design(SMALL, 0.9, method).delays, expected.delays)


def test_each_target_starts_from_its_own_given_precoder():
    psi = np.array([0.9, -0.4])
    given = tj.design(SMALL, psi, tj.Centered())
    result = tj.Refine(optimizer=optax.sgd(0.0), steps=2, starts=1, init=given).solve(SMALL, psi)
    np.testing.assert_allclose(result.history[:, 0], mean_gain(SMALL, given, psi), atol=1e-5)


@pytest.mark.slow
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


def test_an_optimizer_that_needs_more_is_told_what_it_gets():
    demanding = optax.GradientTransformation(lambda _: (), lambda *_, hessian: None)
    with pytest.raises(tj.InputError, match="hessian.*may ask for value, grad"):
        tj.design(SMALL, 0.9, tj.Refine(optimizer=demanding))


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [None, optax.sgd(10.0), optax.adam(0.05), optax.lbfgs()], ids=range(4)
)
def test_scale_and_offset_do_not_matter(optimizer):
    system = SMALL.replace(t_max=12e-12)

    def solved(scale, offset):
        def power(*arguments):
            return scale * (jnp.mean(tj.array_gain(*arguments) ** 2) + offset)

        options = {} if optimizer is None else {"init": tj.DPP(), "starts": 1, "steps": 60}
        result = tj.Refine(power, optimizer, **options).solve(system, 0.9)
        return np.mean(literal.gain(system, result.precoder, 0.9) ** 2), bool(result.converged)

    expected, converged = solved(1.0, 0.0)
    assert (
        expected > np.mean(literal.gain(system, tj.design(system, 0.9, tj.DPP()), 0.9) ** 2) + 0.02
    )
    for scale, offset in ((1e-20, 0.0), (1e-9, -1.0), (1e20, 0.0), (1.0, 3.0)):
        assert solved(scale, offset) == (pytest.approx(expected, rel=1e-3), converged)
    if optimizer is None:
        assert solved(1.0, 1e3)[0] == pytest.approx(expected, rel=1e-3)


def test_a_settled_climb_stops_unless_it_is_told_not_to():
    def own(*arguments):
        return jnp.mean(tj.array_gain(*arguments) ** 2)

    def n_moves(method):
        history = method.solve(SMALL, 0.9).history
        return len(history), np.flatnonzero(np.diff(history))[-1]

    length, raced = n_moves(tj.Refine(own))
    asked, taken = n_moves(tj.Refine(own, steps=150, early_stop=False))
    assert (length, asked) == (200, 150) and raced < 100 < taken


def test_an_objective_is_traced_once():
    traces = []

    def own(*arguments):
        traces.append(1)
        return mean_gain(*arguments)

    tj.Refine(own).solve(SMALL.replace(phase_bits=3), [0.9, 0.3])
    assert len(traces) == 1


@pytest.mark.slow
def test_a_new_objective_reuses_the_program_of_the_starts(monkeypatch):
    psi, counts = np.array([0.9, 0.3, -1.0, 0.7, 0.95]), []
    for power in (2, 3):
        method = tj.Refine(lambda *x, power=power: jnp.mean(tj.array_gain(*x) ** power))
        with compilations() as seen:
            precoder = tj.design(SMALL, psi, method)
        counts.append(seen.count("jit(_announced)"))
    assert counts[0] > 1 and counts[1] == 1
    # Starts that are too many to hold are made block by block, in the program that climbs.
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "0.0006")
    with compilations() as seen:
        in_blocks = tj.design(SMALL, psi, method)
    assert seen.count("jit(_announced)") == 1
    for one, *both in zip(psi, precoder, in_blocks, strict=True):
        np.testing.assert_allclose(*(np.mean(literal.gain(SMALL, x, one) ** 3) for x in both), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "constraints", "at", "tolerance"),
    [
        (mean_gain, [], 24e-12, 0.02),
        (min_gain, [], 22e-12, 0.1),
        (mean_gain, [lambda *arguments: tj.array_gain(*arguments) - 0.62], 25e-12, 0.1),
    ],
    ids=["smooth", "worst_case", "constrained"],
)
def test_gradient_of_the_optimum_follows_the_envelope_theorem(
    objective, constraints, at, tolerance, float64
):
    method = tj.Refine(objective, steps=400, starts=4, constraints=constraints)

    @jax.jit
    def best(t_max):
        system = SMALL.replace(t_max=t_max)
        result = method.solve(system, 0.9)
        return jnp.stack([objective(system, result.precoder, 0.9), result.value])

    expected = slope(lambda t_max: best(t_max)[0], at, 3e-13)
    assert expected > 1e9
    np.testing.assert_allclose(jax.jacrev(best)(at), expected, rtol=tolerance)


@pytest.mark.parametrize("psi", [0.9, [0.8, 0.9]])
def test_a_second_derivative_is_refused(psi):
    def best(t_max):
        return tj.Refine(starts=1).solve(SMALL.replace(t_max=t_max), psi).value.sum()

    with pytest.raises(RuntimeError, match="first derivative only"):
        jax.eval_shape(jax.hessian(best), 2e-11)


def test_a_start_that_does_not_fit_the_range_is_reported():
    system = tj.System(16, 4, 10e-12, n_subcarriers=5)
    wide = tj.Precoder(np.zeros((4, 4)), np.arange(4) * 10e-12)
    with pytest.warns(RuntimeWarning, match="span more than t_max"):
        tj.design(system, 0.5, tj.Refine(init=wide, starts=1))
