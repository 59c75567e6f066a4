"""The baselines, the fully digital precoder and `Refine`, against other groups' code."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import (
    SMALL,
    assert_realisable,
    assert_same_phases,
    peers_matrices,
    random_precoder,
)

RANGES = {"none": 0.0, "short": 80e-12, "ample": 320e-12}


def baselines(n_streams=None):
    return {
        "sohrabi_yu": tj.SohrabiYu(),
        "pe_altmin": tj.AltMin(n_streams=n_streams),
        "mo_altmin": tj.AltMin(update="manifold", n_streams=n_streams),
        "omp_true_rays": tj.OMP(n_streams=n_streams),
    }


@pytest.mark.parametrize("n_streams", [4, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", baselines())
def test_each_baseline_is_within_two_percent_of_the_public_code(name, n_streams):
    for file in ("clusters", "four_paths"):
        system, channels, theirs = peers_matrices(file)
        precoder = tj.design(system, channels, baselines(n_streams)[name])
        rate = tj.achievable_rate(system, precoder, channels, 10.0, n_streams=n_streams).mean()
        assert rate > 0.98 * theirs[f"ns{n_streams}/none/{name}"].mean()


@pytest.mark.slow
@pytest.mark.parametrize("n_streams", [4, 2])
def test_refine_is_above_every_peer_from_the_matrix_alone(n_streams):
    objective, rng = tj.objectives.Rate(10.0, n_streams=n_streams), np.random.default_rng(0)
    order = (8 * rng.permutation(8)[:, None] + rng.permutation(8)).ravel()
    for file in ("clusters", "four_paths"):
        usual, channels, theirs = peers_matrices(file)
        # Antennas in an unknown order, behind cables of unknown phase.
        mixed = tj.MatrixChannel(channels.matrices[..., order] * np.exp(7j * rng.random(64)))
        for name, t_max in RANGES.items():
            system, prefix = usual.replace(t_max=t_max), f"ns{n_streams}/{name}/"
            peers = {k: x.mean() for k, x in theirs.items() if k.startswith(prefix)}
            best = peers.pop(prefix + "best_known")
            rate = tj.Refine(objective).solve(system, channels).value.mean()
            assert rate > max(0.99 * best, *peers.values())
            assert tj.Refine(objective).solve(system, mixed).value.mean() > 0.98 * best


@pytest.mark.slow
def test_refine_is_no_lower_than_the_peer_for_several_users():
    system, users, theirs = peers_matrices("users")
    for name in ("short", "ample"):
        own = system.replace(t_max=RANGES[name])
        precoder = tj.design(own, users, tj.Refine(tj.objectives.SumRate(10.0)))
        rate = tj.sum_rate(own, precoder, users, 10.0, scheme="wmmse").mean()
        assert rate >= theirs[f"{name}/wang_fda"].mean()


def test_sohrabi_and_yu_as_their_paper_writes_it(float64):
    h = np.random.default_rng(0).normal(size=(16, 4, 32, 2)) @ [1, 1j]
    covariance, analog = 2.0 / (32 * 4) * (h.conj().mT @ h).mean(axis=0), np.ones((32, 4), complex)
    for chain in [*range(4)] * 2:
        others = np.delete(analog, chain, axis=1)
        inner = np.eye(3) + others.conj().T @ covariance @ others
        g = covariance - covariance @ others @ np.linalg.solve(inner, others.conj().T @ covariance)
        for n in range(32):
            pull = np.delete(g[n] * analog[:, chain], n).sum()
            analog[n, chain] = pull / abs(pull)
    found = tj.design(SMALL, tj.MatrixChannel(h), tj.SohrabiYu(2, snr=2.0))
    assert_same_phases(found.phases.reshape(4, 32), np.angle(analog.T), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", baselines())
def test_the_baselines_serve_paths_users_missing_paths_and_coarse_hardware(name):
    method, system = baselines()[name], SMALL.replace(phase_bits=4)
    drawn = tj.random_channel(jax.random.key(0), system, 3)
    gap = tj.Channel(
        drawn.departure,
        drawn.arrival,
        np.array(drawn.gains) * [1, 0, 1, 1],
        drawn.delays,
        allow_aliasing=True,
    )
    precoder = tj.design(system, gap, method)
    assert_realisable(system, precoder)
    assert not np.any(precoder.delays)
    parts = (np.array(x)[:, [0, 2, 3]] for x in (gap.departure, gap.arrival, gap.gains, gap.delays))
    three = tj.Channel(*parts, allow_aliasing=True)
    wanted = tj.achievable_rate(system, tj.design(system, three, method), three, 10.0).mean()
    assert tj.achievable_rate(system, precoder, gap, 10.0).mean() > 0.98 * wanted

    users = tj.near_field_users(jax.random.key(0), system, n_users=2)
    rate = lambda system: tj.sum_rate(system, tj.design(system, users, method), users, 10.0)  # noqa: E731
    value, change = jax.value_and_grad(rate)(SMALL)
    noise = tj.sum_rate(SMALL, random_precoder(SMALL, batch=(2,)), users, 10.0)
    assert value > 2 * noise and np.isfinite(change.bandwidth)


@pytest.mark.parametrize("n_chains", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_the_fully_digital_method_reaches_the_capacity(float64, n_chains):
    h = np.random.default_rng(0).normal(size=(16, 4, 32, 2)) @ [1, 1j]
    channel = tj.MatrixChannel(h, n_chains)
    weights = tj.design(SMALL, channel, tj.FullyDigital())
    rate = tj.achievable_rate(SMALL, weights, channel, 3.0, allocation="water_filling")
    assert rate == pytest.approx(literal.capacity(h, 3.0, min(n_chains, 4), True), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.design(SMALL, 0.3, tj.AltMin()), "For one beam, use PhaseOnly"),
        (lambda: tj.AltMin(update="mo"), "manifold"),
        (lambda: tj.SohrabiYu(snr=[1, 2]), "one number"),
        (lambda: tj.design(SMALL, tj.Channel([0.1], [0.2], [1]), tj.OMP(n_streams=2)), "allow: 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tj.InputError, match=message):
        call()
