"""Touchstone files at any reference impedance, against circuit theory and a full-wave solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import DATA

INPUTS = DATA / "inputs"
with np.load(DATA / "dipoles.npz") as file:
    DIPOLES = dict(file)
# The impedance matrix of two unequal antennas, in ohms.
PAIR = np.array([[73 + 42j, -12 - 30j], [-12 - 30j, 60 - 10j]])
VERSION_2 = (
    "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
    "[Number of Frequencies] 1\n{}\n[Network Data]\n{}[End]\n"
)


def scattering(ohms):
    """Return the pair's matrix of travelling waves, for these impedances of its ports."""
    roots = np.sqrt(np.broadcast_to(ohms, 2))
    normalized = PAIR / np.outer(roots, roots)
    return (normalized - np.eye(2)) @ np.linalg.inv(normalized + np.eye(2))


def row(matrix, gigahertz=28):
    return f"{gigahertz} {' '.join(f'{x.real:.9f} {x.imag:.9f}' for x in np.ravel(matrix, 'F'))}\n"


def of_hfss(ohms, gigahertz=28):
    impedances = " ".join(f"{x.real} {x.imag}" for x in ohms)
    return f"{row(scattering(ohms), gigahertz)}! Gamma ! 0 1 0 1\n! Port Impedance{impedances}\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="0.s2p"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def test_one_array_has_one_matrix():
    usual, own, dipoles = (
        tj.io.read_coupling(INPUTS / name).scattering
        for name in ("pair_50.s2p", "pair_own_impedance.s2p", "dipoles_75ohm.s8p")
    )
    assert usual[0, 0, 0] == 0.202931 + 0.098272j
    np.testing.assert_allclose(own, usual, atol=2e-6)
    np.testing.assert_allclose(dipoles, DIPOLES["scattering"], atol=1e-6)


@pytest.mark.parametrize("point", [".", ","])
@pytest.mark.parametrize(
    "text",
    [
        f"# GHz S RI R 75.5\n{row(scattering(75.5))}",
        f"# GHz S RI R 75\n{row(np.eye(2), 0)}{row(scattering(75))}",
        f"# GHz Z RI R 75\n{row(PAIR / 75)}",
        f"# GHz S RI\n{of_hfss([60.5 - 8j, 31.5 + 2j])}",
        f"# GHz S RI\n{row(scattering([60, 30]))}! Port Impedance 60 0 0 0\n! 0 0 30 0\n",
        VERSION_2.format("[Reference] 75.5 20", row(scattering([75.5, 20]))),
    ],
    ids=["option line", "with 0 Hz", "impedances", "hfss", "hfss terminals", "version 2"],
)
def test_every_way_to_state_the_reference(text, point, saved):
    path, expected = saved(text.replace(".", point)), scattering(50)
    np.testing.assert_allclose(tj.io.read_coupling(path).scattering, [expected], atol=1e-7)
    np.testing.assert_allclose(tj.io.read_device(path).response, expected[1, 0], atol=1e-7)


def test_the_impedance_can_be_chosen_or_kept(saved):
    path = saved(f"# GHz S RI R 75\n{row(scattering(75))}")
    for impedance, expected in ((100, scattering(100)), (None, scattering(75))):
        coupling = tj.io.read_coupling(path, impedance=impedance)
        device = tj.io.read_device(path, impedance=impedance)
        np.testing.assert_allclose(coupling.scattering[0], expected, atol=1e-7)
        np.testing.assert_allclose(device.response, expected[1, 0], atol=1e-7)
    with pytest.raises(tj.InputError, match="impedance = 0 must be one positive number"):
        tj.io.read_coupling(path, impedance=0)


def test_a_plain_wire_has_no_impedance_matrix_and_still_converts(saved):
    path = saved(f"# GHz S RI R 75\n{row([[0, 1], [1, 0]])}")
    np.testing.assert_allclose(tj.io.read_device(path).response, 1, atol=1e-4)


def test_a_measurement_in_one_direction_is_not_converted(saved):
    with pytest.warns(RuntimeWarning, match="stays that for 75 ohms"):
        device = tj.io.read_device(saved(f"# GHz S RI R 75\n{row([[0.2, 0], [0.5j, 0]])}"))
    assert device.response == 0.5j


def test_waveguide_ports_are_converted_with_a_warning(saved):
    path = saved(f"# GHz S RI\n{of_hfss([520.0, 520.0], 27)}{of_hfss([480.0, 480.0], 29)}")
    with pytest.warns(RuntimeWarning, match="waveguide.*impedance=None"):
        coupling = tj.io.read_coupling(path)
    np.testing.assert_allclose(coupling.scattering, [scattering(50)] * 2, atol=1e-7)


@pytest.mark.parametrize("point", [".", ","])
def test_the_comma_in_a_pair_of_ports_stays(point, saved):
    text = VERSION_2.format("[Mixed-Mode Order] D1,2 C1,2", row(matrix := np.diag([0.25, 0.5j])))
    with pytest.warns(RuntimeWarning, match="modes, in the order D, C"):
        coupling = tj.io.read_coupling(saved(text.replace(".", point), "a.ts"))
    np.testing.assert_array_equal(coupling.scattering[0], matrix)


@pytest.mark.parametrize("read", [tj.io.read_coupling, tj.io.read_device])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((INPUTS / "dc_only.ts").read_text(), "0 Hz alone"),
        (VERSION_2.format("[Reference] 0 0", row(scattering(50))), "impedance is 0 ohms"),
        (VERSION_2.format("", row([[np.nan, 1], [1, 0]])), "not finite"),
    ],
    ids=["0 Hz", "0 ohms", "NaN"],
)
def test_an_unusable_file_is_refused_for_its_own_fault(read, text, message, saved):
    with pytest.raises(tj.InputError, match=f"a.ts: .*{message}"):
        read(saved(text, "a.ts"))


def test_admittances_give_the_same_matrix_or_are_refused(saved):
    text = VERSION_2.format("", row(np.linalg.inv(PAIR))).replace("S RI", "Y RI")
    found = tj.io.read_coupling(saved(text, "a.ts")).scattering[0]
    np.testing.assert_allclose(found, scattering(50), atol=1e-6)
    with pytest.raises(tj.InputError, match="normalised Y-parameters"):
        tj.io.read_coupling(saved(f"# GHz Y RI R 50\n{row(50 * np.linalg.inv(PAIR))}"))


def test_a_realised_pattern_and_coupling_from_files_match_a_full_wave_solution(saved):
    lines = [
        f"{azimuth},{hertz},{field.real},{field.imag}\n"
        for azimuth in range(-90, 91, 30)
        for hertz, field in zip(DIPOLES["frequencies"], DIPOLES["alone"], strict=True)
    ]
    path = saved(f"azimuth_deg,frequency_hz,real,imag\n{''.join(lines)}", "alone.csv")
    names = ("n_antennas", "n_ttd", "t_max", "carrier", "bandwidth", "n_subcarriers")
    system = tj.System(
        **{name: DIPOLES[name].item() for name in names},
        pattern=tj.io.read_pattern(path),
        coupling=tj.io.read_coupling(INPUTS / "dipoles_75ohm.s8p", realized=True),
    )
    precoder = tj.Precoder(DIPOLES["phases"], DIPOLES["delays"])
    gain = tj.array_gain(system, precoder, tj.Direction(DIPOLES["driven_azimuth"]))
    assert abs(gain - DIPOLES["driven_gain"]).max() < 0.021


@pytest.mark.parametrize("feed", ["current", "voltage"])
def test_a_realised_pattern_is_scaled_by_the_drive_in_the_array_over_that_alone(feed, float64):
    # Ohm's law behind sources of 50 ohms; for voltages, its dual.
    own = PAIR / 50 if feed == "current" else np.linalg.inv(PAIR / 50)
    expected = (np.diag(own) + 1)[:, None] * np.linalg.inv(own + np.eye(2))

    def excitation(matrix):
        return tj.Coupling(matrix, feed=feed, realized=True).excitation(jnp.ones(1))[0]

    def size(scale):
        return abs(excitation(scale.astype(complex) * scattering(50))).sum()

    for run in (excitation, jax.jit(excitation)):
        np.testing.assert_allclose(run(scattering(50)), expected, atol=1e-12)
    slope = (size(np.float64(1 + 1e-6)) - size(np.float64(1 - 1e-6))) / 2e-6
    assert jax.grad(size)(jnp.asarray(1.0)) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tj.Coupling([[-10, -20], [-20, -10]]), r"= 10 is above 1.* in dB"),
        (lambda: tj.Coupling([[0, 20j], [20j, 0]]), r"= 20 is above 1.* in dB"),
        (lambda: tj.System(2, 1, coupling=[[0, -20], [-20, 0]]), r"down to -20.* in dB"),
        (lambda: tj.Coupling(np.eye(2), realized=True), "port that takes no current"),
    ],
)
def test_an_impossible_coupling_is_refused(build, message):
    with pytest.raises(tj.InputError, match=message):
        build()


@pytest.mark.parametrize("matrix", [-np.eye(2), np.array([[3, 1j], [1j, 3]])])
def test_a_matrix_of_excitations_need_not_be_passive(matrix):
    found = tj.System(2, 1, coupling=matrix).coupling.excitation(jnp.ones(1))
    np.testing.assert_allclose(found[0], matrix)
