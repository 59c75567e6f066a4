import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ttdjax as tj
from tests import literal
from tests.cases import DATA, METHODS, SMALL, assert_realisable, random_precoder

PLANAR = tj.System(96, 8, 10e-12, 140e9, 20e9, 70, array=tj.PlanarArray(8, 4, spacing=(0.5, 0.7)))


def planar_positions():
    """8 rows of 12, in tiles of 4 rows by 3, from the centre."""
    tiles = [(row, column) for row in (0, 4) for column in (0, 3, 6, 9)]
    cells = [(r + dr, c + dc) for r, c in tiles for dr in range(4) for dc in range(3)]
    positions = np.array([[0, 0.5 * c, 0.7 * r] for r, c in cells]) * literal.LIGHT / 140e9
    return positions - positions.mean(axis=0)


def test_line_has_the_papers_delays(float64):
    np.testing.assert_allclose(
        tj.ideal_delays(SMALL, -0.7), literal.ula_delays(SMALL, -0.7), atol=1e-24
    )


@pytest.mark.slow
@pytest.mark.parametrize("custom", [False, True])
@pytest.mark.parametrize("near", [False, True])
def test_rotated_array_equals_the_literal_sum(custom, near, precision):
    angles = (0.4, -0.3, 1.1)
    array = tj.PlanarArray(8, 4, spacing=(0.5, 0.7), orientation=angles)
    if custom:
        array = tj.CustomArray(planar_positions() + 100, orientation=angles)
    system = PLANAR.replace(array=array)
    positions = Rotation.from_euler("ZYX", angles).apply(planar_positions())
    point = 0.05 * literal.unit_vector(0.9, 1.2)
    shorter = -np.linalg.norm(point - positions, axis=1) if near else positions @ point / 0.05
    target = tj.Point(point) if near else tj.Direction(0.9, 1.2)
    for precoder in (random_precoder(system), tj.design(system, target)):
        expected = literal.gain_toward(system, precoder, shorter.reshape(8, 12) / literal.LIGHT)
        atol = 1e-5 if precision == "float32" else 1e-9
        np.testing.assert_allclose(tj.array_gain(system, precoder, target), expected, atol=atol)


@pytest.mark.parametrize("user", range(3))
def test_signs_and_axes_agree_with_sionna(user, precision):
    traced = np.load(DATA / "sionna_explicit_array.npz")
    paths = tj.io.read_paths(tj.io.EXAMPLE_PATHS)
    first = np.flatnonzero(paths.user == user)[0]
    direction, delay = paths.departure[first], paths.delay[first]
    point = tj.Point(
        delay * literal.LIGHT * literal.unit_vector(direction.azimuth, direction.zenith)
    )
    for array in (tj.LinearArray(), tj.CustomArray(traced["element_positions"])):
        system = tj.System(64, 8, carrier=140e9, array=array)
        for target, tolerance in ((direction, 60e-15), (point, 10e-15)):
            # Sending each antenna's signal later by its ideal delay makes all arrive together.
            arrivals = (
                traced["first_arrival_delay"][user]
                + np.asarray(tj.ideal_delays(system, target), float).ravel()
            )
            assert abs(arrivals - arrivals.mean()).max() < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_one_row_equals_the_line_and_a_far_point_its_direction(name):
    method, azimuth = METHODS[name], -1.1
    line = tj.design(SMALL, np.sin(azimuth), method)
    expected = np.asarray(tj.array_gain(SMALL, line, np.sin(azimuth)))
    row = SMALL.replace(array=tj.PlanarArray(rows=1))
    point = tj.Point(1e6 * literal.unit_vector(azimuth, np.pi / 2))
    for system, target in ((row, tj.Direction(azimuth)), (SMALL, point)):
        np.testing.assert_allclose(tj.array_gain(system, line, target), expected, atol=1e-5)
        own = tj.design(system, target, method)
        assert tj.array_gain(system, own, target).mean() == pytest.approx(expected.mean(), abs=1e-4)
        if name not in ("refine", "line_search"):  # These choose between equal optima.
            np.testing.assert_allclose(own.delays, line.delays, atol=1e-15)


def test_every_method_focuses_a_planar_array():
    point = tj.Point([0.04, -0.05, 0.03])
    gains = {}
    for name, method in METHODS.items():
        precoder = tj.design(PLANAR, point, method)
        assert_realisable(PLANAR, precoder)
        gains[name] = float(tj.array_gain(PLANAR, precoder, point).mean())
    assert max(gains.values()) <= gains["refine"] + 1e-5
    assert min(gains["closed_form"], gains["centered"], gains["jpta"]) > gains["phase_only"]


def test_theorem_1_counts_other_geometries_from_their_smallest_delay(float64):
    target = tj.Direction(-0.9, 1.2)
    tau = np.asarray(tj.ideal_delays(PLANAR, target))
    expected = np.minimum((tau - tau.min()).mean(axis=1), 10e-12)
    np.testing.assert_allclose(tj.design(PLANAR, target).delays, expected, atol=1e-22)
