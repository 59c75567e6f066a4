"""What a `System` keeps of a pattern that is given as a function."""

import copy

import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests import literal

BASE = tj.System(8, 4, 9e-12, bandwidth=60e9, n_subcarriers=5)
BAND = literal.frequencies(BASE)


def test_a_pattern_is_read_anew_by_each_system():
    levels = [1.0]
    pattern = lambda azimuth, zenith, frequencies: levels[0]  # noqa: E731
    for levels[0] in (1.0, 2.0):
        system = BASE.replace(pattern=pattern)
        assert tj.array_gain(system, tj.design(system, 0.0), 0.0)[2] == pytest.approx(levels[0])


LEVEL = {"field": 0.6}


@pytest.mark.parametrize("target", [0.3, tj.SubBands([0.3, 0.3])], ids=["psi", "sub-bands"])
def test_a_pattern_function_is_what_it_was_when_the_system_was_built(target, monkeypatch):
    def pattern(azimuth, zenith, frequencies):
        return LEVEL["field"] * jnp.cos(0 * azimuth)

    def middle(system):
        return float(tj.array_gain(system, tj.design(BASE, 0.3), target)[2])

    before = BASE.replace(pattern=pattern)
    with monkeypatch.context() as patch:
        patch.setitem(LEVEL, "field", 0.2)
        gains = [middle(before), middle(BASE.replace(pattern=pattern)), middle(before.replace())]
    gains.append(middle(BASE.replace(pattern=pattern)))
    np.testing.assert_allclose(gains, [0.6, 0.2, 0.2, 0.6], rtol=1e-5)


def test_a_pattern_function_sees_the_whole_band_and_can_be_copied():
    system = BASE.replace(pattern=lambda azimuth, zenith, band: band / band.mean())
    precoder = tj.design(BASE, 0.0)
    for own in (system, copy.deepcopy(system)):
        np.testing.assert_allclose(tj.array_gain(own, precoder, 0.0), BAND / 300e9, rtol=1e-5)
