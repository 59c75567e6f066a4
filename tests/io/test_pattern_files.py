"""Patterns in the layouts of solvers and test ranges, whose gains are known by construction."""

import json
import shutil
import warnings

import numpy as np
import pytest

import ttdjax as tj
from tests.cases import DATA
from tests.io.test_hardware_files import PHI, THETA, ffd, parts, patch, rows
from ttdjax.cli.app import main

INPUTS = DATA / "inputs"
ROW = INPUTS / "hfss_row_along_y"
ELEMENTS = [f"element_{n}.ffd" for n in (1, 2, 3, 4)]
SECTOR = {"columns": {"pan_rad": "azimuth_rad", "snr_mean": "gain_db"}}
NUMBERED = {"columns": {"1": "azimuth_deg", "2": "gain_db"}}
ONE_TONE = "--n-ttd 4 --carrier 10GHz --bandwidth 1GHz --n-subcarriers 1 --t-max 1ns"


def read(path, text=None, **options):
    """Return the pattern, and all that its warnings say."""
    if text is not None:
        path.write_text(text)
    with warnings.catch_warnings(record=True, action="always") as said:
        pattern = tj.io.read_pattern(path, **options)
    assert all(x.category is RuntimeWarning and "attern" in str(x.message) for x in said)
    return pattern, " ".join(str(x.message) for x in said)


def field(pattern, azimuth, zenith=90):
    band = 28e9 if pattern.frequencies is None else np.median(pattern.frequencies)
    return np.ravel(pattern(*np.deg2rad([azimuth, zenith]), band))[0]


def dbi(pattern, azimuth, zenith=90):
    return 20 * np.log10(abs(field(pattern, azimuth, zenith)))


@pytest.mark.parametrize(
    ("name", "options", "gains", "note"),
    [
        ("cut_magnitude_is_db.csv", {}, {(0, 90): -7}, "taken as gains in dBi"),
        ("cuts_miss_peak.msi", {}, {(0, 90): 5, (-20, 90): 6, (0, 100): 6}, "two cuts"),
        ("tilted.msi", {}, {(0, 96): 17, (0, 90): 12.68}, "two cuts"),
        ("monopole_over_ground.nout", {}, {(x, 90): 5.16 for x in (0, 95, -7)}, "no axis"),
        ("circular.ffd", {}, {(0, 90): 7}, "'rhcp' is taken, with 100.0%"),
        ("cst_ascii.txt", {}, {(0, 90): 6, (-30, 90): 3.796}, "not used: 'Ax.Ratio[dB]'"),
        ("cst_version_2_1.ffs", {}, {(0, 90): 10 * np.log10(49 / 60 / 0.5)}, "28 GHz"),
        ("feko.ffe", {}, {(0, 90): 6, (30, 90): 3.796}, "28 GHz"),
        ("hfss_cuts_across.csv", {}, {(0, 90): 7, (35, 90): 4, (0, 47.5): 4}, "28 GHz"),
        ("hfss_abs_gain.csv", {}, {(0, 90): 7}, "gain is taken for the realised gain"),
        ("two_polarisations.csv", {}, {(0, 0): 6, (70, 0.01): 6}, "looks upward"),
        ("two_polarisations.csv", {"boresight": "z"}, {(0, 90): 6}, "28 GHz"),
        ("cut_corner_cell.txt", {}, {(0, 90): -28, (-90, 90): -47.837}, "azimuth 90"),
        ("cut_amplitude_db.csv", {}, {(0, 90): -7}, "'Amplitude(dB)' is taken for"),
        ("sector_blank_ends.csv", SECTOR, {(30, 90): 27}, "left out: 2"),
        ("sector_with_hole.csv", {}, {(30, 90): 27, (-135, 105): 15}, "lacks 1 of its 105"),
        ("cut_no_header.txt", NUMBERED, {(-10, 90): -42}, "no phase"),
    ],
)
def test_a_file_gives_its_known_gains(name, options, gains, note):
    pattern, said = read(INPUTS / name, **options)
    np.testing.assert_allclose([dbi(pattern, *x) for x in gains], list(gains.values()), atol=0.025)
    assert note in said


def test_phases_and_frequencies_are_kept():
    pattern = read(INPUTS / "cst_ascii.txt")[0]
    phases = [np.angle(field(pattern, *x), deg=True) for x in ((0, 90), (-30, 90), (0, 120))]
    np.testing.assert_allclose(phases, 40, 1e-4)
    np.testing.assert_allclose(
        read(INPUTS / "cut_corner_cell.txt")[0].frequencies, [5e9, 5.1e9, 5.2e9]
    )


def in_db(values):
    return 20 * np.log10(np.maximum(abs(values), 1e-9))


def patch_as(layout):
    theta, phi = THETA[::2, None], PHI[::2]
    total, fields = patch(theta, phi)
    polar = lambda size: [y for x in fields for y in (size(x), np.angle(x, deg=True))]  # noqa: E731
    if layout in ("Gain", "Directivity"):
        names = [
            "Theta",
            "Phi",
            "Re(Etheta)",
            "Im(Etheta)",
            "Re(Ephi)",
            "Im(Ephi)",
            f"{layout}(Total)",
        ]
        block = "#No. of Theta Samples: 19\n#No. of Phi Samples: 37\n#  "
        block += " ".join(f'"{x}"' for x in names) + "\n"
        block += rows(theta, phi, *parts(fields, 0.3), in_db(total))
        return "##File Type: Far field\n** own\n" + "".join(
            f"\n#Frequency: {x:E}\n{block}" for x in (27e9, 29e9)
        )
    if layout == "volts":
        names = [f"{part}(rE{x}) [mV]" for x in ("Theta", "Phi") for part in ("re", "im")]
        return f"Theta [deg],Phi [deg],{','.join(names)}\n" + rows(
            theta, phi, *parts(fields, 7743.3), between=","
        )
    if layout == "polar volts":
        names = [f"mag(rE{x}) [V],ang_deg(rE{x}) [deg]" for x in ("Theta", "Phi")]
        return f"Theta [deg],Phi [deg],{','.join(names)}\n" + rows(
            theta, phi, *polar(lambda x: 7.7433 * abs(x)), between=","
        )
    unit, size = ("dBi   ", in_db) if "Dir" in layout else ("      ", lambda x: abs(x) ** 2)
    text = f"Theta [deg.]  Phi   [deg.]  Abs({layout})[{unit}]   Abs(Theta)[{unit}]  "
    text += f"Phase(Theta)[deg.]  Abs(Phi  )[{unit}]  Phase(Phi  )[deg.]\n{'-' * 99}\n"
    return text + rows(theta, phi, size(total), *polar(size))


@pytest.mark.parametrize(
    ("layout", "taken"),
    [
        ("Gain", "gain"),
        ("Directivity", "directivity"),
        ("volts", None),
        ("polar volts", None),
        ("Dir.", "directivity"),
        ("Grlz", None),
        ("Realized Gain", None),
    ],
)
def test_more_layouts_give_the_same_patch(layout, taken, tmp_path):
    pattern, said = read(tmp_path / "a.txt", patch_as(layout))
    for place, own in (((30, 90), (30, 0)), ((-30, 90), (30, 180)), ((0, 50), (40, 90))):
        np.testing.assert_allclose(field(pattern, *place), patch(*own)[0], 1e-3)
    assert f"{taken} is taken for the realised" in said if taken else "realised" not in said


def test_a_family_of_curves_may_sweep_frequencies_and_hold_two_quantities(tmp_path):
    curves = [(x, f) for x in ("Gain", "RealizedGain") for f in (27, 29)]
    names = [f"\"dB({x}Total) [] - Freq='{f}GHz' Theta='90deg' w='2mm'\"" for x, f in curves]
    text = f'"Phi [deg]",{",".join(names)}\n-10,9,9,1,2\n0,9,9,3,4\n10,9,9,5,6\n'
    pattern, said = read(tmp_path / "a.csv", text)
    np.testing.assert_allclose(in_db(pattern.field), [[1, 2], [3, 4], [5, 6]])
    assert pattern.frequencies.tolist() == [27e9, 29e9] and "mismatch" not in said


def test_a_named_column_replaces_a_known_one(tmp_path):
    text = "Theta [deg],dB(GainTotal) [] - Phi='0deg'\n-10,1\n0,2\n10,3\n"
    pattern = read(tmp_path / "a.csv", text, columns={"Theta [deg]": "azimuth_deg"})[0]
    assert dbi(pattern, 10) == pytest.approx(3, 1e-4)


def test_numbered_columns_may_have_decimal_commas(tmp_path):
    pattern = read(tmp_path / "a.txt", "-7,5\t-3,25\n7,5\t1,5\n", **NUMBERED)[0]
    assert dbi(pattern, 7.5) == pytest.approx(1.5, 1e-4)


def test_a_known_word_above_a_matrix_is_no_header(tmp_path):
    text = "Power\t10\nUnit\tMHz\n0\t900\t950\n-10\t1\t2\n10\t3\t4\n30\t5\t6\n"
    pattern = read(tmp_path / "a.txt", text)[0]
    np.testing.assert_allclose(in_db(pattern.field), [[1, 2], [3, 4], [5, 6]])
    assert pattern.frequencies.tolist() == [9e8, 9.5e8]


def test_two_polarizations_without_phases_add_their_powers(tmp_path):
    text = "Phi [deg],GainTheta [],GainPhi []\n0,1,3\n10,1,3\n"
    pattern, said = read(tmp_path / "a.csv", text)
    assert field(pattern, 0) == pytest.approx(2) and "no total gain" in said


@pytest.mark.parametrize(
    ("name", "values", "wanted", "note"),
    [
        ("Amplitude", (-20, 12), (0.1, 10**0.6), "gains in dBi"),
        ("Magnitude", (-1, 2), (10**-0.05, 10**0.1), "gains in dBi"),
        ("Amplitude", (-0.2, 1), (-0.2, 1), "a linear field"),
        ("field", (-4, 20), (-4, 20), "no phase"),
    ],
)
def test_negative_values_without_a_unit(name, values, wanted, note, tmp_path):
    pattern, said = read(tmp_path / "a.csv", f"angle_deg {name}\n" + rows([-10, 0], values))
    np.testing.assert_allclose(pattern.field, wanted)
    assert note in said


def test_the_hands_of_a_circular_polarization():
    right = read(INPUTS / "circular.ffd", polarization="rhcp")[0]
    # Its field is x - jy, so that its phase is the same on every side of the boresight.
    around = [field(right, *x) for x in ((30, 90), (-30, 90), (0, 60), (0, 120))]
    np.testing.assert_allclose(around, abs(around[0]), 1e-4)
    assert abs(read(INPUTS / "circular.ffd", polarization="lhcp")[0].field).max() < 1e-4


def test_a_terminal_design_needs_its_power(tmp_path):
    path = tmp_path / "a.ffd"
    text = "0 180 37\n0 360 73\n" + rows(*parts(patch(THETA[:, None], PHI)[1], 0.77433))
    # The patch's efficiency is (1 + 0.2**2 / 5) * 4 / 6.
    assert "radiates 0.0067" in read(path, text)[1]
    pattern, said = read(path, power=0.01)
    assert abs(field(pattern, 0)) == pytest.approx(2, 1e-4) and "radiates" not in said
    assert "radiates 67." in read(path, ffd(), power=0.01)[1]
    assert "for 1 W" in read(path, "90 90 1\n0 10 2\n1 0 0 0\n1 0 0 0\n")[1]


def test_an_ffs_without_a_stimulated_power_gives_a_gain(tmp_path):
    text = (INPUTS / "cst_version_2_1.ffs").read_text().replace("\n0.5\n", "\n-1\n")
    pattern, said = read(tmp_path / "a.ffs", text)
    assert abs(field(pattern, 0)) ** 2 == pytest.approx(49 / 60 / 0.45, 1e-3)
    assert "leaves out the mismatch" in said


def test_a_horizontal_cut_through_the_tilted_peak_shares_no_loss(tmp_path):
    angles = np.arange(360)
    across, down = (rows(angles, abs((angles - x + 180) % 360 - 180) / 6) for x in (0, 6))
    text = f"FREQUENCY 1,7-2,2 GHz\nGAIN 17 dBi\nHORIZONTAL 360\n{across}VERTICAL 360\n{down}"
    pattern = read(tmp_path / "a.msi", text)[0]
    np.testing.assert_allclose([dbi(pattern, 0, 96), dbi(pattern, 12, 90)], [17, 14], 1e-4)
    tj.System(carrier=2.4e9, bandwidth=1e8, pattern=pattern)
    with pytest.warns(RuntimeWarning, match="for 1.7 GHz to 2.2 GHz, but the carrier is 28 GHz"):
        tj.System(carrier=28e9, bandwidth=1e8, pattern=pattern)


def test_a_beam_over_ground_looks_along_the_horizon(tmp_path):
    theta, phi = np.deg2rad(THETA[:19, None]), np.deg2rad(PHI)
    gain = np.sin(theta) ** 4 * (1 + np.sin(phi)) ** 2
    pattern = read(tmp_path / "a.txt", "theta_rad phi_rad gain_lin\n" + rows(theta, phi, gain))[0]
    assert field(pattern, 0) == pytest.approx(2, 1e-4)


def along_the_row(pattern, positions):
    band = {"carrier": 10e9, "bandwidth": 1e9, "n_subcarriers": 1, "t_max": 1e-9}
    system = tj.System(4, 4, **band, pattern=pattern, array=tj.CustomArray(positions))
    target = tj.Direction(np.pi / 3)
    return in_db(tj.array_gain(system, tj.design(system, target), target)).item()


def test_the_patterns_and_the_positions_of_one_export_share_a_frame():
    pattern = read([ROW / x for x in ELEMENTS], origin="element")[0]
    positions = tj.io.read_positions(ROW / "elements.txt")
    assert along_the_row(pattern, positions) == pytest.approx(3, abs=1e-3)
    turned = tj.io.read_positions(ROW / "elements.txt", boresight=pattern.boresight)
    np.testing.assert_array_equal(turned, positions)
    assert "same boresight" in read(ROW / ELEMENTS[0], boresight="z")[1]


@pytest.fixture
def row_along_x(tmp_path):
    for name in ELEMENTS:
        shutil.copy(ROW / name, tmp_path)
    lines = "".join(f"A[{n},1] element_{n + 1} {0.015 * n} 0 0\n" for n in range(4))
    (tmp_path / "elements.txt").write_text(f"Source Name   File Name   X   Y   Z\n{lines}")
    return tmp_path


def test_positions_that_must_turn_say_so(row_along_x):
    pattern = read([row_along_x / x for x in ELEMENTS], origin="element")[0]
    with pytest.warns(RuntimeWarning, match="boresight=pattern.boresight"):
        tj.io.read_positions(row_along_x / "elements.txt")
    positions = tj.io.read_positions(row_along_x / "elements.txt", boresight=pattern.boresight)
    np.testing.assert_allclose(positions, np.outer(range(4), [0, 0.015, 0]))
    assert along_the_row(pattern, positions) == pytest.approx(-6, abs=1e-3)


@pytest.mark.filterwarnings("always::RuntimeWarning")
def test_flags_and_study_keys(row_along_x, monkeypatch, capsys):
    monkeypatch.chdir(row_along_x)

    def run(*words):
        assert main([*" ".join(words[:-1]).split(), str(words[-1]), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    flags = f"--pattern {','.join(ELEMENTS)} --origin element --pattern-power 100mW"
    found = run("design --aod 60deg", ONE_TONE, flags, "--positions", "elements.txt")
    assert in_db(found["mean_gain"]) == pytest.approx(-6 + 10, abs=1e-3)
    assert np.diff(found["delays"]) == pytest.approx(np.full(3, 0.015 * 0.75**0.5 / 299792458))
    swept = run("sweep", DATA / "formats" / "study_v4.toml")["methods"]["closed_form"]
    assert in_db(swept["mean_gain"][0]) == pytest.approx(27, abs=1e-3)

    command = ["design", "--psi", "0", "--pattern", str(INPUTS / "cut_no_header.txt")]
    assert main(command) == 2 and '--pattern-columns "1=azimuth_deg,2=' in capsys.readouterr().err
    assert main([*command, "--pattern-columns", "1"]) == 2
    assert "must be like" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("sector_blank_ends.csv", {}, "name its columns.*columns= in Python"),
        ("sector_blank_ends.csv", {"columns": {"pan_rad": "azimuth_rad"}}, "Unknown are: 'snr_m"),
        ("sector_blank_ends.csv", {"columns": SECTOR["columns"] | {"x": "f"}}, "column 'x'"),
        ("sector_blank_ends.csv", {"columns": {"pan_rad": "azimut"}}, "Did you mean 'azimuth'"),
        ("sector_blank_ends.csv", {"columns": ["pan"]}, "must be like"),
        ("circular.ffd", NUMBERED, "Leave out columns"),
        ("circular.ffd", {"power": 0}, "above 0 W"),
        ("feko.ffe", {"power": 0.01}, "Leave out power"),
        ("azimuth,gain_dbi\n0,1\n1.5,2\n", {}, "'azimuth' has no known unit"),
        ("azimuth_deg,f,gain_dbi\n0,28,1\n9,28,2\n", {}, "'f' has no known unit"),
        ("phi_deg,theta_deg,gain_dbi\n0,80,1\n9,90,2\n", {}, "no value at phi 0, theta 90"),
        ("phi_deg,gain_dbi,phase_deg\n0,,\n5,,1\n9,1,1\n", {}, "Line 3, column 2.*blank"),
        ("angle_deg,Gain H (dBi),Gain V (dBi)\n0,1,1\n9,2,2\n", {}, "'Gain H .dBi.' is unknown"),
        ('##File Type: Far field\n# "U" "V"\n0 0\n', {}, "spherical coordinates"),
    ],
)
def test_a_doubtful_pattern_is_refused_with_its_cause(source, options, message, tmp_path):
    given = (tmp_path / "a.csv", source) if "\n" in source else (INPUTS / source,)
    with pytest.raises(tj.InputError, match=message):
        read(*given, **options)
