import re

import numpy as np
import openpyxl
import pytest
import scipy.io

import ttdjax as tj

CLEAN = tj.io.EXAMPLE_PATHS.read_text()
HEADER, *ROWS = CLEAN.splitlines()
COLUMNS = np.genfromtxt(tj.io.EXAMPLE_PATHS, delimiter=",", names=True)


def read(tmp_path, content, **options):
    path = tmp_path / "paths.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return tj.io.read_paths(path, **options)


def numbers(paths):
    ends = (paths.departure, paths.arrival)
    angles = [angle for end in ends for angle in (end.azimuth, end.zenith)]
    return np.array(
        [paths.users[paths.user], paths.delay, paths.amplitude, paths.phase, *angles], float
    )


EXPECTED = numbers(tj.io.read_paths(tj.io.EXAMPLE_PATHS))


def test_values_are_in_si_and_strongest_first():
    assert EXPECTED.shape == (8, 75)
    first = [
        0,
        45.373355e-9,
        10 ** (-98.0428 / 20),
        *np.deg2rad([-97.084, 53.03001, 96.33106, -126.96999, 83.66894]),
    ]
    np.testing.assert_allclose(EXPECTED[:, 0], first)
    np.testing.assert_allclose(
        20 * np.log10(EXPECTED[2, EXPECTED[0] == 1]), [-97.3819, -108.2702, -120.2368, -121.7499]
    )


SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16_without_mark": CLEAN.encode("utf-16-be"),
    "code_page": CLEAN.replace("_deg", " (°)").encode("cp1252"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted_decimal_commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "upper_case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " ,  "),
    "aligned": CLEAN.replace(",", "   "),
    "blank_rows": CLEAN.replace("\n", "\n\n,,,,,,,\n"),
    "title": "Paths, by user, 2026\nAzimuth\n\n" + CLEAN,
    "numpy_header": "# " + CLEAN,
    "extra_columns": "\n".join([f"id,{HEADER},note", *(f'7,{row},"a, b"' for row in ROWS)]),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "exponents": CLEAN.replace("45.373355", "4.5373355E+01").replace("47.594412", "4.7594412D+001"),
    "unicode_minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "shuffled": "\n".join([HEADER, *ROWS[::-1]]),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_a_table_as_people_save_it_gives_the_clean_result(name, tmp_path):
    np.testing.assert_array_equal(numbers(read(tmp_path, SAVED_AS[name])), EXPECTED)


def test_other_units_and_conventions(tmp_path):
    c = COLUMNS
    angles = [
        c["phase_deg"],
        c["aod_azimuth_deg"],
        90 - c["aod_zenith_deg"],
        c["aoa_azimuth_deg"],
        90 - c["aoa_zenith_deg"],
    ]
    table = np.transpose([c["user"], c["delay_ns"] * 1e-9, c["power_db"] + 30, *np.deg2rad(angles)])
    body = "\n".join(",".join(map(repr, row)) for row in table.tolist())
    named = (
        "UE,Delay [s],Power (dBm),phase_rad,AoD az (rad),elevation_rad,aoaRad,aoa_elevation_rad\n"
    )
    np.testing.assert_allclose(numbers(read(tmp_path, named + body)), EXPECTED)
    bare = "user,delays,power,phase,aod_az,aod_el,aoa_az,aoa_el\n" + body
    options = {"angle_unit": "rad", "delay_unit": "s", "power_unit": "dBm", "vertical": "elevation"}
    np.testing.assert_allclose(numbers(read(tmp_path, bare, **options)), EXPECTED)
    for option in options:
        with pytest.raises(tj.InputError, match="--" + option.replace("_", "-")):
            read(tmp_path, bare, **options | {option: None})


@pytest.mark.parametrize("layout", ["vectors", "struct", "struct_array"])
def test_matlab_table(layout, tmp_path):
    vectors = {name: COLUMNS[name] for name in COLUMNS.dtype.names}
    variables = {
        "vectors": vectors,
        "struct": {"paths": vectors},
        "struct_array": {"paths": COLUMNS},
    }[layout]
    scipy.io.savemat(tmp_path / "paths.mat", variables | {"carrier_GHz": 140})
    paths = tj.io.read_paths(tmp_path / "paths.mat")
    np.testing.assert_array_equal(numbers(paths), EXPECTED)
    assert paths.carrier == 140e9


@pytest.mark.parametrize(
    "text", ["aod_deg\n30\n-12.5\n", "AoD (deg)\n30\n-12,5\n", "Angles\nangle deg\n30\n-12.5"]
)
def test_a_column_of_angles_is_enough(text, tmp_path):
    paths = read(tmp_path, text)
    np.testing.assert_allclose(np.rad2deg(paths.strongest().azimuth), [30, -12.5])
    with pytest.raises(tj.InputError, match="needs each path's power, phase, delay"):
        paths.channel(tj.System())


def test_whatever_is_passed_over_is_counted(tmp_path):
    text = "user,psi,power_db,remark\na,0.5,-90,\na,NaN,NaN,\n# lost\nb,,,\nc,0.1,-Inf,\n"
    paths = read(tmp_path, text)
    assert (paths.users.tolist(), paths.n_users_without_path) == (["a"], 2)
    assert paths.notes == (
        "Comment lines skipped: 1, from line 4.",
        "Columns not used: 'remark'.",
        "Rows without a path: 3.",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "No header"),
        ("30\n40\n", "No header"),
        (HEADER, "no rows"),
        ("30\naod_deg\n40\n", "Line 1 holds numbers"),
        (
            CLEAN.replace("47.594412", "47.59x"),
            r"Line 3, column 2 \(delay_ns\): '47.59x' is not a number",
        ),
        (CLEAN.replace("47.594412", "NaN"), r"Line 3, column 2 .*blank or NaN"),
        (CLEAN.replace("47.594412", "-1"), r"Line 3, column 2 .*negative"),
        (CLEAN.replace("47.594412", "47,594412"), "Line 3, column 9: the row has 9 cells"),
        (CLEAN.replace("47.594412", '"47,594"'), "Line 3, column 2 .* has a comma"),
        (CLEAN.replace("47.594412", '"47.594412'), "Line 3 opens a quote"),
        (CLEAN.replace("\n0,47", "\n,47"), "Line 3, column 1 .*names no user"),
        (CLEAN[:-30], "Line 76, column 6"),
        (
            CLEAN.replace("aod_azimuth_deg", "aod_azimuth_rad"),
            "Line 2, column 5 .*more than a turn",
        ),
        (CLEAN.replace("aod_zenith", "aod_elevation"), "Line 2, column 6 .*no elevation"),
        (CLEAN.replace("aod_zenith", "aod_zenit"), "If it means aod_zenith_deg"),
        (CLEAN.replace("phase_deg", "delay_s"), "both give delay"),
        ("aod_deg;delay_ps\n30;45,373\n", "Line 2, column 2 .*ambiguous"),
        ("user,aod_deg\n1,30\n1,40\n", "no power tells the strongest"),
        ("psi\n0.5\n30\n", r"Line 3, column 1 \(psi\): 30 is outside"),
        ("aod_deg\n30\n4\x000\n", "Line 3 holds a zero byte"),
        ("PK\x03\x04", "workbook"),
        ("ue_tag,power_db,aod_deg\n1,-9,30\n1,-8,40\n", "'ue_tag' may give the user"),
        ("rx_x,rx_y,power_db,aod_deg\n1,2,-9,30\n1,2,-8,40\n", "'rx_x' may give the user"),
        ("link,power_db,aod_deg\n1,-9,30\n1,-8,40\n", "'link' may give the user"),
        ("user,rx_set,power_db,aod_deg\n1,1,-9,30\n1,2,-8,40\n", "'rx_set' may give the user"),
        ("site,aod_deg\na,30\nb,40\n", "'site' may give the transmitter"),
        ("user,time_s,power_db,aod_deg\n1,0,-9,30\n1,1,-8,40\n", "'time_s' may give the time"),
        ("aod_deg,tilt (deg)\n30,5\n", "may give the angle.*--column"),
        ("aod_deg,RSRP\n30,5\n", "may give the power"),
        ("aod_deg,path loss\n30,-80\n", "is negative.*power_db"),
        ("tx,aod_deg\n1,30\n5,40\n", r"2 transmitter.*\(1, 5\)"),
        ("name,mean angle error\na,30\n", "known kind"),
    ],
    ids=lambda value: value[-24:].encode("unicode_escape").decode(),
)
def test_a_damaged_or_ambiguous_table_says_where_and_why(text, message, tmp_path):
    with pytest.raises(tj.InputError, match=f"paths.csv: .*{message}"):
        read(tmp_path, text)


def test_a_flag_may_not_contradict_the_header(tmp_path):
    with pytest.raises(tj.InputError, match="conflicts with --angle-unit rad"):
        read(tmp_path, CLEAN, angle_unit="rad")


def test_small_tables(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("Frequency (THz);Attenuation (dB/km)\n0,4;20\n0,2;10\n")
    assert tj.io.read_absorption(path)(300e9) == pytest.approx(15)
    path.write_text("x_mm,y_mm,z_m\n1,2,3\n")
    np.testing.assert_allclose(tj.io.read_positions(path), [[0.001, 0.002, 3]])
    path.write_text("x,y,z\n1,2,3\n")
    with pytest.raises(tj.InputError, match="no column x with a unit"):
        tj.io.read_positions(path)


@pytest.mark.parametrize(
    "header",
    [
        "RX Index;Received Power (dBm);Azimuth AoD (degree);Elevation AoD (degree)",
        "user no.;Power in [dBm];AOD in [°];Elevation of departure [deg]",
        "ueId;rxPowerDbm;Angle of Departure (degrees);departure_elevation_angle_deg",
        "receiver;POWERS_DBM;az_aod_deg;elev_deg",
    ],
)
def test_words_come_in_any_order(header, tmp_path):
    paths = read(tmp_path, f"{header}\n7;-60;10;-30\n7;-50;20;30")
    assert (paths.users.tolist(), paths.amplitude[0]) == ([7], pytest.approx(1e-4))
    np.testing.assert_allclose(
        np.rad2deg([paths.departure.azimuth, paths.departure.zenith]), [[20, 10], [60, 120]]
    )


@pytest.mark.parametrize(
    ("columns", "values", "options"),
    [
        ("path_loss_db", "80", {}),
        ("power_mw", "1e-5", {}),
        ("amplitude", "1e-4", {}),
        ("gain_real,gain_imag", "6e-5,-8e-5", {}),
        ("power_dbm,tx_power_dbm", "-60,20", {}),
        ("power_dbm", "-80", {"transmit_power": 1e-3}),
        ("level", "-80", {"columns": {"level": "power_db"}}),
    ],
)
def test_every_form_of_a_power(columns, values, options, tmp_path):
    paths = read(tmp_path, f"psi,{columns}\n0.5,{values}", **options)
    assert paths.amplitude == pytest.approx([1e-4])


def test_harmless_columns_pass_and_any_other_can_be_mapped(tmp_path):
    text = (
        "user,rx_x,tx_x,path_id,rms delay spread,power_db,aod_deg\n1,5,0,0,3,-9,10\n1,5,0,1,4,-8,20"
    )
    assert len(read(tmp_path, text).users) == 1
    text = "x,y,Winkel (°),tilt angle,Pegel\n1,1,10,3,-9\n1,1,20,3,-8\n1,2,30,3,-8"
    ours = {
        "x": "user",
        "y": "user",
        "Winkel (°)": "aod_deg",
        "tilt angle": "ignore",
        "5": "power_db",
    }
    np.testing.assert_allclose(
        np.rad2deg(read(tmp_path, text, columns=ours).strongest().azimuth), [20, 30]
    )
    bare = read(tmp_path, "1 10\n2 20\n", columns={2: "aod_deg"})
    np.testing.assert_allclose(np.rad2deg(bare.strongest().azimuth), [10, 20])
    for wrong, message in (({"Pegl": "psi"}, "mean 'Pegel'"), ({"Pegel": "powr_db"}, "'power_db'")):
        with pytest.raises(tj.InputError, match=message):
            read(tmp_path, text, columns=ours | wrong)


def test_transmitters_go_by_their_numbers_and_time_by_its_first_step(tmp_path):
    text = "bs,snapshot,psi\n1,0,0.1\n2,0,0.2\n2,1,0.3"
    first = read(tmp_path, text, transmitter=2)
    assert first.strongest() == pytest.approx([0.2]) and "--time-step" in first.notes[0]
    assert read(tmp_path, text, transmitter=2, time_step=1).strongest() == pytest.approx([0.3])
    assert read(tmp_path, "bs,psi\nb,0.1\na,0.2", transmitter=1).strongest() == pytest.approx([0.1])


@pytest.mark.parametrize("layout", ["zeros", "cells", "structs"])
def test_a_list_of_paths_for_each_user(layout, tmp_path):
    angles, powers = [[10.0, 80], [], [20.0]], [[-90.0, -80], [], [-85.0]]
    cells = np.empty((2, 3), object)
    for index in range(3):
        cells[:, index] = 0
        cells[0, index], cells[1, index] = np.array(angles[index]), np.array(powers[index])
    structs = np.array(list(map(tuple, cells.T)), [("aod_deg", object), ("power_db", object)])
    variables = {
        "zeros": {
            "aod_deg": [[10, 80], [0, 0], [20, 0]],
            "power_db": [[-90, -80], [0, 0], [-85, 0]],
        },
        "cells": {"aod_deg": cells[0], "power_db": cells[1], "user": [4, 5, 6]},
        "structs": {"users": structs},
    }[layout]
    scipy.io.savemat(tmp_path / "paths.mat", variables)
    paths = tj.io.read_paths(tmp_path / "paths.mat")
    np.testing.assert_allclose(np.rad2deg(paths.strongest().azimuth), [80, 20])
    assert (len(paths.user), paths.n_users_without_path) == (3, 1)


def test_a_workbook_as_people_keep_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the azimuth"])
    sheet = book.create_sheet("Paths")
    for row in (["Street canyon"], [], [None, *HEADER.split(","), "remark"]):
        sheet.append(row)
    for row in COLUMNS.tolist():
        sheet.append([None, *row])
    book.save(tmp_path / "paths.xlsx")
    np.testing.assert_array_equal(numbers(tj.io.read_paths(tmp_path / "paths.xlsx")), EXPECTED)
    sheet["C5"] = "soon"
    book.save(tmp_path / "paths.xlsx")
    with pytest.raises(tj.InputError, match="Line 5, column 3 .*'soon'"):
        tj.io.read_paths(tmp_path / "paths.xlsx")
