"""What no passive hardware can exceed: the fully digital rate, and the power that it is given."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests import literal

BASE = tj.System(16, 4, 100e-12, carrier=100e9, bandwidth=10e9, n_subcarriers=5)
N_LINKS, N_CHAINS, SNR = 40, 3, 10.0

pytestmark = pytest.mark.usefixtures("float64")


def device(rng, count, delays, most):
    sizes = rng.uniform(0.05, most, (count, len(delays), 1))
    turns = rng.random(sizes.shape) + np.outer(delays, band := np.linspace(94e9, 106e9, 9))
    return tj.Device(sizes * np.exp(-2j * np.pi * turns), band)


def hardware(kind, rng):
    most = 3 if kind == "amplifiers" else 1
    losses = tj.Losses(rng.uniform(0, 2), rng.uniform(10, 60), kind == "equalized")
    parts = {
        "losses": {"losses": losses},
        "equalized": {"losses": losses, "wiring": tj.wiring.Hybrid()},
        "both ways": {"losses": losses, "wiring": tj.wiring.SerialBothWays()},
    }.get(kind) or {
        "phase_shifter": device(rng, 16, np.zeros(8), most),
        "ttd": device(rng, 4, np.linspace(0, 100e-12, 6), most),
    }
    return BASE.replace(**parts)


def cancelling(system, rng):
    """Chains with the same phases at the carrier and different delays, so different losses."""
    delays = rng.integers(0, 10, (N_LINKS, N_CHAINS, 1)) * 1e-11 + np.zeros(4)
    delays += rng.integers(0, 2, (N_LINKS, 1, 4)) * 1e-11
    phases = rng.uniform(0, 7, (N_LINKS, 1, 4, 4)) + rng.normal(0, 0.02, (N_LINKS, N_CHAINS, 4, 4))
    return tj.design(system, np.zeros((N_LINKS, N_CHAINS)), tj.Precoder(phases, delays))


def channels(system, shape=N_LINKS, **sizes):
    sizes = {"n_chains": N_CHAINS, "n_receive": 2} | sizes
    return tj.random_channel(jax.random.key(0), system, shape, **sizes)


def supplied(analog, digital):
    """The power at the antennas, and that plus what each chain's devices dissipate."""
    radiated = (abs(analog @ digital) ** 2).sum(axis=(-2, -1))
    lost = np.maximum(1 - (abs(analog) ** 2).sum(axis=-2), 0)
    return radiated, radiated + (lost * (abs(digital) ** 2).sum(axis=-1)).sum(axis=-1)


KINDS = ["losses", "devices"]
KINDS += [pytest.param(x, marks=pytest.mark.slow) for x in ("equalized", "both ways", "amplifiers")]


@pytest.mark.filterwarnings("ignore:The delays span")
@pytest.mark.parametrize("kind", KINDS)
class TestRandomHardware:
    def test_one_receiver(self, kind):
        system = hardware(kind, rng := np.random.default_rng(1))
        precoder, links = cancelling(system, rng), channels(system)
        rate = tj.achievable_rate(system, precoder, links, SNR)
        assert np.all(rate <= tj.digital_rate(system, links, SNR))
        analog = np.asarray(tj.analog_matrix(system, precoder))
        digital = np.asarray(tj.digital_precoder(system, precoder, links, SNR))
        radiated, drawn = supplied(analog, digital)
        assert radiated.max() <= 2 + 1e-6
        np.testing.assert_allclose(drawn, 2, rtol=1e-6)
        each = zip(np.asarray(tj.channel_matrix(system, links)), analog @ digital, strict=True)
        np.testing.assert_allclose(rate, [literal.rate(*own, SNR) for own in each], rtol=1e-6)

    def test_several_users(self, kind):
        system = hardware(kind, rng := np.random.default_rng(2))
        precoder = cancelling(system, rng)
        users = tj.MultiUser(channels(system, (N_LINKS, N_CHAINS), n_chains=1, n_receive=1))
        digital = np.asarray(tj.multiuser_precoder(system, precoder, users, SNR))
        radiated, drawn = supplied(np.asarray(tj.analog_matrix(system, precoder)), digital)
        assert radiated.max() <= 1 + 1e-6
        np.testing.assert_allclose(drawn, 1, rtol=1e-6)
        # Users that could cooperate would be one receiver.
        rows = np.asarray(tj.channel_matrix(system, users.channels))[..., 0, :].swapaxes(1, 2)
        bounds = [literal.capacity(h, SNR, N_CHAINS, True) for h in rows]
        assert np.all(tj.sum_rate(system, precoder, users, SNR) <= np.array(bounds))

    def test_a_combiner(self, kind):
        receiver = hardware(kind, rng := np.random.default_rng(3))
        links = channels(BASE, n_receive=16)
        link, hearing = (BASE, tj.design(BASE, links), links, SNR), cancelling(receiver, rng)
        rate = tj.achievable_rate(*link, receiver=(receiver, hearing))
        assert np.all(rate <= tj.achievable_rate(*link, receiver=receiver) + 1e-9)


@pytest.mark.slow
def test_amplifiers_on_a_sub_connected_array_count_as_transmit_power():
    turns = np.exp(2j * np.pi * np.arange(16) / 16)
    rates = []
    for size in (0.5, 1, 4):
        system = BASE.replace(phase_shifter=tj.Device(size * turns))
        links = tj.SubConnected(system, channels(system, 4))
        rates.append(tj.achievable_rate(system, tj.design(system, links), links, SNR))
    np.testing.assert_allclose(rates[2], rates[1], rtol=1e-9)
    assert np.all(rates[0] < rates[1])


@pytest.mark.slow
def test_refine_cannot_exploit_the_losses():
    system = BASE.replace(n_subcarriers=9, losses=tj.Losses(db_per_ns=10))
    links = tj.random_channel(jax.random.key(0), system, 6)
    precoder = tj.design(system, links, tj.Refine(tj.objectives.Rate(1.0)))
    rate = tj.achievable_rate(system, precoder, links, 1.0)
    assert np.all(rate < tj.digital_rate(system, links, 1.0))
    assert np.all(rate >= tj.achievable_rate(system, tj.design(system, links), links, 1.0))
