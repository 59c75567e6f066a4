"""Methods on hardware of their own, the fully digital method, and what each draws."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import SMALL

PSI = np.linspace(-0.9, 0.9, 7)
OTHER = SMALL.replace(n_ttd=2, t_max=9e-12)
RATE = {"rate": lambda system, precoder, link: tj.achievable_rate(system, precoder, link, 1.0)}


def mean_gain(system):
    return tj.array_gain(system, tj.design(system, PSI), PSI).mean()


def test_an_own_system_follows_only_the_swept_fields_that_it_shares():
    methods = {
        "usual": tj.ClosedForm(),
        "own": (OTHER, tj.ClosedForm()),
        "digital": tj.FullyDigital(),
    }
    over = {"t_max": [0.0, 40e-12], "bandwidth": [30e9]}
    found = tj.studies.sweep(SMALL, over, methods, targets=PSI).mean_gain.squeeze()
    for t_max, row in zip(over["t_max"], found.transpose("t_max", ...).values, strict=True):
        systems = SMALL.replace(t_max=t_max, bandwidth=30e9), OTHER.replace(bandwidth=30e9)
        np.testing.assert_allclose(row, [*map(mean_gain, systems), 1], rtol=1e-5)


@pytest.mark.slow
def test_a_metric_of_the_system_alone_and_errors_are_each_methods_own():
    methods = {"own": (OTHER, tj.ClosedForm()), "digital": tj.FullyDigital()}
    metrics = {"watts": lambda system, *_: tj.power_draw(system), "gain": tj.objectives.mean_gain}
    found = tj.studies.monte_carlo(SMALL, methods, targets=PSI, metrics=metrics, phase_std=0.5)
    np.testing.assert_allclose(found.watts, [tj.power_draw(OTHER), tj.power_draw(SMALL)], rtol=1e-6)
    assert found.gain[0] < 0.95 * mean_gain(OTHER) and found.gain[1] == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_fully_digital_is_the_bound_beside_a_sub_connected_array_or_a_receiver():
    part, channels = SMALL.replace(n_antennas=8), tj.clustered_channel(jax.random.key(0), SMALL, 3)
    links = tj.SubConnected(part, channels)
    found = tj.studies.monte_carlo(
        part, {"d": (SMALL, tj.FullyDigital())}, targets=links, metrics=RATE
    )
    np.testing.assert_allclose(found.rate, tj.digital_rate(SMALL, channels, 1.0).mean(), rtol=1e-4)
    with pytest.raises(tj.InputError, match="needs all antennas"):
        tj.studies.monte_carlo(part, {"d": tj.FullyDigital()}, targets=links, metrics=RATE)
    phone = SMALL.replace(n_antennas=8, n_ttd=2, array=tj.PlanarArray(2))
    found = tj.studies.monte_carlo(
        SMALL, {"d": tj.FullyDigital()}, targets=channels, metrics=RATE, receiver=phone
    )
    bound = tj.digital_rate(SMALL, channels, 1.0, receiver=phone).mean()
    assert found.rate.item() == pytest.approx(float(bound), rel=1e-4)


@pytest.mark.slow
def test_a_study_of_matrices_resumes_and_knows_its_matrices_and_systems(tmp_path):
    h = np.array(tj.channel_matrix(SMALL, tj.random_channel(jax.random.key(0), SMALL, 6)))

    def noisy(key, system, channel):
        return tj.MatrixChannel(
            channel.matrices + 0.1 * jax.random.normal(key, (16, 4, 32), complex)
        )

    def run(h=h, own=OTHER, **options):
        methods = {"centered": (own, tj.Centered()), "omp": tj.OMP()}
        options |= {
            "targets": tj.MatrixChannel(h),
            "metrics": RATE,
            "estimate": noisy,
            "chunk_size": 2,
        }
        return tj.studies.monte_carlo(SMALL, methods, **options).rate.values

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    checkpoint = tj.io.Checkpoint(tmp_path / "run.npz")
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=checkpoint, progress=interrupt)
    for change, message in (
        ({"h": 2 * h}, "targets"),
        ({"own": OTHER.replace(t_max=1e-12)}, "systems"),
    ):
        with pytest.raises(tj.InputError, match=f"differs in .*{message}"):
            run(checkpoint=checkpoint, **change)
    np.testing.assert_allclose(run(checkpoint=checkpoint), run(), rtol=1e-6)


def test_an_own_system_must_share_the_band():
    with pytest.raises(tj.InputError, match="The system of 'a' has n_subcarriers = 129"):
        tj.studies.monte_carlo(SMALL, {"a": (tj.System(bandwidth=60e9), tj.DPP())})


def test_only_what_exists_draws_power():
    assert tj.power_draw(SMALL.replace(t_max=0, n_ttd=32)) == pytest.approx(4 * 32 * 0.02)
    coarse_alone = SMALL.replace(t_max=0, wiring=tj.wiring.TwoLayer(2, 50e-12))
    assert tj.power_draw(coarse_alone, 1) == pytest.approx(2 * 0.1 + 32 * 0.02)
    each = jax.vmap(lambda t_max: tj.power_draw(SMALL.replace(t_max=t_max), 1))(
        np.array([0, 1e-12])
    )
    np.testing.assert_allclose(each, [0.64, 1.04], rtol=1e-6)


@pytest.mark.parametrize(
    ("architecture", "watts"),
    [
        ("fully_connected", 2 * (0.4 + 0.64 + 0.25) + 32 * 0.06 + 3),
        ("sub_connected", 2 * (0.4 + 0.64 + 0.25) + 64 * 0.06 + 3),
        ("digital", 32 * (0.25 + 0.06) + 3),
    ],
)
def test_the_terms_of_the_power_draw(architecture, watts):
    terms = {"chain_power": 0.25, "amplifier_power": 0.06, "baseband_power": 3}
    assert tj.power_draw(SMALL, 2, architecture=architecture, **terms) == pytest.approx(watts)
