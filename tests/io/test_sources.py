"""A small file in the layout of each tool, with its right result."""

import json
import shutil

import h5py
import numpy as np
import pytest
import scipy.io

import ttdjax as tj
from tests import literal
from tests.cases import DATA

INPUTS = DATA / "inputs"


def read(name, **options):
    return tj.io.read_paths(INPUTS / name, **options)


def degrees(paths):
    return np.rad2deg(paths.strongest().azimuth).round(4).tolist()


@pytest.mark.parametrize(
    ("name", "transmitter", "count", "gain"),
    [
        ("sionna_dual_pol.npz", None, 1, 0.9880),
        ("sionna_dual_pol_explicit.npz", None, 1, 0.9880),
        *(
            (name, None, 2, 0.9711)
            for name in ("deepmimo_v4_bs", "deepmimo_v4_aodt", "deepmimo_v3")
        ),
        ("two_transmitters.csv", 0, 2, 0.9936),
        ("two_transmitters.csv", 1, 2, 0.7672),
        ("elevation_dropped.csv", None, 2, 0.9604),
        *((f"nyusim_DirPDPInfo.{suffix}", None, 2, 0.9604) for suffix in ("txt", "mat")),
        *((name, None, 2, 0.9936) for name in ("rx_idx.csv", "path_loss.csv", "user_by_path.mat")),
        *((name, None, 2, 0.9936) for name in ("table.npz", "table.xlsx", "table_v73.mat")),
    ],
)
def test_gain_toward_the_strongest_paths(name, transmitter, count, gain, tmp_path):
    # Under another name, since it is the content that tells the kind.
    copy = shutil.copytree if (INPUTS / name).is_dir() else shutil.copy
    paths = tj.io.read_paths(copy(INPUTS / name, tmp_path / "data"), transmitter=transmitter)
    system, target = tj.System(carrier=paths.carrier or 300e9), paths.strongest()
    gains = [
        literal.gain(system, tj.Precoder(*literal.theorem_1(system, psi)), psi).mean()
        for psi in np.sin(target.azimuth) * np.sin(target.zenith)
    ]
    assert (len(gains), np.mean(gains)) == (count, pytest.approx(gain, abs=6e-5))


@pytest.mark.parametrize(
    ("name", "phases", "rate"),
    [
        *((f"sionna_{x}.npz", None, 0.780) for x in ("reference", "cir_6d", "0x_layout")),
        ("sionna_arrays.mat", None, 0.780),
        ("sionna_cir_5d.npz", "with_carrier", 0.780),
        *((f"sionna_{x}.npz", None, 5.693) for x in ("centre_reference", "explicit_64")),
    ],
)
def test_rate_of_each_form_of_sionnas(name, phases, rate, float64):
    system = tj.System(64, 4, carrier=140e9, bandwidth=2e9)
    channel = read(name, phases=phases).channel(system, normalize=True, allow_aliasing=True)
    found = tj.achievable_rate(system, tj.design(system, channel), channel, 1.0)
    assert found.item() == pytest.approx(rate, abs=6e-4)


def test_insite(tmp_path):
    name = "insite.paths.t001_01.r002.p2m"
    paths = read(name)
    assert (degrees(paths), paths.n_users_without_path) == ([10], 1)
    np.testing.assert_allclose(paths.amplitude, [1e-4, 1e-6])
    np.testing.assert_allclose(
        np.rad2deg([paths.phase, paths.arrival.azimuth]), [[30, 45], [-170, 120]]
    )
    assert "0 dBm" in paths.notes[0] and "transmit_power=" in paths.notes[0]
    assert read(name, transmit_power=0.1).amplitude[0] == pytest.approx(1e-5)
    (tmp_path / "x.power.p2m").write_text("# Receiver Set: a\n1 0.0 0.0 2.0 30.0 -80.0 12.0\n")
    with pytest.raises(tj.InputError, match=r"Give the file \*.paths"):
        tj.io.read_paths(tmp_path / "x.power.p2m")


def test_nist_qd(tmp_path):
    assert "--carrier" in read("qdOutput.json").notes[0]
    paths = read("qdOutput.json", carrier=60.0025e9)
    assert degrees(paths) == [10]
    np.testing.assert_allclose(np.exp(1j * paths.phase), [-1j, -np.exp(-0.75j * np.pi)], atol=1e-5)

    link = json.loads((INPUTS / "qdOutput.json").read_text())
    moved = {k: [x[0], x[0][1]] if isinstance(x, list) else x for k, x in link.items()}
    moved["Phase"] = [[1, 2], 3]
    lost = {k: [[], []] if isinstance(x, list) else x for k, x in link.items()} | {"RX": 2}
    links = [moved, lost, moved | {"TX": 1, "RX": 0}, link | {"PAA_TX": 1}]
    (path := tmp_path / "qd.json").write_text("\n".join(map(json.dumps, links)))
    first = tj.io.read_paths(path, transmitter=0, carrier=60e9)
    assert (degrees(first), first.n_users_without_path, first.phase) == ([10], 1, None)
    assert all(flag in " ".join(first.notes) for flag in ("--ports", "--time-step", "--phases"))
    later = tj.io.read_paths(path, transmitter=0, time_step=1, phases="conjugate")
    assert (degrees(later), later.phase.tolist()) == ([80], [-3])
    assert tj.io.read_paths(path, transmitter=0, ports=(0, 1)).n_users_without_path == 0


def test_matlab_rays(tmp_path):
    paths = read("matlab_rays.csv")
    assert (degrees(paths), paths.phase) == ([10], None) and "--phases" in paths.notes[0]
    np.testing.assert_allclose(paths.amplitude, 10 ** (np.array([-100, -115]) / 20))
    assert read("matlab_rays.csv", phases="conjugate").phase.tolist() == [-1, -2]
    fields = [
        (x, object) for x in ("PathLoss", "AngleOfDeparture", "ReceiverLocation", "Frequency")
    ]
    rays = [
        (90, [10, 30], [0, 1, 2], 28e9),
        (80, [20, 30], [0, 1, 2], 28e9),
        (85, [30, 0], [0, 5, 2], 28e9),
    ]
    scipy.io.savemat(tmp_path / "rays.mat", {"rays": np.array(rays, fields)})
    paths = tj.io.read_paths(tmp_path / "rays.mat")
    assert (degrees(paths), paths.carrier) == ([20, 30], 28e9)
    np.testing.assert_allclose(np.rad2deg(paths.strongest().zenith), [60, 90])


def test_cdl_clusters_are_drawn_as_twenty_rays():
    spreads = np.deg2rad([2, 15, 3, 7])
    paths = read("cdl_style.csv", delay_spread=30e-9, cluster_spreads=spreads)
    np.testing.assert_allclose(paths.delay, np.repeat([0, 15e-9], 20))
    np.testing.assert_allclose((paths.amplitude**2).reshape(2, 20).sum(1), [10**-0.1, 10**-1.2])
    ends = (paths.departure, paths.arrival)
    angles = np.reshape([*(x.azimuth for x in ends), *(x.zenith for x in ends)], (4, 2, 20))
    np.testing.assert_allclose(angles.std(axis=2), np.outer(spreads, [1, 1]), rtol=1e-4)
    centers = [[10, 80], [-170, 100], [90, 90], [90, 90]]
    np.testing.assert_allclose(np.rad2deg(angles.mean(axis=2)), centers)
    same, other = (read("cdl_style.csv", seed=seed) for seed in (0, 1))
    assert np.array_equal(same.phase, paths.phase) and not np.allclose(other.phase, paths.phase)
    assert same.delay is None and "5, 11, 3, 3 degrees, assumed" in same.notes[-1]
    with pytest.raises(tj.InputError, match="delay_spread does not apply"):
        read("rx_idx.csv", delay_spread=30e-9)


def test_the_rate_of_a_cdl_table_is_that_of_its_rays():
    """One ray for each cluster gives 13.3. A draw scatters by 1.1 about a mean of 7.8."""
    system, rates = tj.System(n_subcarriers=33), []
    for seed in range(40):
        paths = read("cdl_style.csv", delay_spread=30e-9, seed=seed)
        channel = paths.channel(system, n_chains=2, normalize=True, allow_aliasing=True)
        rates.append(tj.achievable_rate(system, tj.design(system, channel), channel, 1.0))
    assert 7.3 < np.mean(rates) < 8.5


def test_a_cdl_table_with_a_line_of_sight_and_its_spreads_below(tmp_path):
    header, first, second = (INPUTS / "cdl_style.csv").read_text(encoding="utf-8").splitlines()
    footer = ["Per-Cluster Parameters", "Parameter,cASD,cASA,cZSD,cZSA,XPR", "Value,5,8,3,3,11"]
    rows = [header, first, first.replace("-1,", "-9,"), second, *footer]
    (tmp_path / "d.csv").write_text("\n".join(rows), encoding="utf-8")
    paths = tj.io.read_paths(tmp_path / "d.csv")
    assert (len(paths.user), degrees(paths)) == (41, [10])
    assert "5, 8, 3, 3 degrees, as in the file" in paths.notes[-1]


NAMES = [
    "phase_deg",
    "delay_s",
    "power_dbm",
    "aoa_deg",
    "aoa_elevation_deg",
    "aod_deg",
    "aod_elevation_deg",
]
NUMBERED = {"columns": dict(enumerate(NAMES, 1))}
UNITS = {"angle_unit": "deg", "delay_unit": "s", "power_unit": "dB", "vertical": "elevation"}


@pytest.mark.parametrize(
    ("name", "options", "strongest", "n_paths", "n_without"),
    [
        ("one_link_no_header.txt", NUMBERED | {"one_user": True}, [20], 2, 0),
        ("ue_blocks.txt", NUMBERED, [20, 330], 4, 0),
        ("qd_Tx0Rx1.txt", {}, [30], 2, 0),
        ("qd_Tx0Rx1.txt", {"time_step": 1}, [31], 1, 0),
        ("qd_sensing.json", {}, [10], 2, 0),
        ("column_per_path.csv", UNITS | {"columns": {"snrResult": "power"}}, [20, -35], 4, 0),
        ("column_per_path.csv", UNITS | {"columns": {"snrResult_2": "power"}}, [20, -35], 4, 0),
        ("mixed_padding.mat", UNITS, [10, -30, 25], 6, 1),
        (
            "cell_of_links.mat",
            UNITS | {"delay_unit": "ns", "azimuth": "compass"},
            [53.13, 180],
            4,
            0,
        ),
        ("nyusim_two_carriers.csv", {"carrier": 28e9}, [20], 2, 0),
        ("nyusim_two_carriers.csv", {"carrier": 73e9}, [340], 1, 0),
    ],
)
def test_layouts_that_group_a_users_paths(name, options, strongest, n_paths, n_without):
    paths = read(name, **options)
    assert (degrees(paths), len(paths.user)) == (strongest, n_paths)
    assert paths.n_users_without_path == n_without


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sim.dod.t001_01.r002.p2m", r"its departures.*Give the file \*.paths"),
        ("channel_matrix.mat", "looks like a channel matrix. Paths are needed"),
        ("nyusim_two_carriers.csv", "28 GHz, 73 GHz. Choose one with --carrier"),
        ("column_per_path.csv", '--column "snrResult=power_db"'),
    ],
)
def test_a_refusal_names_what_is_needed(name, message):
    with pytest.raises(tj.InputError, match=message):
        read(name)


def test_rows_without_a_user_come_with_a_note():
    assert "--one-user" in read("one_link_no_header.txt", **NUMBERED).notes[-1]


def test_a_folder_of_qd_links(tmp_path):
    text = (INPUTS / "qd_Tx0Rx1.txt").read_text()
    for name, own in {"Tx0Rx1": text, "Tx0Rx2": "0\n0\n", "Tx0Rx10": text, "Tx1Rx0": text}.items():
        (tmp_path / f"{name}.txt").write_text(own)
    paths = tj.io.read_paths(tmp_path, transmitter=0)
    assert (paths.users.tolist(), paths.n_users_without_path) == ([1, 10], 1)
    np.testing.assert_allclose([paths.amplitude[0], paths.delay[0]], [1e-4, 20e-9])


def test_labels_that_look_alike(tmp_path):
    labels = ["Zo\u00eb", "Zoe\u0308", "ue a", "UE A"]
    rows = [f"{label},{index},{-index}" for index, label in enumerate(labels)]
    (tmp_path / "a.csv").write_text("\n".join(["user,aod_deg,power_db", *rows]), encoding="utf-8")
    paths = tj.io.read_paths(tmp_path / "a.csv")
    assert paths.users.tolist() == ["UE A", "Zo\u00eb", "ue a"]
    assert "'UE A' and 'ue a' in column 'user' count as two users" in paths.notes[0]


@pytest.mark.parametrize(
    ("name", "step"),
    [("hfss.txt", [0, 0.005, 0]), ("enu.csv", [2, 0, 0]), ("ecef.csv", [0, 2, 0])],
)
def test_positions_in_other_frames(name, step):
    array = tj.CustomArray(tj.io.read_positions(INPUTS / f"positions_{name}"))
    np.testing.assert_allclose(array.positions, np.outer(np.arange(4) - 1.5, step), atol=1e-12)


def test_plain_positions_need_their_unit(tmp_path):
    (tmp_path / "a.csv").write_text("n,x,y,z\n0,0,0,0\n1,0,5,0")
    with pytest.raises(tj.InputError, match="--position-unit"):
        tj.io.read_positions(tmp_path / "a.csv")
    assert tj.io.read_positions(tmp_path / "a.csv", unit="mm")[1].tolist() == [0, 0.005, 0]
    (tmp_path / "a.csv").write_text("name,x_m,y_m,z_m\na,0,1,0\nb,0,5,0\nTotal,0,6,0")
    with pytest.raises(tj.InputError, match="Line 4 is a row of 'Total'"):
        tj.io.read_positions(tmp_path / "a.csv")


def test_joined_runs_of_nyusim_stay_apart(tmp_path):
    (tmp_path / "all.csv").write_text(
        "\n".join([(INPUTS / "nyusim_DirPDPInfo.txt").read_text()] * 2)
    )
    paths = tj.io.read_paths(tmp_path / "all.csv")
    assert degrees(paths) == [60, 40, 60, 40]
    assert paths.amplitude[0] == pytest.approx(1e-5)
    scipy.io.savemat(tmp_path / "omni.mat", {"OmniPDPInfo": np.ones((3, 6))})
    with pytest.raises(tj.InputError, match="has no angles"):
        tj.io.read_paths(tmp_path / "omni.mat")


def test_deepmimo_v3_in_several_files_stations_and_polarisations(tmp_path):
    paths = read("deepmimo_v3")
    assert (paths.carrier, paths.n_users_without_path) == (140e9, 1)
    np.testing.assert_allclose([paths.amplitude, paths.phase], [[1e-4] * 2, [np.pi / 6] * 2])

    def cell(*users):
        made = np.empty(len(users), object)
        made[:] = [{"p": np.array([[0, 1e-7, p, 0, 90, x, 90, 1, 0, 0]]).T} for p, x in users]
        return made

    scipy.io.savemat(tmp_path / "params.mat", {"carrier_freq": 28e9, "transmit_power": 20})
    for name, angles in {
        "BS1_UE_0-1": [5],
        "BS2_UE_0-2": [10, 20],
        "BS2_UE_2-10": [30] * 8,
        "BS2_UE_10-11": [40],
    }.items():
        both = {
            f"channels_{k}": cell(*((p, x + more) for x in angles))
            for k, p, more in (("VV", -60, 0), ("VH", -70, 1))
        }
        scipy.io.savemat(tmp_path / f"{name}.mat", both)
    paths = tj.io.read_paths(tmp_path, transmitter=2)
    assert degrees(paths) == [10, 20, *[30] * 8, 40] and paths.amplitude[0] == pytest.approx(1e-4)
    assert degrees(tj.io.read_paths(tmp_path, transmitter=1, ports=(0, 1))) == [6]
    (tmp_path / "BS2_UE_2-10.mat").unlink()
    with pytest.raises(tj.InputError, match="does not follow user 1"):
        tj.io.read_paths(tmp_path, transmitter=2)


def test_matlab_73_is_transposed_and_may_be_complex(tmp_path):
    with (
        np.load(INPUTS / "sionna_reference.npz") as saved,
        h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file,
    ):
        for name, values in saved.items():
            parts = [("real", float), ("imag", float)]
            file[name] = (values.view(parts) if name == "a" else np.atleast_2d(values)).T
    np.testing.assert_array_equal(
        tj.io.read_paths(tmp_path / "a.mat").phase, read("sionna_reference.npz").phase
    )
