"""Files of antennas and devices, written here in each tool's layout from known formulas."""

import json
import warnings

import numpy as np
import pytest
import scipy.io

import ttdjax as tj
from ttdjax.cli.app import main

THETA, PHI = np.arange(0, 181, 5.0), np.arange(0, 361, 5.0)
BAND = np.array([27e9, 28e9, 29e9])


def rows(*columns, between=" "):
    flat = np.broadcast_arrays(*columns)
    return "".join(
        between.join(f"{x:.7g}" for x in row) + "\n"
        for row in zip(*map(np.ravel, flat), strict=True)
    )


def patch(theta, phi):
    """It looks along +z with a gain of 4, leans toward +x, and is polarised along x."""
    theta, phi = np.deg2rad(theta), np.deg2rad(phi)
    field = (
        2 * np.maximum(np.cos(theta), 0) * (1 + 0.2 * np.sin(theta) * np.cos(phi)) * np.exp(0.5j)
    )
    return field, (field * np.cos(phi), -field * np.sin(phi))


def parts(fields, scale):
    return [scale * part(x) for x in fields for part in (np.real, np.imag)]


def ffd():
    block = rows(*parts(patch(THETA[:, None], PHI)[1], 7.7433))
    return "0 180 37\n0 360 73\nFrequencies 3\n" + "".join(
        f"Frequency {f:e}\n{block}" for f in BAND
    )


def ffs():
    text = "// CST Farfield Source File\n\n// Version:\n3.0\n\n"
    text += "// Data Type\nFarfield\n\n// #Frequencies\n3\n\n"
    text += "// Position\n0 0 0\n\n// zAxis\n0 0 1\n\n// xAxis\n1 0 0\n\n"
    text += "// Radiated/Accepted/Stimulated Power , Frequency\n" + "".join(
        f"0.4\n0.45\n0.5\n{f:e}\n\n" for f in BAND
    )
    block = "// >> Total #phi samples, total #theta samples\n73 37\n\n"
    block += "// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi):\n"
    return text + 3 * (
        block + rows(PHI[:, None], THETA, *parts(patch(THETA, PHI[:, None])[1], 7.7433 * 0.5**0.5))
    )


def nec():
    text = ""
    for frequency in BAND:
        text += f"  --------- FREQUENCY --------\n  FREQUENCY : {frequency / 1e6:.4E} MHz\n"
        text += "  ---------- RADIATION PATTERNS -----------\n\n"
        text += " ---- ANGLES -----   ----- POWER GAINS -----\n"
        text += " THETA PHI VERTC HORIZ TOTAL AXIAL TILT SENSE MAGNITUDE PHASE MAGNITUDE PHASE\n"
        for phi, theta in ((a, b) for a in PHI for b in THETA):
            total, fields = patch(theta, phi)
            gain, sense = (
                (20 * np.log10(abs(total)), "LINEAR") if abs(total) > 1e-6 else (-999.99, "")
            )
            polar = " ".join(f"{abs(x):.4E} {np.angle(x, deg=True):.2f}" for x in fields)
            text += f" {theta:.2f} {phi:.2f} 0.00 0.00 {gain:.3f} 0.0000 0.00 {sense} {polar}\n"
    return text


def table():
    field = patch(THETA[:, None, None], PHI[:, None])[0]
    columns = THETA[:, None, None], PHI[:, None], BAND / 1e6, abs(field) ** 2, 0.5
    return "Theta (deg);Phi (deg);Frequency (MHz);Gain (linear);Phase (rad)\n" + rows(
        *columns, between=";"
    ).replace(".", ",")


def read(function, path, text, *notes, **options):
    """Read it, and require exactly these notes."""
    if text is not None:
        path.write_text(text)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = function(path, **options)
    assert len(said) == len(notes) and all(
        x in str(y.message) for x, y in zip(notes, said, strict=True)
    )
    return found


@pytest.mark.parametrize(
    ("name", "text"), [("a.ffd", ffd), ("a.ffs", ffs), ("a.out", nec), ("a.csv", table)]
)
def test_every_format_gives_the_same_patch(name, text, tmp_path):
    notes = ["leaves out the mismatch"] * (text is nec)
    pattern = read(tj.io.read_pattern, tmp_path / name, text(), *notes, "looks along +z")
    for azimuth, theta, phi in ((0.0, 0, 0), (np.pi / 6, 30, 0), (-np.pi / 6, 30, 180)):
        np.testing.assert_allclose(pattern(azimuth, np.pi / 2, 28.5e9), patch(theta, phi)[0], 1e-3)


def test_a_polarization_and_embedded_patterns_can_be_chosen(tmp_path):
    path = tmp_path / "a.ffd"
    chosen = read(tj.io.read_pattern, path, ffd(), polarization="phi", boresight="z")
    np.testing.assert_allclose(chosen(0.0, np.pi / 3, 28e9), patch(30, 90)[1][1], 1e-4)
    assert tj.io.read_pattern([path, path], boresight="z", origin="element").n_antennas == 2
    with pytest.raises(tj.InputError, match="origin"):
        tj.io.read_pattern([path, path])
    with pytest.raises(
        tj.InputError, match=r"a.ffd: It has 8,102 rows, and its header promises 8,103"
    ):
        read(tj.io.read_pattern, path, ffd().rsplit("\n", 2)[0])


def test_an_hfss_report_of_two_cuts(tmp_path):
    theta, phi = np.arange(-180, 181, 5.0), np.array([[0], [90]])
    gain = abs(patch(theta, phi)[0]) ** 2
    text = '"Freq [GHz]","Phi [deg]","Theta [deg]","GainTotal []"\n' + rows(
        28, phi, theta, gain, between=","
    )
    notes = "leaves out the mismatch", "two cuts", "+z", "no phase", "28 GHz alone"
    pattern = read(tj.io.read_pattern, tmp_path / "a.csv", text, *notes)
    np.testing.assert_allclose(pattern(-np.pi / 6, np.pi / 2, 28e9), abs(patch(-30, 0)[0]), 1e-4)


def test_msi_planet_counts_clockwise_and_in_dbd(tmp_path):
    angles = np.arange(360)
    cut = rows(angles, np.minimum(abs((angles - 10 + 180) % 360 - 180) / 5, 25))
    text = f"NAME own\nFREQUENCY 28000\nGAIN 15.0 dBd\nHORIZONTAL 360\n{cut}VERTICAL 360\n{cut}"
    pattern = read(tj.io.read_pattern, tmp_path / "a.msi", text, "two cuts", "no phase")
    gains = [20 * np.log10(abs(pattern(*np.deg2rad(x), 28e9))) for x in ((-10, 100), (10, 90))]
    np.testing.assert_allclose(gains, [17.15, 17.15 - 4 - 2], 1e-4)


def test_a_measured_cut(tmp_path):
    text = "Antenna: own\nDistance: 3 m\n\nAngle / GHz\t27,0\t29,0\n"
    text += "-90\t-20,5\t-20,5\n0\t6,0\t6,0\n90\t-3,5\t-3,5\n"
    pattern = read(tj.io.read_pattern, tmp_path / "a.txt", text, "dBi", "no phase")
    np.testing.assert_allclose(pattern(0.0, np.pi / 2, 28e9), 10**0.3, 1e-5)


def state(delay, loss=0.5):
    through = loss * np.exp(-2j * np.pi * BAND * delay)
    return "! own\n# Hz S RI R 50\n" + rows(BAND, 0.1, 0, through.real, through.imag, 0, 0, 0, 0)


def test_a_touchstone_file_for_each_state(tmp_path):
    volts = np.array([0, 0.5, 2, 10])
    for name, delay in {**{f"V{x:g}": x * 1e-11 for x in volts}, "ref": 0}.items():
        (tmp_path / f"{name}.s2p").write_text(state(delay))
    device = read(tj.io.read_device, tmp_path, None, "ref.s2p", "states 0 to 10")
    np.testing.assert_allclose(
        device.response, 0.5 * np.exp(-2j * np.pi * np.outer(volts * 1e-11, BAND)), atol=1e-6
    )


def test_coupling_keeps_the_order_of_its_ports(tmp_path):
    text = "# GHz S MA R 50\n28 0.1 0 0.2 90 0.3 0\n 0 0 0.1 0 0 0\n 0 0 0 0 0.1 0\n"
    coupling = read(tj.io.read_coupling, tmp_path / "a.s3p", text, feed="voltage")
    np.testing.assert_allclose(coupling.scattering[0, 0], [0.1, 0.2j, 0.3], atol=1e-9)
    assert coupling.frequencies == [28e9] and coupling.feed == "voltage"


def test_tables_of_codes_and_of_bits_agree(tmp_path):
    codes, bits = np.arange(4)[:, None], np.arange(2)[:, None]
    expected = 10 ** (-0.5 * codes / 20) * np.exp(-2j * np.pi * BAND * codes * 7e-12)
    by_code = rows(codes, BAND / 1e9, 0.5 * codes, np.angle(expected, deg=True), between=",")
    (tmp_path / "a.csv").write_text("State,Freq (GHz),Insertion loss (dB),Phase (deg)\n" + by_code)
    (tmp_path / "b.csv").write_text(
        "bit frequency_hz gain_db delay_ps\n" + rows(bits, BAND, -0.5 * 2**bits, 7 * 2**bits)
    )
    scipy.io.savemat(tmp_path / "c.mat", {"response": expected, "frequencies": BAND})
    (tmp_path / "delays.txt").write_text(rows(BAND, 7e-12, 14e-12))
    (tmp_path / "gain_db.txt").write_text(rows(BAND, -0.5, -1))
    for names in (["a.csv"], ["b.csv"], ["c.mat"], ["gain_db.txt", "delays.txt"]):
        device = tj.io.read_device([tmp_path / name for name in names])
        np.testing.assert_allclose(device.response, expected, atol=1e-5)
    lines = read(tj.io.read_device, tmp_path / "d.csv", "bit,delay_ps\n0,7\n1,15\n")
    np.testing.assert_allclose(lines.delays, np.array([0, 7, 15, 22]) * 1e-12)


@pytest.mark.parametrize(
    ("function", "name", "text", "message"),
    [
        (tj.io.read_device, "a.csv", "code,phase\n0,0\n1,90\n", "'phase' has no known unit"),
        (tj.io.read_device, "a.csv", "code,gain_db\n0,0\n1,1\n", "no phase"),
        (tj.io.read_device, "a.csv", "code,f_ghz,phase_deg\n0,1,0\n1,2,0\n", "no value at code 0"),
        (
            tj.io.read_device,
            "a.csv",
            "code,phase_deg\n0,0\n0,90\n",
            "two different values at code 0",
        ),
        (tj.io.read_device, "1.s2p", state(0, loss=0), "no S21"),
        (tj.io.read_coupling, "a.s2p", state(0).replace("# Hz S RI R 50", ""), "states no units"),
        (tj.io.read_pattern, "a.csv", "azimuth_deg,gain\n0,1\n9,2\n", "'gain' has no unit"),
        (tj.io.read_pattern, "a.csv", "some text", "no pattern of a known format"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(function, name, text, message, tmp_path):
    with pytest.raises(tj.InputError, match=f"{name}: .*{message}"):
        read(function, tmp_path / name, text)


@pytest.mark.slow
def test_every_command_takes_the_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ttd").mkdir()
    for code in range(4):
        (tmp_path / "ttd" / f"{code:02}.s2p").write_text(state(code * 9e-12))
    (tmp_path / "Shifter.csv").write_text("code,phase_deg\n0,0\n1,-100\n2,-190\n3,-265\n")
    (tmp_path / "a.ffd").write_text(ffd())
    (tmp_path / "a.s2p").write_text("# Hz S RI R 50\n" + rows(BAND, 0.1, 0, 0, 0.2, 0, 0.2, 0.1, 0))
    settings = {
        "n_antennas": 2,
        "n_ttd": 2,
        "carrier": "28GHz",
        "bandwidth": "2GHz",
        "n_subcarriers": 3,
    }
    settings |= {"ttd": "ttd", "phase_shifter": "Shifter.csv", "coupling": "a.s2p"}
    settings |= {"pattern": "a.ffd", "boresight": "z"}
    flags = [
        x for name, value in settings.items() for x in (f"--{name.replace('_', '-')}", str(value))
    ]

    def run(*command):
        assert main([*command, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    found = run("design", *flags, "--psi", "0.5", "--out", "own.npz", "--figures", "shown")
    assert np.shape(found["phase_codes"]) == (2, 1) and len(found["delay_codes"]) == 2
    given = run("compare", *flags, "--psi", "0.5", "--methods", "dpp", "--design", "own.npz")
    assert given["methods"]["own"]["mean_gain"] == pytest.approx(found["mean_gain"], 1e-4)
    assert run("rate", *flags, "--methods", "closed_form", "--samples", "2")["methods"]
    lines = "".join(f"{name} = {json.dumps(x)}\n" for name, x in settings.items())
    (tmp_path / "s.toml").write_text(
        f'methods = "closed_form"\npsi = 0.5\n[system]\n{lines}[sweep]\nbandwidth = [1e9, 2e9]'
    )
    assert run("sweep", "s.toml")["methods"]["closed_form"]["mean_gain"][1] == pytest.approx(
        found["mean_gain"], 1e-4
    )
    assert main(["size", *flags]) == 2 and "cannot cover" in capsys.readouterr().err


def test_traced_paths_may_hold_the_pattern_already():
    paths = tj.io.read_paths(tj.io.EXAMPLE_PATHS)
    with pytest.warns(RuntimeWarning, match="applied twice"):
        paths.channel(tj.System(pattern=tj.patterns.Cosine()), allow_aliasing=True)
