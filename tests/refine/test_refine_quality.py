"""Scored by the literal float64 formula."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import GAIN_ROWS, assert_realisable, random_systems, read_rows, system_of
from ttdjax._runtime import compiling

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def optimising():
    return eqx.filter_jit(
        compiling._announced, compiler_options={"xla_backend_optimization_level": 1}
    )


@pytest.fixture
def optimised(optimising, monkeypatch):
    """The tests compile without optimisation, which the longest searches cannot afford."""
    monkeypatch.setattr(compiling, "_program", lambda _: optimising)


def gain_of(system, psi, method, rounding="compensated"):
    return literal.gain(system, tj.design(system, psi, method, rounding), psi)


def shares_of_best_known(method, statistic):
    return np.array(
        [
            getattr(gain_of(system_of(row), row["psi"], method), statistic)()
            / row[f"best_known_{statistic}"]
            for row in GAIN_ROWS
        ]
    )


def test_mean_gain_on_the_reference_rows():
    shares = shares_of_best_known(tj.Refine(), "mean")
    assert shares.mean() >= 0.985
    for share, row in zip(shares, GAIN_ROWS, strict=True):
        assert share * row["best_known_mean"] >= max(row["jpta_mean"], row["centered_mean"]) - 1e-4


def test_worst_subcarrier_on_the_reference_rows():
    shares = shares_of_best_known(tj.Refine(tj.objectives.min_gain), "min")
    assert shares.mean() >= 0.99 and shares.min() >= 0.96
    assert shares[1] * GAIN_ROWS[1]["best_known_min"] > 0.78


@pytest.mark.parametrize("statistic", ["mean", "min"])
def test_thorough_setting_on_every_row(statistic, optimised):
    method = tj.Refine.thorough(getattr(tj.objectives, f"{statistic}_gain"))
    assert shares_of_best_known(method, statistic).min() >= 0.99


@functools.cache
def shares_on_short_ranges(thorough):
    method, rows = tj.Refine.thorough() if thorough else tj.Refine(), read_rows("optimum.csv")[:12]
    gains = np.array([gain_of(system_of(row), row["psi"], method).mean() for row in rows])
    assert np.all(gains <= [row["pairwise_bound"] for row in rows])
    return gains / [row["best_known_mean"] for row in rows]


def test_mean_gain_where_the_range_is_far_too_short():
    shares = shares_on_short_ranges(False)
    assert shares.mean() >= 0.993 and shares.min() >= 0.975


def test_thorough_setting_where_the_range_is_far_too_short(optimised):
    shares = shares_on_short_ranges(True)
    assert np.all(shares >= shares_on_short_ranges(False) - 1e-4)
    assert shares.min() >= 0.997


@pytest.mark.parametrize(
    ("array", "target"),
    [
        (tj.PlanarArray(4, 2), tj.Direction(1.1, 1.2)),
        (tj.LinearArray(), tj.Point([0.03, 0.06, 0.0])),
        (tj.LinearArray(), tj.PerSubcarrier(np.linspace(0.85, 0.9, 33))),
        (tj.LinearArray(), tj.PerSubcarrier(np.repeat([0.9, -0.5, 0.1], 11))),
    ],
    ids=["planar", "near_field", "swept", "split"],
)
def test_the_lag_search_serves_every_geometry(array, target):
    wide = array.rows if isinstance(array, tj.PlanarArray) else 1
    system = tj.System(128 * wide, 16, 25e-12, bandwidth=60e9, n_subcarriers=33, array=array)
    tau = np.asarray(tj.ideal_delays(system, target), float)

    def gain(method):
        return literal.gain_toward(system, tj.design(system, target, method), tau).mean()

    unmoved = gain(tj.Refine(optimizer=optax.sgd(0.0), steps=1))
    assert unmoved > 1.1 * gain(tj.Centered())
    assert gain(tj.Refine()) >= max(unmoved, gain(tj.JPTA(update="line_search"))) - 1e-3


def test_never_below_the_other_methods_on_random_systems():
    for system, psi in random_systems(4, 60, shapes=((128, 8, 64), (192, 24, 65))):
        refined = gain_of(system, psi, tj.Refine(n_nodes=32)).mean()
        assert refined >= gain_of(system, psi, tj.ClosedForm()).mean() - 1e-6
        for rival in (tj.Centered(), tj.JPTA()):
            assert refined >= gain_of(system, psi, rival).mean() - 1e-4
        assert refined >= gain_of(system, psi, tj.JPTA(update="line_search")).mean() - 1e-3


@pytest.mark.parametrize(("phase_bits", "delay_step"), [(1, 20e-12), (3, 5e-12), (4, None)])
def test_search_of_finite_hardware_beats_rounding(phase_bits, delay_step):
    continuous = tj.System(64, 8, 70e-12, bandwidth=60e9, n_subcarriers=33)
    system = continuous.replace(phase_bits=phase_bits, delay_step=delay_step)
    psi = np.sin(np.random.default_rng(0).uniform(-1.5, 1.5, 30))

    def means(precoders):
        return np.array(
            [literal.gain(system, p, one).mean() for p, one in zip(precoders, psi, strict=True)]
        )

    searched = tj.design(system, psi, tj.Refine(), "nearest")
    assert_realisable(system, searched)
    for rounding in ("nearest", "compensated"):
        assert np.all(means(searched) >= means(tj.design(system, psi, rounding=rounding)) - 1e-6)
    rounded = tj.design(system, psi, tj.design(continuous, psi, tj.Refine()))
    assert (means(searched) - means(rounded)).mean() > (0.002 if phase_bits <= 3 else 0)


def own_mean(*beam):
    return tj.array_gain(*beam).mean()


def test_your_own_mean_gain_equals_the_built_in():
    system, psi = tj.System(), np.linspace(-1, 1, 41)
    built_in, own = (tj.Refine(x).solve(system, psi) for x in (tj.objectives.mean_gain, own_mean))
    assert np.all(own.value >= built_in.value - 1e-3)


def test_the_value_rises_steadily_with_the_range():
    def bits(*beam):
        return jnp.log2(1 + 100 * tj.array_gain(*beam) ** 2).mean()

    def value(t_max):
        system = tj.System(64, 8, t_max, n_subcarriers=17)
        return tj.Refine(bits).solve(system, np.array([0.936, -0.75])).value

    values = np.asarray(jax.lax.map(value, np.arange(100, 600, 3) * 1e-13))
    assert np.all(values[1:] >= 0.995 * values[:-1])
    assert values[100, 0] > 5.95
