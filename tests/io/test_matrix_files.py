"""Channel matrices, in the layouts that people save them in."""

import h5py
import numpy as np
import pytest
import scipy.io

import ttdjax as tj
from ttdjax.io import matrices

# [user, subcarrier, receive, transmit]
H = np.random.default_rng(0).normal(size=(3, 32, 2, 8, 2)) @ [1, 1j] / 2**0.5
AXES = "user subcarrier receive transmit"


def as_records(values, names=("real", "imag")):
    return np.rec.fromarrays([values.real, values.imag], names=names)


def hdf5(path, name, values, **options):
    with h5py.File(path, "w", **options) as file:
        file[name] = values


def matlab_73(path):
    hdf5(path, "H", as_records(H.T), userblock_size=512)


TAPS = np.fft.ifft(np.fft.ifftshift(H, axes=1), axis=1)
FILES = {
    "a.npy": (lambda p: np.save(p, H.astype(np.complex64)), AXES, {}),
    "b.npz": (
        lambda p: np.savez(p, H=H.T, f=np.arange(32.0)),
        "[Transmit, Receive, Subcarrier, User]",
        {},
    ),
    "c.npz": (lambda p: np.savez(p, H_imag=H.imag, H_real=H.real), AXES, {}),
    "d.npz": (lambda p: np.savez(p, a=H.real, b=H.imag, c=H), AXES, {"variable": ("a", "b")}),
    "e.npy": (
        lambda p: np.save(p, np.stack([H.real, H.imag], 1)),
        "user part subcarrier receive transmit",
        {},
    ),
    "f.mat": (lambda p: scipy.io.savemat(p, {"data": {"H": H, "fc": 28e9}}), AXES + " batch", {}),
    "g.mat": (matlab_73, AXES.split(), {}),
    "h.h5": (lambda p: hdf5(p, "run/H", H), AXES, {"variable": "/run/H"}),
    "i.h5": (lambda p: hdf5(p, "H", as_records(H, ("re", "im"))), AXES, {"variable": "H"}),
    "j.npy": (lambda p: np.save(p, np.fft.ifftshift(H, axes=1)), AXES, {"fft_order": True}),
    "k.npy": (lambda p: np.save(p, TAPS), "user tap receive transmit", {}),
    "l.npy": (lambda p: np.save(p, H.reshape(3, 32, 2, 2, 4)), AXES + " transmit", {}),
    "m.mat": (lambda p: scipy.io.savemat(p, {"H": np.array([*H, None], object)[:3]}), AXES, {}),
    "sionna.npy": (
        lambda p: np.save(p, H.transpose(0, 2, 3, 1)[None, :, :, None, :, None]),
        "batch user receive transmitter transmit time subcarrier",
        {},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_same_matrices(tmp_path, name):
    write, axes, options = FILES[name]
    write(tmp_path / name)
    found = tj.io.read_matrices(tmp_path / name, axes, **options)
    assert found.batch_shape[-1] == 3
    np.testing.assert_allclose(found.matrices.reshape(H.shape), H, atol=1e-6)


@pytest.fixture
def read(tmp_path):
    def read(values, axes=AXES, **options):
        np.save(tmp_path / "h.npy", values)
        return tj.io.read_matrices(tmp_path / "h.npy", axes, **options).matrices

    return read


def test_a_tap_is_a_delay_of_one_over_the_bandwidth(read):
    found = read(np.eye(4)[2, :, None] + 0j, "tap transmit", n_subcarriers=9)
    np.testing.assert_allclose(found.ravel(), np.exp(-2j * np.pi * 2 * np.arange(-4, 5) / 9))


def test_null_subcarriers_are_zero_and_do_not_count_toward_the_power(read):
    values, nulls = 1e-4 * H * np.array([1, 2, 3])[:, None, None, None], [0, 1, 16]
    values[:, nulls] = np.nan
    with pytest.warns(RuntimeWarning, match=r"3 of 32 subcarriers \(0-1,16\) hold NaN"):
        found = read(values, normalize="each")
    assert not found[:, nulls].any()
    np.testing.assert_allclose((abs(found) ** 2).mean(axis=(1, 2, 3)), 29 / 32)
    together = read(values, normalize="together", null_subcarriers=nulls)
    assert (abs(together) ** 2).mean() == pytest.approx(29 / 32)
    np.testing.assert_allclose(together[2, 5] / together[0, 5], values[2, 5] / values[0, 5])


def scaled(subcarriers, factor):
    return H * np.where(np.isin(np.arange(32), subcarriers), factor, 1)[:, None, None]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (H * 2e-4, "mean power is 4e-08"),
        (H.real, "values are real"),
        (scaled([0, 31], 0.03), r"\(0,31\) are 20 dB weaker"),
        (scaled(range(13, 20), 0), "fft_order=True"),
        (scaled(range(2, 32), 0.01) * 3, "name the axis 'tap'"),
    ],
)
def test_doubtful_files_are_read_with_a_warning(read, values, message):
    with pytest.warns(RuntimeWarning, match=message):
        np.testing.assert_array_equal(read(values), values)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (H, {"axes": None}, r"shape is \(3, 32, 2, 8\), and sizes do not tell"),
        (H, {"axes": "user subcarrier transmit"}, "3 axes are named"),
        (H, {"axes": "user subcarrier recieve transmit"}, "Did you mean 'receive'"),
        (H, {"axes": "user batch receive transmit"}, "either subcarrier or tap"),
        (H, {"axes": "user subcarrier user transmit"}, "Two axes"),
        (H, {"axes": "user subcarrier part transmit"}, "a real and an imaginary part"),
        (H, {"axes": "user tap receive transmit", "n_subcarriers": 8}, "cannot hold its 32 taps"),
        (H, {"variable": "G"}, "Choose from: array"),
        (H, {"null_subcarriers": [32]}, "from 0 to 31"),
        (H, {"normalize": "yes"}, "each, together, none"),
        (H * 0, {}, "All its values are zero"),
        (H * [np.nan, *[1] * 7], {}, "Only a whole subcarrier may be NaN"),
        (np.array([{"H": 1}]), {}, "cannot be read"),
    ],
)
def test_refusals(read, values, options, message):
    with pytest.raises(tj.InputError, match=message):
        read(values, **options)


def test_several_arrays_text_and_too_many_entries_are_refused(tmp_path, read, monkeypatch):
    np.savez(tmp_path / "two.npz", true=H, estimate=H)
    with pytest.raises(tj.InputError, match=r"It has: true \(3, 32, 2, 8\), estimate"):
        tj.io.read_matrices(tmp_path / "two.npz", AXES)
    (tmp_path / "h.csv").write_text("1,2\n")
    with pytest.raises(tj.InputError, match="no .mat, .npy"):
        tj.io.read_matrices(tmp_path / "h.csv", AXES)
    monkeypatch.setattr(matrices, "MOST_ENTRIES", 1000)
    with pytest.raises(tj.InputError, match="1,536 entries, and the limit is 1,000"):
        read(H)
