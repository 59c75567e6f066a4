"""Every method at the edges, and through every transformation."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import ttdjax as tj
from tests.cases import METHODS, SMALL, assert_realisable, compilations, designs_with_gradient

EDGES = {
    "ordinary": SMALL,
    "one_subcarrier": SMALL.replace(n_subcarriers=1),
    "one_ttd": SMALL.replace(n_ttd=1),
    "one_antenna_a_ttd": SMALL.replace(n_antennas=4),
    "one_bit": SMALL.replace(phase_bits=1, delay_step=5e-12),
}
# The others break ties between equal optima, or round a common phase, by the sign of psi.
MIRRORED = ("phase_only", "dpp", "closed_form", "centered")


@pytest.mark.slow
@pytest.mark.parametrize("edge", EDGES)
@given(psi=st.floats(0, 1, width=32), t_max=st.floats(1e-14, 1e-10))
@example(psi=0.0, t_max=0.0)
@example(psi=1.0, t_max=0.0)
@example(psi=0.0, t_max=26e-12)
@example(psi=1.0, t_max=26e-12)
@example(psi=0.7, t_max=3e-12)  # Below the step.
def test_designs_are_realisable_with_finite_gradients(edge, psi, t_max):
    system, both = EDGES[edge].replace(t_max=t_max), np.array([psi, -psi])
    gradients, (precoders, gains) = designs_with_gradient(system, both, tuple(METHODS.values()))
    assert_realisable(system, precoders)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    for name, gain in zip(METHODS, np.asarray(gains), strict=True):
        assert np.all((gain >= 0) & (gain <= 1)), name
        if name in MIRRORED and system.phase_bits is None:
            np.testing.assert_allclose(gain[0], gain[1], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", METHODS)
def test_empty_batch(name):
    psi = np.zeros((2, 0))
    precoder = tj.design(SMALL, psi, METHODS[name])
    assert precoder.phases.shape == (2, 0, 4, 8)
    assert tj.array_gain(SMALL, precoder, psi).shape == (2, 0, 16)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_vmap_over_systems_and_targets_equals_a_loop(name):
    def mean(t_max, bandwidth, psi):
        system = SMALL.replace(t_max=t_max, bandwidth=bandwidth)
        return tj.array_gain(system, tj.design(system, psi, METHODS[name]), psi).mean()

    points = np.array([[10e-12, 30e9, 0.91], [26e-12, 60e9, -0.83]])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(mean))(*points.T), [mean(*p) for p in points], atol=1e-4
    )


def test_continuous_fields_cause_no_new_compilation():
    traces = []

    @eqx.filter_jit
    def gain(system):
        traces.append(1)
        return tj.array_gain(system, tj.design(system, 0.9), 0.9).mean()

    changes = ({}, {"t_max": 1e-11}, {"carrier": 140e9}, {"bandwidth": 1e9})
    assert len({float(gain(SMALL.replace(**change))) for change in changes}) == 4
    assert len(traces) == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda x: tj.JPTA()(SMALL, x),
        lambda x: tj.TwoStage()(SMALL, x),
        lambda x: tj.Alternating(2)(SMALL, tj.Channel([x, 0.1], [0.2, x], 1.0)),
        lambda x: tj.studies.draw_targets(SMALL, 5, sampler=lambda _, s: x * float(s.t_max) * 1e10),
    ],
    ids=["jpta", "two_stage", "alternating", "draw_targets"],
)
def test_a_direct_call_in_a_loop_compiles_once(call):
    first = call(0.5)
    with compilations() as seen:
        second = call(0.9)
    assert not seen and not eqx.tree_equal(first, second)


@pytest.mark.slow
def test_no_nan_arises_on_the_way():
    with jax.debug_nans(True), jax.disable_jit():
        for name in (*MIRRORED, "jpta"):
            system = SMALL.replace(t_max=0)
            gain = jax.grad(
                lambda psi, s=system, n=name: tj.array_gain(
                    s, tj.design(s, psi, METHODS[n]), psi
                ).sum()
            )
            assert np.isfinite(gain(1.0))


def test_what_a_float32_program_holds_still_serves_in_float64():
    def made():
        return SMALL.replace(array=tj.LinearArray(orientation=(0.1, 0.2, 0.3))), tj.Point([1, 2, 3])

    def gains(system, point):
        study = tj.studies.monte_carlo(system, {"dpp": tj.DPP()}, targets=point)
        return tj.array_gain(system, tj.design(system, point), point)[0], study.mean_gain.item()

    system, point = made()
    holder = jax.jit(lambda x: x * tj.array_gain(system, tj.design(system, point), point))
    holder(1.0)
    with jax.enable_x64(True):
        assert gains(system, point) == gains(*made())
