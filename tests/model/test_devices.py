"""What a `Device` brings to a design: its own phase, its range and the memory of its codes."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from ttdjax._runtime.jaxprs import nested


@pytest.mark.parametrize(
    "method",
    [
        tj.DPP(),
        tj.ClosedForm(),
        *(pytest.param(x, marks=pytest.mark.slow) for x in (tj.JPTA(), tj.TwoStage())),
        *(pytest.param(x, marks=pytest.mark.slow) for x in (tj.LagSearch(), tj.Alternating())),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_ttds_own_phase_is_made_up_for_where_delays_are_clipped(method, float64):
    delays, band = np.linspace(0, 10e-12, 4)[:, None], np.linspace(280e9, 320e9, 9)
    turns = delays * band[None] + np.array([[0.1], [0.4], [0.7], [0.55]])
    ideal = tj.System(16, 4, 10e-12, n_subcarriers=9, delay_step=10e-12 / 3)
    real = tj.System(16, 4, n_subcarriers=9, ttd=tj.Device(np.exp(-2j * np.pi * turns), band))
    if isinstance(method, tj.Alternating):
        target = tj.Channel([1.0], [0.0], [1.0], [0.0], n_chains=1, n_receive=1)
        ideal = tj.System(16, 2, 10e-12 / 3, n_subcarriers=9)
        real = tj.System(
            16, 2, n_subcarriers=9, ttd=tj.Device(np.exp(-2j * np.pi * turns[:2]), band)
        )
    else:
        target = np.array([1.0, -1.0, 0.5])
    gains = [tj.array_gain(x, tj.design(x, target, method), target).mean(-1) for x in (ideal, real)]
    np.testing.assert_allclose(gains[1], gains[0], atol=0.02)


def test_a_range_beside_a_ttd_is_reported_unless_it_is_the_ttds_own():
    lines = tj.Device.lines([0.0, 3e-12, 7e-12])
    with pytest.warns(RuntimeWarning, match="t_max = 320 ps is not used.*span 7 ps"):
        tj.System(8, 4, t_max=320e-12, ttd=lines)
    assert tj.System(8, 4, t_max=7e-12, ttd=lines).t_max == pytest.approx(7e-12)


def test_codes_are_looked_up_in_blocks(monkeypatch):
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "0.2")
    shifter = tj.Device(np.exp(2j * np.pi * np.arange(256) / 256))
    system = tj.System(64, 64, phase_shifter=shifter, ttd=tj.Device.lines(np.arange(256) * 1e-12))
    designing = jax.jit(lambda psi: tj.codes(system, tj.design(system, psi)))
    sizes = [
        variable.aval.size
        for step in equations(jax.make_jaxpr(designing)(np.zeros(20_000)).jaxpr)
        for variable in step.outvars
    ]
    assert 20_000 * 64 <= max(sizes) < 0.2e9 / 4 / 4


def equations(jaxpr):
    for step in jaxpr.eqns:
        yield step
        for inner in nested(step):
            yield from equations(inner)
