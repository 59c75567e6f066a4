"""Systems, methods and reference rows that many tests share."""

import contextlib
import csv
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import ttdjax as tj
from tests import literal

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"

FORMULAS = {
    "phase_only": tj.PhaseOnly(),
    "dpp": tj.DPP(),
    "closed_form": tj.ClosedForm(),
    "centered": tj.Centered(),
}
PUBLISHED = FORMULAS | {"jpta": tj.JPTA()}
METHODS = PUBLISHED | {"line_search": tj.JPTA(update="line_search"), "refine": tj.Refine()}

# Quick to compile and run, with a delay range that binds from psi = 0.65.
SMALL = tj.System(n_antennas=32, n_ttd=4, t_max=26e-12, bandwidth=60e9, n_subcarriers=16)
SMALL_FLAGS = "--n-antennas 32 --n-ttd 4 --t-max 26ps --bandwidth 60GHz --n-subcarriers 16"


def read_rows(name):
    with (DATA / name).open() as file:
        return [
            {k: v if k in ("method", "wiring") else float(v) for k, v in row.items()}
            for row in csv.DictReader(file)
        ]


GAIN_ROWS: list[dict] = read_rows("gains.csv")


def system_of(row):
    counts = {name: int(row[name]) for name in ("n_antennas", "n_ttd", "n_subcarriers")}
    return tj.System(**counts, **{name: row[name] for name in ("t_max", "carrier", "bandwidth")})


def random_systems(seed, count, shapes=((64, 4, 33), (96, 12, 32))):
    """Pairs of a system and a psi. Few shapes, so that few programs are compiled."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        n_antennas, n_ttd, n_subcarriers = shapes[index % len(shapes)]
        carrier = rng.uniform(100e9, 400e9)
        t_max = rng.uniform(0.05, 1.2) * n_antennas / (2 * carrier)
        bandwidth = carrier * rng.uniform(0.03, 0.15)
        yield (
            tj.System(n_antennas, n_ttd, t_max, carrier, bandwidth, n_subcarriers),
            rng.uniform(-1, 1),
        )


def random_precoder(system, seed=0, batch=(), reach=None):
    rng = np.random.default_rng(seed)
    phases = rng.uniform(0, 2 * np.pi, (*batch, system.n_ttd, system.antennas_per_ttd))
    return tj.Precoder(phases, rng.uniform(0, reach or system.t_max, (*batch, system.n_ttd)))


def assert_realisable(system, precoder):
    phases, delays = np.asarray(precoder.phases), np.asarray(precoder.delays)
    assert np.all((delays >= 0) & (delays <= float(system.t_max)))
    assert np.all((phases >= 0) & (phases < 2 * np.pi))
    if system.phase_bits:
        codes = phases / (2 * np.pi) * 2**system.phase_bits
        np.testing.assert_allclose(codes, codes.round(), atol=1e-4)
    if system.delay_step:
        codes = delays / system.delay_step
        np.testing.assert_allclose(codes, codes.round(), atol=1e-4)


def assert_same_phases(actual, expected, atol):
    np.testing.assert_allclose(
        np.angle(np.exp(1j * (np.asarray(actual, float) - expected))), 0, atol=atol
    )


def slope(function, at, step):
    """A central difference."""
    return (float(function(at + step)) - float(function(at - step))) / (2 * step)


@eqx.filter_jit
def designs_with_gradient(system, psi, methods):
    """The gradient of all methods' gains together, and their precoders and gains, stacked."""

    def mean(system, psi):
        precoders = [tj.design(system, psi, method) for method in methods]
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *precoders)
        gains = tj.array_gain(system, stacked, psi)
        return gains.mean(), (stacked, gains)

    return jax.grad(mean, (0, 1), has_aux=True)(system, psi)


@contextlib.contextmanager
def compilations():
    """A list that grows with the name of each program that XLA compiles."""
    seen = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def peers_users(name, **fields):
    """Another group's users, their system, and the rates that their designs reach."""
    with np.load(DATA / "peers" / f"users_{name}.npz") as file:
        own = dict(file)
    sizes = {"n_antennas": int(own["n_antennas"]), "n_ttd": int(own["n_ttd"])} | fields
    system = tj.System(**sizes, t_max=own["t_max"], carrier=100e9, bandwidth=10e9, n_subcarriers=10)
    paths = (tj.Point(own["position"]), 0 * own["delays"], own["gains"], own["delays"])
    sizes = {"n_receive": 1, "n_chains": 1, "allow_aliasing": True}
    users = tj.MultiUser(tj.Channel(*paths, spectrum=own["spectrum"], **sizes))
    return system, users, own


def peers_clusters():
    """Likewise, two clustered channels."""
    with np.load(DATA / "peers" / "clustered.npz") as file:
        own = dict(file)
    paths = (own[name] for name in ("departure", "arrival", "gains", "delays"))
    return (
        tj.System(256, 16, 1.275e-9, 100e9, 10e9, 128),
        tj.Channel(*paths, n_chains=4, allow_aliasing=True),
        own,
    )


def peers_matrices(name):
    """Channel matrices with beam squint, their system without TTDs, and other groups' rates."""
    with np.load(DATA / "peers" / "matrices.npz") as file:
        own = {k.partition("/")[2]: x for k, x in file.items() if k.startswith(f"{name}/")}
    system = tj.System(64, 8, 0.0, 100e9, 10e9, 16 if name == "users" else 32)
    ratios = literal.frequencies(system) / 100e9

    def response(psi, count):
        return np.exp(1j * np.pi * psi[..., None, None] * np.outer(ratios, np.arange(count)))

    gains = own["gain"][..., None] * np.exp(
        -2j * np.pi * 100e9 * (ratios - 1) * own["delay"][..., None]
    )
    heard = response(own["psi_rx"], 4).conj() if "psi_rx" in own else response(0 * own["psi_tx"], 1)
    matrices = np.einsum("...lk,...lkr,...lkn->...krn", gains, heard, response(own["psi_tx"], 64))
    channels = tj.MatrixChannel(matrices)
    return system, tj.MultiUser(channels) if name == "users" else channels, own


def peers_sub_bands():
    """Another group's system, and each of their cases with its users and its scores in dB."""
    system = tj.System(384, 384, 200e-9, 28e9, 793 * 120e3, 793, 6, 2.5e-9, tj.PlanarArray(24))
    cases = json.loads((DATA / "peers" / "sub_bands.json").read_text())
    for case in cases:
        directions = tj.Direction(*(np.deg2rad(case[f"{x}_deg"]) for x in ("azimuth", "zenith")))
        case["users"] = tj.SubBands(directions, case["subcarriers"])
    return system, cases


def peers_rainbow(name):
    """Another group's near-field pilots, their system, and the nearest and furthest user."""
    carrier, bandwidth, nearest = {"cui": (60e9, 3e9, 3.0), "zheng": (30e9, 5e9, 5.0)}[name]
    with np.load(DATA / "peers" / "rainbow.npz") as file:
        phases, delays = file[f"{name}_phases"], file[f"{name}_delays"]
    first = delays.min(axis=1, keepdims=True)
    system = tj.System(256, 256, 80e-9, carrier, bandwidth, 1024)
    return system, tj.Precoder(phases[..., None], delays - first), (nearest, 30.0)


def points_at(psi, distance):
    psi, distance = np.broadcast_arrays(psi, distance)
    return tj.Point(distance[..., None] * np.stack([np.sqrt(1 - psi**2), psi, 0 * psi], axis=-1))
