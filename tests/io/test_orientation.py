"""Traces of turned arrays, against the channel that their own antennas give."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ttdjax as tj
from tests.cases import DATA

CARRIER = 28e9
SYSTEM = tj.System(16, 4, 1e-9, CARRIER, 1e6, 1)


def traced_matrix(trace):
    tau = trace["tau"] if trace["tau"].ndim == 5 else trace["tau"][:, None, :, None]
    return (trace["a"] * np.exp(-2j * np.pi * CARRIER * tau)).sum(axis=-1)[:, :, 0]


def matrix(paths, system=SYSTEM):
    return np.asarray(tj.channel_matrix(system, paths.channel(system, n_chains=1)))[:, 0]


def made_trace(transmitter, receivers, n_paths, rows=1, is_explicit=False, faces_its_path=False):
    """Plane waves between grids of 16 and 4 antennas, in Sionna's order."""
    rng, shape = np.random.default_rng(0), (len(receivers), 1, n_paths)
    trace = {f"phi_{end}": rng.uniform(-3, 3, shape) for end in "tr"}
    trace |= {f"theta_{end}": rng.uniform(1, 2, shape) for end in "tr"}
    if faces_its_path:
        trace["phi_r"][:, 0, 0] = np.array(receivers)[:, 0]

    def turns(end, orientations, rows, columns):
        y, z = np.mgrid[:columns, :rows].reshape(2, -1) / 2
        grid = np.stack([0 * y, y - y.mean(), z.mean() - z], axis=1)
        places = grid @ Rotation.from_euler("ZYX", orientations).as_matrix().mT
        phi, theta = trace[f"phi_{end}"], trace[f"theta_{end}"]
        ways = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        return places @ np.concatenate(ways, axis=1)

    lead = turns("r", receivers, 1, 4)[:, :, None, None]
    lead = lead + turns("t", [transmitter], rows, 16 // rows)[:, None, None]
    a, tau = rng.normal(size=shape)[:, None, :, None] + 0j, rng.uniform(5e-8, 9e-8, shape)
    if not is_explicit:
        return trace | {
            "a": a * np.exp(2j * np.pi * lead),
            "center": a,
            "tau": tau,
            "frequency": CARRIER,
        }
    trace = {name: x[:, None, :, None] + 0 * lead for name, x in trace.items()}
    tau = tau[:, None, :, None] - lead / CARRIER
    return trace | {"a": a + 0 * lead, "tau": tau, "frequency": CARRIER}


@pytest.mark.parametrize("name", ["tx_turned", "rx_turned", "unturned"])
def test_the_channel_is_the_traced_one(name, float64):
    with np.load(path := DATA / "inputs" / f"sionna_{name}.npz") as saved:
        np.testing.assert_allclose(matrix(tj.io.read_paths(path)), traced_matrix(saved), atol=1e-12)


@pytest.mark.parametrize("is_explicit", [False, True])
@pytest.mark.parametrize(("n_paths", "faces"), [(1, True), (1, False), (2, False), (5, False)])
def test_each_receiver_may_be_turned_its_own_way(n_paths, faces, is_explicit, float64):
    receivers = [(2.5, 0.3, 0), (-1, 0, 0), (0.2, -0.5, 0), (-2, 0.1, 0), (0.7, 0, 0)]
    trace = made_trace((-0.8, 0.4, 0), receivers, n_paths, 1, is_explicit, faces)
    np.testing.assert_allclose(matrix(tj.io.read_paths(trace)), traced_matrix(trace), atol=1e-6)


@pytest.mark.parametrize("is_explicit", [False, True])
def test_a_plane_shows_all_three_angles(is_explicit):
    trace = made_trace((2.0, 0.4, -0.3), [(0, 0, 0)] * 2, 4, 4, is_explicit)
    np.testing.assert_allclose(tj.io.read_paths(trace).orientation, (2.0, 0.4, -0.3), atol=1e-6)


def test_stated_orientations_serve_single_antennas(float64):
    whole = made_trace((1.0, 0.2, 0.3), receivers := [(2.5, 0.3, 0.1), (-1, 0, 0)], 3)
    single = whole | {"a": whole["center"]}
    plain = tj.io.read_paths(single)
    assert plain.orientation is None and "does not show how" in plain.notes[-1]

    def devices(orientations):
        return {x: SimpleNamespace(orientation=np.reshape(x, (3, 1))) for x in orientations}

    scene = SimpleNamespace(transmitters=devices([(1.0, 0.2, 0.3)]), receivers=devices(receivers))
    stated = single | {"tx_orientation": (1.0, 0.2, 0.3)}
    for paths in (
        tj.io.read_paths(stated | {"rx_orientation": receivers}),
        tj.io.read_paths(stated, receive_orientation=receivers),
        tj.io.read_paths(SimpleNamespace(**single, _scene=scene)),
    ):
        np.testing.assert_allclose(matrix(paths), traced_matrix(whole), atol=1e-6)


def test_an_array_in_use_that_disagrees_is_named():
    paths = tj.io.read_paths(DATA / "inputs" / "sionna_tx_turned.npz")
    with pytest.warns(RuntimeWarning, match=r"turned by 60deg,0deg,0deg.*strongest\(system\)"):
        assert np.rad2deg(paths.strongest().azimuth) == pytest.approx(60)
    turned = tj.LinearArray(orientation=(np.pi / 3, 0, 0))
    assert np.rad2deg(paths.strongest(SYSTEM).azimuth) == pytest.approx(0, abs=1e-6)
    assert np.rad2deg(paths.strongest(tj.System(array=turned)).azimuth) == pytest.approx(60)
    for own, system in (
        (paths, SYSTEM.replace(array=tj.LinearArray(0.7))),
        (paths, tj.System(array=tj.LinearArray(orientation=(0.5, 0, 0)))),
        (dataclasses.replace(paths, orientation=None), SYSTEM),
    ):
        with pytest.warns(RuntimeWarning, match="from those of the traced array"):
            own.strongest(system)
