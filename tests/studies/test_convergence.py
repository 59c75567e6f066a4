"""Each method's iterates, and the study that scores and times them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL, SMALL_FLAGS, assert_realisable
from ttdjax.cli.app import main

PSI = np.array([0.95, -0.8, 0.9])


def mean_gains(system, precoders, target):
    return np.array(tj.array_gain(system, precoders, target).mean(axis=-1))


def test_the_iterates_of_jpta_are_those_of_its_paper(float64):
    found = mean_gains(SMALL, tj.JPTA(3).iterates(SMALL, 0.9), 0.9)
    wanted = [tj.design(SMALL, 0.9, tj.PhaseOnly())]
    wanted += [tj.Precoder(*literal.jpta(SMALL, 0.9, count)) for count in (1, 2, 3)]
    np.testing.assert_allclose(found, [literal.gain(SMALL, x, 0.9).mean() for x in wanted], 1e-8)


def test_a_formula_has_one_iterate():
    iterates = tj.Centered().iterates(SMALL, 0.9)
    np.testing.assert_array_equal(iterates.delays, tj.design(SMALL, [0.9], tj.Centered()).delays)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "count"),
    [
        (tj.TwoStage(4), 5),
        (tj.Alternating(3), 4),
        (tj.AltMin(3), 4),
        (tj.SohrabiYu(2), 3),
        (tj.OMP(), 1),
    ],
)
def test_on_a_link_the_last_iterate_is_the_design(method, count):
    system = SMALL.replace(phase_bits=6)
    channel = tj.random_channel(jax.random.key(0), system)
    iterates = method.iterates(system, channel)
    assert iterates.batch_shape == (count, 4)
    assert_realisable(system, iterates)
    rates = tj.achievable_rate(system, iterates, channel, 1.0)
    designed = tj.achievable_rate(system, tj.design(system, channel, method), channel, 1.0)
    np.testing.assert_allclose(rates[-1], designed, rtol=1e-3)
    assert count == 1 or rates[-1] > rates[0]


@pytest.mark.slow
@pytest.mark.parametrize(("options", "count"), [({"starts": 1}, 21), ({"screening_steps": 4}, 22)])
def test_refine_rises_from_its_init_to_its_design(options, count):
    method = tj.Refine(steps=20, **options)
    gains = mean_gains(SMALL, method.iterates(SMALL, 0.95), 0.95)
    ends = [mean_gains(SMALL, tj.design(SMALL, 0.95, x), 0.95) for x in (tj.ClosedForm(), method)]
    np.testing.assert_allclose(gains[[0, -1]], ends, rtol=1e-4)
    assert len(gains) == count and np.diff(gains).min() > -1e-4 and gains[-1] > gains[0] + 0.01


def test_the_path_of_maximize_is_the_best_feasible_point_so_far():
    starts = [jnp.array([0.0, 0.0]), jnp.array([0.2, 0.1]), jnp.array([3.0, 3.0])]
    inside = lambda x: 1 - (x**2).sum()  # noqa: E731
    found = tj.maximize(jnp.sum, starts, None, inside, keep_path=True)
    path = found.path
    np.testing.assert_array_equal(path[0], starts[1])
    assert len(path) == 501 and (np.diff(path.sum(axis=1)) >= 0).all()
    assert jax.vmap(inside)(path).min() >= 0 and 1 < path[-1].sum() <= found.value <= 2**0.5


class Stretching(tj.Method):
    """A user's method, which moves from no delays to those of `Centered` and then stays."""

    def __call__(self, system, target):
        return self.iterates(system, target)[-1]

    def iterates(self, system, target):
        delays = tj.Centered()(system, target).delays
        return tj.matched(system, target, jnp.outer(jnp.array([0, 0.5, 1, 1]), delays))


class OwnJPTA(tj.JPTA):
    def __call__(self, system, target):
        return tj.DPP()(system, target)


def worst(system, precoder, psi):
    return tj.array_gain(system, precoder, psi).min()


@pytest.mark.slow
def test_a_study_scores_every_iterate_by_the_users_function():
    methods = {"own": Stretching(), "jpta": tj.JPTA(2), "subclass": OwnJPTA()}
    results = tj.studies.convergence(SMALL, methods, targets=PSI, score=worst, bound=0.9)
    designs = (
        tj.design(SMALL, PSI, x)
        for x in (tj.ClosedForm(), tj.PhaseOnly(), tj.Centered(), tj.JPTA(2), tj.DPP())
    )
    wanted = [tj.array_gain(SMALL, x, PSI).min(axis=1).mean() for x in designs]
    scores, times = results.score_by_iteration.values, results.time_by_iteration.values
    np.testing.assert_allclose(scores[[0, 1, 1, 2, 3], [0, 0, 2, 2, 0]], wanted, rtol=1e-4)
    np.testing.assert_array_equal(np.isfinite(times).sum(axis=1), [1, 3, 3, 1])
    assert np.nanmin(times) > 0 and np.nanmin(np.diff(times)) >= 0 and results.score_bound == 0.9
    by_iteration, by_time = tj.plot.figures(results)["convergence"].axes
    assert any(np.array_equal(line.get_ydata(), scores[1]) for line in by_iteration.lines)
    assert by_time.get_xscale() == "log"


@pytest.mark.slow
def test_the_command_line_adds_the_curves_and_the_bound(tmp_path, capsys):
    command = f"compare {SMALL_FLAGS} --methods jpta --samples 3 --convergence --out {tmp_path}"
    assert main(command.split()) == 0
    results = tj.io.load_results(tmp_path / "results.nc")
    last = results.score_by_iteration.sel(design="jpta").dropna("iteration")[-1]
    np.testing.assert_allclose(last, results.mean_gain.sel(design="jpta"), rtol=1e-4)
    assert results.score_by_iteration.max() < results.score_bound < 1
    assert (
        "No design exceeds" in capsys.readouterr().out and (tmp_path / "convergence.pdf").exists()
    )


def test_iterates_without_their_axis_are_refused():
    class Wrong(Stretching):
        def __call__(self, system, target):
            return tj.Centered()(system, target)

        iterates = __call__

    with pytest.raises(tj.InputError, match="along a first axis"):
        tj.studies.convergence(SMALL, {"closed_form": Wrong()}, targets=PSI, bound=False)
