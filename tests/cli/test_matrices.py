"""Matrices, own systems and power on the command line."""

import jax
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import SMALL, SMALL_FLAGS

RATE = "rate --n-ttd 4 --t-max 26ps --bandwidth 60GHz --snr 0 --matrices h.npy"
AXES = "--axes batch,subcarrier,receive,transmit"


@pytest.fixture
def h(run):
    values = np.array(
        tj.channel_matrix(SMALL, tj.random_channel(jax.random.key(0), SMALL, 3)), complex
    )
    values /= np.sqrt(np.mean(abs(values) ** 2, axis=(1, 2, 3), keepdims=True))
    np.save("h.npy", 1e-4 * values)
    return values


@pytest.mark.slow
def test_a_file_of_matrices_with_a_system_for_each_method(run, h, float64):
    methods = "--methods centered,centered@t-max=0@phase-bits=3,omp,digital"
    found = run(f"{RATE} {AXES} {methods} --chain-power 250mW --json --out out")
    own, channels = found["methods"], tj.MatrixChannel(h)
    plain = SMALL.replace(t_max=0, phase_bits=3)
    rate = tj.achievable_rate(plain, tj.design(plain, channels, tj.Centered()), channels, 1.0)
    assert own["centered@t-max=0@phase-bits=3"]["rate"] == pytest.approx([float(rate.mean())])
    assert own["digital"]["rate"] == pytest.approx(found["digital_rate"])
    assert [x["power"] for x in own.values()] == pytest.approx([5.16, 3.56, 3.56, 8])


@pytest.mark.slow
def test_the_users_of_a_file_on_more_chains(run, h, float64):
    flags = "--axes batch,subcarrier,user,transmit --n-users 4 --n-chains 5 --scheme max_min"
    found = run(f"{RATE} {flags} --methods dpp --normalize together --json")
    users = tj.MultiUser(tj.MatrixChannel(h.swapaxes(1, 2)[:, :, :, None]), 5)
    rate = tj.sum_rate(SMALL, tj.design(SMALL, users, tj.DPP()), users, 1.0, scheme="max_min")
    assert found["methods"]["dpp"]["rate"] == pytest.approx([float(rate.mean())])


@pytest.mark.slow
def test_fully_digital_beside_a_sub_connected_array_of_drawn_users(run):
    flags = "--sub-connected --n-users 1 --n-chains 2 --samples 2 --snr 0 --amplifier-power 0.1W"
    found = run(f"rate {SMALL_FLAGS} {flags} --methods digital,dpp@n-ttd=2 --json")
    assert found["methods"]["digital"]["rate"] == pytest.approx(found["digital_rate"])
    assert [x["power"] for x in found["methods"].values()] == pytest.approx([3.2, 3.2 + 0.64 + 0.4])


def test_compare_takes_an_own_system(run):
    found = run(f"compare {SMALL_FLAGS} --psi 0.8 --methods phase_only,dpp@t-max=0,digital --json")
    plain = SMALL.replace(t_max=0)
    gain = tj.array_gain(plain, tj.design(plain, 0.8, tj.DPP()), 0.8).mean()
    assert found["methods"]["dpp@t-max=0"]["mean_gain"] == pytest.approx(float(gain), rel=1e-4)
    assert found["methods"]["digital"]["mean_gain"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (RATE, "Name each axis"),
        (f"{RATE} {AXES} --n-antennas 64", "conflicts with the 32 transmit"),
        (f"{RATE} {AXES} --n-users 2", "name that axis user"),
        (f"{RATE} {AXES} --samples 5", "exclude each other"),
        (f"{RATE} {AXES} --null-subcarriers 5-2", "Give ranges"),
        (f"{RATE} {AXES} --methods dpp@carrier=1GHz", "share the band"),
        (f"{RATE} {AXES} --chain-power 250", "chain_power"),
        ("rate --fft-order", "needs --matrices"),
        ("design --psi 0.1 --method dpp@t-max=0", "only compare and rate"),
    ],
)
def test_refusals(run, h, command, message):
    assert message in run(command, status=2)
