"""Tables of devices, with the headers and signs that labs and solvers give them."""

import numpy as np
import pytest

import ttdjax as tj
from tests.cases import DATA

INPUTS = DATA / "inputs"


@pytest.fixture
def read(tmp_path):
    def written_and_read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return tj.io.read_device(tmp_path / "a.csv", **options).response[:, 0]

    return written_and_read


def test_insertion_loss_in_a_workbook():
    response = tj.io.read_device(INPUTS / "shifter_il.xlsx").response[:3, 0]
    np.testing.assert_allclose(response, 0.501187 * np.exp(1j * np.deg2rad([0, 22.5, 45])), 1e-5)


@pytest.mark.parametrize(
    ("level", "value", "phase"),
    [
        ("IL (dB)", 20, "Insertion Phase (deg)"),
        ("atten_db", 20, "phase_meas_deg"),
        ("Ins. Loss [dB]", 20, "Unwrapped phase (°)"),
        ("Measured loss (dB)", 20, "MeasuredPhaseDeg"),
        ("S21 Log Mag (dB)", -20, "S21 Phase (deg)"),
        ("S21(DB)", -20, "S21(DEG)"),
        ("dB(S(2,1)) []", -20, "ang_deg(S(2,1)) [deg]"),
        ("dB(St(Port2,Port1)) []", -20, "cang_deg(S(2,1)) []"),
        ("mag(S(2,1)) []", 0.1, "ang_rad(S(2,1)) [deg]"),
    ],
)
def test_names_of_the_level_and_the_phase(level, value, phase, read):
    response = read(f'State,"{level}","{phase}"\n0,{value},0\n1,{value},90\n')
    np.testing.assert_allclose(response, [0.1, 0.1j], atol=1e-9)


def test_the_parts_of_a_solvers_s21(read):
    response = read('code,"re(S(2,1)) []","im(S(2,1)) []"\n0,0.5,0\n1,0,0.5\n')
    np.testing.assert_allclose(response, [0.5, 0.5j])


@pytest.mark.parametrize(
    ("columns", "unused", "degrees"),
    [(None, "'Phase", 20), ({"Phase (deg)": "phase_deg"}, "'Measured phase", 22.5)],
)
def test_a_measured_column_is_preferred_unless_the_user_chooses(columns, unused, degrees):
    with pytest.warns(RuntimeWarning, match=f"not used: {unused}"):
        device = tj.io.read_device(INPUTS / "shifter_measured.xlsx", columns=columns)
    assert np.angle(device.response[1, 0], deg=True) == pytest.approx(degrees)


@pytest.mark.parametrize("other", ["Verlust (dB)", "dB(S(1,1)) []", "Phase error (deg)", "loss_db"])
def test_an_unused_column_is_reported_until_it_is_ignored(other, read):
    text = f'code,phase_deg,gain_db,"{other}"\n0,0,-20,3\n1,90,-20,3\n'
    with pytest.warns(RuntimeWarning, match="Columns not used") as said:
        response = read(text)
    assert repr(other) in str(said[0].message)
    np.testing.assert_allclose(response, [0.1, 0.1j], atol=1e-9)
    np.testing.assert_array_equal(read(text, columns={other: "ignore"}), response)


@pytest.mark.parametrize(
    ("header", "names"), [("Wort;Winkel;Verlust\n", ("Wort", "Winkel", "Verlust")), ("", (1, 2, 3))]
)
def test_columns_are_named_by_header_or_by_number(header, names, read):
    columns = dict(zip(names, ("code", "phase_deg", "loss_db"), strict=True))
    response = read(f"{header}0;0;20\n1;90;40\n", columns=columns)
    np.testing.assert_allclose(response, [0.1, 0.01j], atol=1e-9)


@pytest.mark.parametrize(
    ("second", "note", "sizes"), [(20, "both signs", [10, 0.1]), (0, "never positive", [0.1, 1])]
)
def test_a_negative_loss(second, note, sizes, read):
    with pytest.warns(RuntimeWarning, match=note):
        response = read(f"code,phase_deg,loss_db\n0,0,-20\n1,90,{second}\n")
    np.testing.assert_allclose(abs(response), sizes)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ((INPUTS / "shifter_all_zero.csv").read_text(), None, "0 for every code"),
        ("code,phase_deg,gain_lin\n0,0,-3\n1,90,-3\n", None, "Line 2.* -3 is no magnitude"),
        ("code,phase_deg,IL\n0,0,3\n1,90,3\n", None, "'IL' has no known unit"),
        ("code,phase_deg\n0,0\n", {"angle": "phase_deg"}, "Unknown column 'angle'"),
        ("code,phi\n0,0\n", {"phi": "fase_deg"}, "Did you mean 'phase_deg'"),
        ("code,phi\n0,0\n", ["code"], "must be a dict"),
        ("a,b\n0,0\n", None, "columns="),
    ],
)
def test_a_doubtful_table_is_refused(text, columns, message, read):
    with pytest.raises(tj.InputError, match=message):
        read(text, columns=columns)


def test_touchstone_files_have_no_columns():
    with pytest.raises(tj.InputError, match="only to a single table"):
        tj.io.read_device(INPUTS / "pair_50.s2p", columns={1: "code"})


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ([0, 90, 180, 270], "like phases"),
        ([-90, 90], "like phases"),
        ([0, np.pi], "like phases"),
        (np.pi * np.array([-0.75, -0.25, 0.25, 0.75]), "like phases"),
        ([0, 0.25, 0.5, 0.75], "like phases"),
        ([0, 3e-12, 7e-12], r"like delays.*Device\.lines"),
        ([0.0], r"0 for every code.*Device\.lines"),
    ],
)
def test_phases_and_delays_are_no_response(response, message):
    with pytest.raises(tj.InputError, match=message):
        tj.Device(response)


@pytest.mark.parametrize("response", [[1, -1], [0, 1], [2.0, -1.8], [1, 0.5, 0.2], [0j, 1, 30]])
def test_a_switch_an_attenuator_and_an_amplifier_are_responses(response):
    np.testing.assert_array_equal(tj.Device(response).response[:, 0], response)
