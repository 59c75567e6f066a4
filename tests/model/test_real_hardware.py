"""Patterns, coupling and devices with codes, against the literal float64 formula and references."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests import literal
from tests.cases import DATA, FORMULAS, slope
from ttdjax.patterns import TR38901, Cosine, Table

BASE = tj.System(8, 4, 9e-12, bandwidth=60e9, n_subcarriers=5)
RNG, BAND = np.random.default_rng(0), literal.frequencies(BASE)
COARSE = np.linspace(270e9, 330e9, 7)
YAW = 0.3


def line(band, losses, delays):
    """Its magnitude and phase are linear in frequency, so that interpolation is exact."""
    return (1 - losses[..., None] * band / 300e9) * np.exp(-2j * np.pi * band * delays[..., None])


SHIFTER = RNG.uniform(0, 0.3, (8, 6)), (np.arange(6) + RNG.uniform(0, 0.4, (8, 6))) / 6 / 300e9
TTD = np.linspace(0.1, 0.3, 5), np.array([2.0, 4.1, 6.9, 9.2, 12.0]) * 1e-12
SCATTERING = 0.1 * (RNG.normal(size=(8, 8)) + 1j * RNG.normal(size=(8, 8)))


def own_pattern(azimuth, zenith, frequencies, xp=jnp):
    turn = (azimuth * frequencies / 300e9).astype(complex)
    return xp.asarray(1 + xp.cos(azimuth) * xp.sin(zenith)).astype(complex) * xp.exp(1j * turn)


PATTERNS = {
    None: (None, lambda *_: np.ones(5)),
    "cosine": (Cosine(1.5, 2.0), lambda a, z: np.full(5, 2 * (np.cos(a) * np.sin(z)) ** 1.5)),
    "tr38901": (
        TR38901(),
        lambda a, z: np.full(5, 10 ** (0.4 - 0.6 * (a**2 + (z - np.pi / 2) ** 2) / 1.134464**2)),
    ),
    "function": (own_pattern, lambda a, z: own_pattern(a, z, BAND, np)),
}
DEVICES = {"phase_shifter": tj.Device(line(COARSE, *SHIFTER), COARSE)}
DEVICES["ttd"] = tj.Device(line(COARSE, *TTD), COARSE)


def system_with(pattern=None, *parts):
    chosen = {
        name: x
        for name, x in (DEVICES | {"coupling": tj.Coupling(SCATTERING)}).items()
        if name in parts
    }
    turned = tj.LinearArray(orientation=(YAW, 0, 0))
    return BASE.replace(array=turned, pattern=PATTERNS[pattern][0], **chosen)


def literal_steering(system, pattern, target):
    """[subcarrier, antenna]"""
    yaw = np.array([[np.cos(YAW), np.sin(YAW), 0], [-np.sin(YAW), np.cos(YAW), 0], [0, 0, 1]])
    places = np.outer(np.arange(8) - 3.5, [0, 1, 0]) * literal.LIGHT / 600e9
    if isinstance(target, tj.Point):
        apart = yaw @ target.position - places
        distances = np.linalg.norm(apart, axis=1)
        vectors, tau = apart / distances[:, None], (distances[0] - distances) / literal.LIGHT
    else:
        vector = yaw @ literal.unit_vector(target.azimuth, target.zenith)
        vectors, tau = np.tile(vector, (8, 1)), (places - places[0]) @ vector / literal.LIGHT
    fields = [PATTERNS[pattern][1](np.arctan2(y, x), np.arccos(z)) for x, y, z in vectors]
    alone = np.transpose(fields) * np.exp(2j * np.pi * np.outer(BAND, tau))
    return alone if system.coupling is None else alone @ (np.eye(8) - SCATTERING)


def literal_weights(system, precoder):
    phases, delays = (None if x is None else np.asarray(x) for x in tj.codes(system, precoder))
    shifted = np.exp(1j * np.asarray(precoder.phases, float)).reshape(8, 1)
    delayed = line(BAND, np.zeros(4), np.asarray(precoder.delays, float))
    if system.phase_shifter is not None:
        shifted = line(BAND, *SHIFTER)[np.arange(8), phases.ravel()]
    if system.ttd is not None:
        delayed = line(BAND, *TTD)[delays]
    return (shifted * np.repeat(delayed, 2, axis=0)).T


COMBINATIONS = [
    ("cosine",),
    ("function",),
    ("tr38901", "ttd"),
    (None, "coupling", "phase_shifter"),
    ("function", "coupling", "phase_shifter", "ttd"),
]


@pytest.mark.slow
@pytest.mark.parametrize("parts", COMBINATIONS, ids=str)
def test_gains_matrices_and_rates_are_the_literal_ones(parts):
    system = system_with(*parts)
    for target in (tj.Direction(0.9, 1.3), tj.Point([0.004, 0.005, 0.001])):
        precoder = tj.design(system, target, tj.Centered())
        toward = literal_steering(system, parts[0], target)
        expected = (toward * literal_weights(system, precoder)).mean(axis=1)
        np.testing.assert_allclose(tj.array_response(system, precoder, target), expected, atol=1e-4)
        np.testing.assert_allclose(
            tj.array_gain(system, precoder, target), abs(expected), atol=1e-4
        )
        assert np.all(abs(expected) > 0.5 * abs(toward).mean(axis=1) * 0.6)

    paths, gains = tj.Direction([0.9, 0.1]), np.array([1.0, 0.6j])
    channel = tj.Channel(paths, [0.2, -0.5], gains, n_chains=2, n_receive=2)
    precoder = tj.design(system, channel)
    analog = np.stack([literal_weights(system, own) for own in precoder], -1) / 8**0.5
    np.testing.assert_allclose(tj.analog_matrix(system, precoder), analog, atol=1e-4)
    product = tj.phase_matrix(system, precoder) @ tj.delay_matrix(system, precoder)[2]
    np.testing.assert_allclose(product, analog[2], atol=1e-4)
    sent = np.stack([literal_steering(system, parts[0], paths[i]) for i in range(2)], 1)
    heard = np.exp(-1j * np.pi * BAND[:, None, None] / 300e9 * np.outer([0, 1], [0.2, -0.5]))
    matrix = heard * gains @ sent
    np.testing.assert_allclose(tj.channel_matrix(system, channel), matrix, atol=2e-4)
    through = matrix @ literal.at_unit_power(analog)
    for found, own in (
        (tj.achievable_rate(system, precoder, channel, 2.0), through),
        (tj.digital_rate(system, channel, 2.0), matrix),
    ):
        rate = np.log2(1 + np.linalg.svd(own, compute_uv=False) ** 2).sum(axis=1).mean()
        np.testing.assert_allclose(found, rate, 1e-4)


def dipoles():
    with np.load(DATA / "dipoles.npz") as file:
        own = dict(file)
    names = ("n_antennas", "n_ttd", "t_max", "carrier", "bandwidth", "n_subcarriers")
    return tj.System(**{name: own[name].item() for name in names}), own


@pytest.mark.parametrize("origin", ["first", "center", "coupling"])
def test_against_a_full_wave_solution(origin):
    system, own = dipoles()
    axes = {"azimuth": own["azimuth"], "frequencies": own["frequencies"]}
    if origin == "coupling":
        alone = Table(np.tile(own["alone"] / (1 - own["alone_reflection"]), (91, 1)), **axes)
        system = system.replace(
            pattern=alone, coupling=tj.Coupling(own["scattering"], axes["frequencies"])
        )
    else:
        cycles = (
            np.outer(np.sin(own["azimuth"]), own["frequencies"] / 28e9)
            * 1.75
            * (origin == "center")
        )
        system = system.replace(
            pattern=Table(own["embedded"] * np.exp(-2j * np.pi * cycles), **axes, origin=origin)
        )
    gain = tj.array_gain(
        system, tj.Precoder(own["phases"], own["delays"]), tj.Direction(own["driven_azimuth"])
    )
    assert abs(gain - own["driven_gain"]).max() < (0.035 if origin == "coupling" else 0.002)


def test_a_table_wraps_and_turns_but_never_extrapolates():
    azimuth, zenith = np.deg2rad(np.arange(0, 360, 3)), np.deg2rad(np.arange(0, 181, 3))
    field = 2 + literal.unit_vector(*np.meshgrid(azimuth, zenith, indexing="ij"))
    for boresight, order in (("x", [0, 1, 2]), ("z", [2, 0, 1])):
        for axis, expected in zip(order, 2 + literal.unit_vector(-0.02, 1.0), strict=True):
            found = Table(field[axis], azimuth, zenith, boresight=boresight)(-0.02, 1.0, 3e11)
            assert abs(complex(found) - expected) < 1e-3
    system = BASE.replace(pattern=Table([1.0, 2.0], [-0.5, 0.5]))
    with pytest.raises(tj.InputError, match=r"Target \[1\] lies outside.*azimuth -28.65 to 28.65"):
        tj.design(system, [0.1, 0.9])
    assert np.isnan(jax.jit(tj.array_gain)(system, tj.design(system, 0.1), 0.9)).all()


@pytest.mark.parametrize(
    "method", [*FORMULAS.values(), tj.JPTA(), tj.TwoStage(), tj.Codebook(tj.Centered(), 64)]
)
def test_every_method_returns_codes_and_makes_up_for_the_ttd(method):
    system, psi = BASE.replace(ttd=DEVICES["ttd"]), np.array([0.7, -0.2])
    precoder = tj.design(system, psi, method)
    np.testing.assert_allclose(precoder.delays, TTD[1][tj.codes(system, precoder)[1]], 1e-4)
    amplitudes = 1 - TTD[0][tj.codes(system, precoder)[1]]
    np.testing.assert_allclose(tj.array_gain(system, precoder, psi)[:, 2], amplitudes.mean(1), 0.02)
    again = tj.design(system, psi, precoder)
    np.testing.assert_allclose(
        *(tj.array_response(system, x, psi) for x in (precoder, again)), atol=1e-5
    )


def test_an_empty_batch():
    system = BASE.replace(**DEVICES)
    assert tj.array_gain(system, tj.design(system, np.zeros(0)), np.zeros(0)).shape == (0, 5)


def test_matched_makes_up_for_a_ttds_own_phase():
    turned = tj.Device(line(COARSE, *TTD) * np.exp(1j * np.arange(5))[:, None], COARSE)
    system = BASE.replace(ttd=turned)
    for delays in (TTD[1][:4], TTD[1][:4] + 4e-13):
        precoder = tj.design(system, 0.7, tj.matched(system, 0.7, delays))
        np.testing.assert_allclose(
            tj.array_gain(system, precoder, 0.7)[2], 1 - TTD[0][:4].mean(), 1e-4
        )


@pytest.mark.slow
def test_refine_reaches_the_best_known_codes():
    with np.load(DATA / "devices.npz") as own:
        devices = {name: tj.Device(own[name], own["frequencies"]) for name in DEVICES}
        system = tj.System(64, 8, carrier=100e9, bandwidth=10e9, n_subcarriers=17, **devices)
        assert np.all(tj.Refine().solve(system, own["psi"]).value >= 0.99 * own["best_known"])
    for longest, best in ((420e-12, 0.488), (452.6e-12, 0.658)):
        lines = {"ttd": tj.Device.lines(np.linspace(0, longest, 32))}
        system = tj.System(
            256, 256, n_subcarriers=33, phase_shifter=tj.Device.lines([0.0]), **lines
        )
        precoder = tj.design(system, 0.8815007, tj.Refine(search_sweeps=0))
        assert literal.gain(system, precoder, 0.8815007).mean() >= 0.99 * best


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [("function",), ("cosine", "coupling"), (None, "ttd"), ("cosine", "phase_shifter")],
    ids=str,
)
def test_refine_beats_the_formula_for_any_objective(parts):
    system, psi = system_with(*parts), 0.97
    for objective in (tj.objectives.mean_gain, lambda *x: jnp.log(tj.array_gain(*x)).mean()):
        found = tj.Refine(objective, starts=2).solve(system, psi)
        assert found.value > objective(system, tj.design(system, psi), psi)
        np.testing.assert_allclose(objective(system, found.precoder, psi), found.value, 1e-5)


@pytest.mark.slow
def test_refine_serves_links_and_constraints_on_codes():
    system = system_with("cosine", "phase_shifter", "ttd")
    users = tj.MultiUser(tj.Channel([[0.6], [-0.3]], [[0.0], [0.0]], 1.0, n_receive=1, n_chains=1))
    rate = tj.objectives.SumRate(10.0)
    assert tj.Refine(rate, steps=9).solve(system, users).value > rate(
        system, tj.design(system, users), users
    )
    spared = lambda s, p, _: 0.1 - tj.array_gain(s, p, 0.2)  # noqa: E731
    found = tj.Refine(constraints=spared, steps=30, starts=2).solve(system, 0.6)
    assert found.feasible and spared(system, found.precoder, 0).min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("method", [tj.Centered(), tj.Refine(starts=1)])
def test_derivatives_by_lines_and_tables(method, float64):
    def gain(x):
        lines = tj.Device.lines(TTD[1] * (1 + x * np.arange(5.0)))
        system = BASE.replace(
            ttd=lines,
            pattern=Cosine(1 + x),
            coupling=SCATTERING * jnp.asarray(1 + x, complex) + np.eye(8, dtype=complex),
        )
        return tj.array_gain(system, tj.design(system, 0.7 + x, method), 0.7 + x).mean()

    np.testing.assert_allclose(jax.jit(jax.grad(gain))(0.0), slope(jax.jit(gain), 0.0, 1e-6), 0.02)


def test_errors_come_on_top_of_the_codes():
    system = system_with(None, "phase_shifter", "ttd")
    precoder = tj.design(system, [0.7, 0.1])
    actual = tj.perturb(jax.random.key(0), system, precoder, 0.5, 1e-12)
    np.testing.assert_array_equal(tj.codes(system, actual)[0], tj.codes(system, precoder)[0])
    errors = tj.Precoder(actual.phases - precoder.phases, actual.delays - precoder.delays)[1]
    expected = literal_weights(system, precoder[1]) * literal.weights(BASE, errors).reshape(5, 8)
    np.testing.assert_allclose(
        tj.analog_matrix(system, actual[1])[..., 0] * 8**0.5, expected, atol=1e-4
    )


@pytest.mark.slow
def test_a_study_keeps_gains_above_one_and_resumes(tmp_path):
    def run(system):
        checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
        return tj.studies.monte_carlo(
            system, {"own": tj.Centered()}, 40, checkpoint=checkpoint, phase_std=0.1
        )

    results = run(system := system_with("tr38901", "ttd", "phase_shifter"))
    cdf = results.gain_cdf.sel(design="own")
    assert results.mean_gain_highest > 1.2 and cdf.sel(gain=1, method="nearest") < 0.8
    np.testing.assert_allclose((1 - cdf).integrate("gain"), results.mean_gain, 0.01)
    assert run(system).mean_gain == results.mean_gain
    with pytest.raises(tj.InputError, match="system"):
        run(system.replace(ttd=tj.Device(0.9 * line(COARSE, *TTD), COARSE)))
    figure = tj.plot.beam_pattern(system, tj.design(system, 0.0))
    assert figure.axes[0].collections[0].get_clim()[1] > 1.2


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_a_saved_design_holds_its_codes(suffix, tmp_path):
    system, path = system_with(None, "phase_shifter", "ttd"), tmp_path / f"design.{suffix}"
    tj.io.save_design(path, system, precoder := tj.design(system, 0.7))
    expected = tj.codes(system, precoder)
    np.testing.assert_equal(
        jax.device_get(tj.codes(system, tj.io.load_design(path))), jax.device_get(expected)
    )
    saved = (
        np.load(path)["phase_codes"]
        if suffix == "npz"
        else np.genfromtxt(path, delimiter=",", names=True)["phase_code"]
    )
    np.testing.assert_array_equal(saved.ravel(), expected[0].ravel())
    with pytest.raises(tj.InputError, match="not those of the TTD's codes"):
        tj.io.save_design(tmp_path / "other.npz", system, tj.design(BASE, 0.7))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BASE.replace(carrier=320e9, **DEVICES), "known only from 270 GHz to 330 GHz"),
        (lambda: BASE.replace(coupling=np.eye(4)), "4 ports, but n_antennas = 8"),
        (lambda: BASE.replace(n_antennas=16, **DEVICES), "8 devices, but n_antennas = 16"),
        (
            lambda: BASE.replace(pattern=Table(np.ones((8, 2)), [0, 1]), coupling=np.eye(8)),
            "already",
        ),
        (lambda: BASE.replace(phase_bits=3, **DEVICES), "Leave out phase_bits"),
        (lambda: BASE.replace(wiring=tj.wiring.Serial(), **DEVICES), "in Parallel, not as Serial"),
        (lambda: BASE.replace(**DEVICES).replace(t_max=1e-11), "own delays set t_max"),
        (lambda: BASE.replace(pattern="cosine"), "must be one like"),
        (
            lambda: tj.Device(line(COARSE, np.zeros(1), np.array([45e-12])), COARSE),
            "too far to unwrap",
        ),
        (
            lambda: BASE.replace(
                ttd=tj.Device(line(COARSE, np.zeros(1), np.array([70e-12])), COARSE)
            ),
            "negative",
        ),
        (lambda: tj.Device(np.ones((2, 7)), COARSE / 1e9), "They are in Hz"),
        (lambda: Table(np.ones(3), [-90, 0, 90]), "radians"),
        (
            lambda: Table(np.broadcast_to(1.0, (10**4, 10**4)), np.zeros(10**4)),
            "limit is 50,000,000",
        ),
        (lambda: tj.bounds.mean_gain(system_with("cosine"), 0.1), "bound cannot cover.*pattern"),
        (
            lambda: tj.sizing.min_ttds(BASE.replace(**DEVICES)),
            "rules cannot cover.*phase_shifter or ttd",
        ),
    ],
)
def test_what_does_not_fit_is_named(make, message):
    with pytest.raises(tj.InputError, match=message):
        make()
