import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import PUBLISHED, SMALL

PSI = np.array([0.5, -0.8, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", [PSI, tj.Direction(PSI), tj.swept_beam(SMALL, PSI, 0.1)], ids=range(3)
)
def test_data_changes_nothing_that_does_not_read_it(target):
    both = (target, tj.WithData(target, {"weights": np.ones((3, 5))}))
    precoder = tj.design(SMALL, target)
    for function in (
        *(lambda t, m=method: tj.design(SMALL, t, m).delays for method in PUBLISHED.values()),
        lambda t: tj.beam_pattern(SMALL, precoder, t),
        lambda t: tj.ideal_delays(SMALL, t),
        lambda t: tj.ideal_matrix(SMALL, t),
        lambda t: (tj.objectives.RobustGain(0.1, 3) + tj.objectives.Sidelobes(0, 0.1))(
            SMALL, precoder, t
        ),
    ):
        np.testing.assert_allclose(*map(function, both), rtol=1e-5)


@pytest.mark.slow
def test_each_target_spares_its_own_interferer():
    def quiet(system, precoder, target):
        return 0.02 - tj.array_gain(system, precoder, target.data)

    interferers = np.array([0.35, -0.6, 0.3])
    result = tj.Refine(constraints=[quiet]).solve(
        SMALL, tj.WithData(PSI, tj.Direction(np.arcsin(interferers)))
    )
    for precoder, interferer in zip(result.precoder, interferers, strict=True):
        assert literal.gain(SMALL, precoder, interferer).max() <= 0.02 + 1e-6
    assert np.all(result.value > 0.7)


@pytest.mark.slow
def test_a_link_gives_its_data_to_its_rate_and_to_each_chain():
    channels = tj.random_channel(jax.random.key(0), SMALL, 2, n_paths=2, n_chains=2)
    links = tj.WithData(channels, [1.0, 9.0])

    def delayed(system, beam):
        return tj.Precoder(jnp.zeros((4, 8)), jnp.full(4, beam.data * 1e-12))

    def own_rate(system, precoder, link):
        return tj.achievable_rate(system, precoder, link, link.data)

    np.testing.assert_allclose(
        tj.design(SMALL, links, delayed).delays[..., 0] * 1e12, [[1, 1], [9, 9]], 1e-6
    )
    result = tj.Refine(own_rate, steps=3, starts=1).solve(SMALL, links)
    expected = tj.achievable_rate(SMALL, result.precoder, channels, [1.0, 9.0]).diagonal()
    np.testing.assert_allclose(result.value, expected, rtol=1e-5)
    assert tj.channel_matrix(SMALL, links).shape == (2, 16, 4, 32)


def test_data_and_keys_reach_the_metrics_of_a_study():
    def noisy(system, precoder, target):
        key, size = target.data
        return target.target + size * jax.random.normal(key)

    def run(**targets):
        methods, metrics = {"dpp": tj.DPP()}, {"noisy": noisy}
        return tj.studies.monte_carlo(SMALL, methods, metrics=metrics, chunk_size=2, **targets)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(3))
    noise = 2 * np.mean([jax.random.normal(key) for key in keys])
    given = run(targets=tj.WithData(PSI, (keys, 2.0)))
    drawn = run(n_samples=3, sampler=lambda key, _: tj.WithData(0.25, (key, 2.0)))
    assert given.noisy.item() == pytest.approx(PSI.mean() + noise, abs=1e-6)
    assert drawn.noisy.item() == pytest.approx(0.25 + noise, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (tj.Direction(PSI), PSI), "WithData"),
        (lambda: (PSI, np.ones((3, 5))), "WithData"),
        (lambda: (0.5, jax.random.key(0)), "WithData"),
        (lambda: {"psi": PSI}, "WithData"),
        (lambda: tj.WithData(PSI, np.ones(16)), r"\(16,\), which does not start with .*\(3,\)"),
        (lambda: tj.WithData(PSI, ["a", "b", "c"]), "Give numbers"),
        (lambda: tj.WithData(tj.WithData(PSI, 1), 2), "has data already"),
        (lambda: tj.PerSubcarrier(tj.WithData(PSI, 1)), "has data already"),
    ],
)
def test_a_wrong_target_says_what_to_do(make, message):
    with pytest.raises(tj.InputError, match=message):
        tj.design(SMALL, make())
