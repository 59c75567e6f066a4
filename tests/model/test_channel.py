import importlib.util
import sys

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import SMALL


def test_matrix_is_equation_2(precision):
    channel = tj.random_channel(
        jax.random.key(1), SMALL, distance=10.0, absorption=lambda f: f / 1e9
    )
    expected = literal.channel_matrix(SMALL, channel)
    error = abs(tj.channel_matrix(SMALL, channel) - expected).max() / abs(expected).max()
    assert error < (1e-3 if precision == "float32" else 1e-10)


def test_traced_channel_is_the_sum_over_physical_path_lengths(float64):
    system = tj.System(16, 4, carrier=140e9, n_subcarriers=5)
    paths = tj.io.read_paths(tj.io.EXAMPLE_PATHS)
    f = literal.frequencies(system)[:, None, None]
    expected = 0
    for path in np.flatnonzero(paths.user == 1):
        shorter = []
        for count, end in ((4, paths.arrival[path]), (16, paths.departure[path])):
            y = (np.arange(count) - (count - 1) / 2) / (2 * 140e9)
            shorter.append(y * literal.unit_vector(end.azimuth, end.zenith)[1])
        turns = f * np.add.outer(*shorter) - (f - 140e9) * paths.delay[path]
        expected += (
            paths.amplitude[path] * 140e9 / f * np.exp(1j * paths.phase[path] + 2j * np.pi * turns)
        )
    np.testing.assert_allclose(
        tj.channel_matrix(system, paths.channel(system, allow_aliasing=True)[1]),
        expected,
        atol=1e-14,
    )


def test_random_channels_have_the_papers_statistics():
    channels = tj.random_channel(jax.random.key(0), SMALL, (20_000,), n_paths=3, distance=10.0)
    power = abs(np.asarray(channels.gains)) ** 2
    assert np.all(power[:, 3] == 0)
    assert power.sum(axis=1).mean() == pytest.approx(
        (literal.LIGHT / (4 * np.pi * 300e9 * 10)) ** 2, rel=0.02
    )
    angles = np.rad2deg(np.arcsin(channels.departure))
    np.testing.assert_allclose(np.percentile(angles, [10, 50, 90]), [-72, 0, 72], atol=1)


def test_spectrum_has_spreading_and_absorption(float64):
    f = literal.frequencies(SMALL)
    table = tj.AbsorptionTable([400e9, 200e9], [30, 10])
    expected = 300e9 / f * 10 ** (-(f / 1e10 - 10) * 0.5 / 20)
    np.testing.assert_allclose(tj.path_spectrum(SMALL, 500, table), expected)
    with pytest.raises(tj.InputError, match="outside the absorption table"):
        tj.path_spectrum(SMALL, 500, tj.AbsorptionTable([290e9, 400e9], [1, 1]))


@pytest.mark.slow
@pytest.mark.skipif(importlib.util.find_spec("itur") is None, reason="needs the itu extra")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_itu_absorption_matches_the_validation_examples(float64):
    frequencies = np.array([140e9, 183e9, 300e9, 325e9])
    expected = [0.923189, 27.677742, 5.247089, 37.892209]
    np.testing.assert_allclose(tj.itu_absorption(frequencies)(frequencies), expected, atol=1e-6)


def test_itu_absorption_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "itur.models", None)
    with pytest.raises(tj.InputError, match="pip install itur"):
        tj.itu_absorption(300e9)


def test_delays_that_spread_over_more_than_a_symbol_warn():
    system = tj.System(16, 4, bandwidth=10e9, n_subcarriers=10)

    def matrix(gains, delays, **options):
        return tj.channel_matrix(system, tj.Channel([0, 0.5], [0, 0.5], gains, delays, **options))

    with pytest.warns(RuntimeWarning, match="1.45 ns.*K / B = 1 ns.*at least 15 subcarriers"):
        matrix([1, 1], [1e-9, 2.45e-9])
    matrix([1, 1], [5e-9, 5.9e-9])
    matrix([1, 0], [5e-9, 0])
    matrix([1, 1], [0, 5e-9], allow_aliasing=True)
