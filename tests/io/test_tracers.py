import dataclasses
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io

import ttdjax as tj
from tests.cases import DATA

pytestmark = pytest.mark.filterwarnings("ignore:A channel's delays spread")
SYSTEM = tj.System(64, 8, 100e-12, 140e9, 14e9, 16)
SIONNA, DEEPMIMO = DATA / "sionna_paths.npz", DATA / "deepmimo_canyon_140"


def arrays():
    with np.load(SIONNA) as archive:
        return dict(archive)


def assert_same_canyon(paths):
    table = tj.io.read_paths(tj.io.EXAMPLE_PATHS)
    assert (paths.carrier, paths.n_users_without_path) == (140e9, 1)
    np.testing.assert_allclose(
        paths.amplitude * np.exp(1j * paths.phase),
        table.amplitude * np.exp(1j * table.phase),
        rtol=1e-4,
    )
    return table


@pytest.mark.slow
@pytest.mark.parametrize("source", [SIONNA, DEEPMIMO])
def test_the_three_forms_give_the_same_gains_and_rates(source, precision):
    def scores(paths):
        target, channel = paths.strongest(), paths.channel(SYSTEM)
        gain = tj.array_gain(SYSTEM, tj.design(SYSTEM, target), target)
        return gain, tj.achievable_rate(SYSTEM, tj.design(SYSTEM, channel), channel, 1e10)

    paths = tj.io.read_paths(source)
    (gain, rate), (table_gain, table_rate) = scores(paths), scores(assert_same_canyon(paths))
    np.testing.assert_allclose(gain, table_gain, atol=1e-5)
    np.testing.assert_allclose(rate, table_rate, rtol=1e-3)


def test_an_object_shaped_like_sionnas():
    fields = arrays()
    a, frequency = fields.pop("a"), fields.pop("frequency")
    live = SimpleNamespace(**fields, a=(a.real, a.imag), _frequency=np.float32([frequency]))
    assert_same_canyon(tj.io.read_paths(live))


def test_sionna_arrays_without_a_frequency_need_one_for_rates():
    fields = arrays() | {"frequency": None}
    assert_same_canyon(tj.io.read_paths(fields, carrier=140e9))
    with pytest.raises(tj.InputError, match="no frequency"):
        tj.io.read_paths(fields).channel(SYSTEM)


def matrices(name, **options):
    """H, less what all of a user's paths share: cir() counts from the first of them."""
    system = tj.System(16, 4, 1e-9, 28e9, 2e9, 5)
    paths = tj.io.read_paths(DATA / "sionna_forms" / f"{name}.npz", **options)
    # Some were traced with a turned array, and all are to be seen by the same one.
    paths = dataclasses.replace(paths, orientation=None, _traced=None)
    h = np.asarray(tj.channel_matrix(system, paths.channel(system)))
    return h * np.exp(-1j * np.angle(h[..., :1, :1]))


@pytest.mark.parametrize(
    ("name", "ports", "like"),
    [
        *((name, None, "single") for name in ("single_cir", "explicit", "explicit_cir")),
        *((name, None, "single") for name in ("synthetic", "synthetic_cir")),
        *((name, (0, 0), "single") for name in ("explicit_dual", "synthetic_dual")),
        ("cross", None, "cross_single"),
    ],
)
def test_every_form_of_one_live_trace_gives_the_same_channel(name, ports, like, float64):
    found, expected = matrices(name, ports=ports), matrices(like)
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def test_the_other_polarisation_is_another_channel(float64):
    explicit, synthetic = (
        matrices("explicit_dual", ports=(1, 4)),
        matrices("synthetic_dual", ports=(3, 9)),
    )
    assert np.linalg.norm(explicit - synthetic) < 0.02 * np.linalg.norm(explicit)
    assert np.linalg.norm(explicit - matrices("single")) > 0.1 * np.linalg.norm(explicit)
    with pytest.raises(tj.InputError, match="beyond its 2 rx and 8 tx ports"):
        matrices("explicit_dual", ports=(2, 0))


def test_an_irregular_synthetic_array_gives_angles_and_asks_for_ports():
    fields = arrays()
    turns = np.sin(fields["phi_t"])[:, None, :, None] * np.array([0, 0.4, 0.5])[:, None]
    fields["a"] = fields["a"] * np.exp(2j * np.pi * turns)
    paths = tj.io.read_paths(fields)
    assert paths.strongest().batch_shape == (23,)
    with pytest.raises(tj.InputError, match="no regular grids.*--ports 0,0"):
        paths.channel(SYSTEM)
    assert_same_canyon(tj.io.read_paths(fields, ports=(0, 0)))


def test_time_steps_of_cir_and_a_pair_of_parts():
    fields = arrays()
    baseband = fields["a"] * np.exp(
        -2j * np.pi * 140e9 * fields["tau"][:, None, :, None].astype(float)
    )
    steps = np.stack([2 * baseband, baseband], axis=-1)
    for a in (steps, (steps.real, steps.imag)):
        assert_same_canyon(tj.io.read_paths(fields | {"a": a}, time_step=1))
        assert "first time step" in tj.io.read_paths(fields | {"a": a}).notes[0]


def test_absorption_over_delays_from_the_first_path_warns():
    paths = tj.io.read_paths(DATA / "sionna_forms" / "single_cir.npz")
    with pytest.warns(RuntimeWarning, match="count from the first path"):
        paths.channel(tj.System(carrier=28e9), absorption=tj.AbsorptionTable([1e9, 1e11], [1, 1]))


def dataset(index=0):
    """Shaped like what `deepmimo.load` returns."""
    loaded = {"rt_params": json.loads((DEEPMIMO / "params.json").read_text())["rt_params"]}
    for path in DEEPMIMO.glob("*.npz"):
        with np.load(path) as archive:
            loaded |= archive
    return loaded | {"txrx": {"tx_set_id": 0, "tx_idx": index, "rx_set_id": 1}}


def test_loaded_deepmimo_datasets():
    assert_same_canyon(tj.io.read_paths(dataset()))
    macro = SimpleNamespace(datasets=[dataset() | {"power": dataset()["power"] - 9}, dataset(1)])
    moving = SimpleNamespace(datasets=[SimpleNamespace(datasets=[]), macro], n_scenes=2)
    assert_same_canyon(tj.io.read_paths(macro, transmitter=1))
    assert_same_canyon(tj.io.read_paths(moving, transmitter=1, time_step=1))
    with pytest.raises(tj.InputError, match="from 0 to 1 with --transmitter"):
        tj.io.read_paths(macro)
    with pytest.raises(tj.InputError, match="lacks 'phase'"):
        tj.io.read_paths({k: x for k, x in dataset().items() if k != "phase"})


def test_each_tracers_angles_are_followed_or_asked_for():
    loaded, expected = dataset(), tj.io.read_paths(DEEPMIMO)
    aodt = loaded | {"aod_el": 90 - loaded["aod_el"], "aoa_el": loaded["aoa_el"] - 90}
    aodt["aoa_az"] = loaded["aoa_az"] + 180
    aodt["rt_params"] = {"frequency": 140e9, "raytracer_name": "Aerial Omniverse Digital Twin"}
    found = tj.io.read_paths(aodt)
    for end in ("departure", "arrival"):
        own, right = getattr(found, end), getattr(expected, end)
        np.testing.assert_allclose(own.zenith, right.zenith, atol=1e-6)
        np.testing.assert_allclose(np.cos(own.azimuth - right.azimuth), 1)
    unknown = loaded | {"rt_params": {"frequency": 140e9, "raytracer_name": "Mine"}}
    assert_same_canyon(tj.io.read_paths(unknown, phases="without_carrier"))
    level = unknown | {name: 0 * loaded[name] + 30 for name in ("aod_el", "aoa_el")}
    with pytest.raises(tj.InputError, match="--vertical"):
        tj.io.read_paths(level)
    assert tj.io.read_paths(level, vertical="elevation").departure.zenith[0] == pytest.approx(
        np.pi / 3
    )


def test_several_transmitters_need_a_choice():
    fields = {
        k: x if not x.ndim else np.concatenate([0 * x, x], axis=x.ndim // 2)
        for k, x in arrays().items()
    }
    with pytest.raises(tj.InputError, match="from 0 to 1 with --transmitter"):
        tj.io.read_paths(fields)
    assert_same_canyon(tj.io.read_paths(fields, transmitter=1))


def test_deepmimo_as_mat_files_from_insite(tmp_path):
    """InSite's phases have the carrier's term already."""
    matrices = {}
    for path in DEEPMIMO.glob("*.npz"):
        with np.load(path) as archive:
            matrices |= archive
    matrices["phase"] = matrices["phase"] - 360 * (140e9 * matrices["delay"].astype(float) % 1)
    for key, values in matrices.items():
        scipy.io.savemat(tmp_path / f"{key}_t000_tx000_r001.mat", {key: values})
    tracing = {"frequency": 140e9, "raytracer_name": "Remcom Wireless Insite"}
    (tmp_path / "params.json").write_text(json.dumps({"rt_params": tracing}))
    assert_same_canyon(tj.io.read_paths(tmp_path))


def test_damaged_sources_are_named(tmp_path):
    folder = shutil.copytree(DEEPMIMO, tmp_path / "scene")
    (folder / "delay_t000_tx000_r001.npz").unlink()
    (tmp_path / "cut.npz").write_bytes(SIONNA.read_bytes()[:999])
    np.savez(tmp_path / "pickled.npz", a=np.array([print], object))
    for name, message in {
        "scene": "delay_t000_tx000_r001.npz is missing",
        "cut.npz": "cannot be read",
        "pickled.npz": "allow_pickle",
        "absent.csv": "does not exist",
        ".": "known kind.*InSite.*DeepMIMO",
    }.items():
        with pytest.raises(tj.InputError, match=message):
            tj.io.read_paths(tmp_path / name)


def test_another_carrier_is_refused():
    with pytest.raises(tj.InputError, match="300 GHz conflicts.*140 GHz"):
        tj.io.read_paths(DEEPMIMO).channel(tj.System())
