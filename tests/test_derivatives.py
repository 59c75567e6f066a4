"""First and second derivatives of every public differentiable function, against differences."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import PUBLISHED, random_precoder
from tests.test_public_surface import public_objects
from ttdjax import objectives, sizing, training
from ttdjax._runtime import batching

BASE = tj.System(16, 4, 11e-12, bandwidth=60e9, n_subcarriers=5)


class Inputs:
    """Every continuous input, moved along one direction by `x`."""

    def __init__(self, x):
        rng = np.random.default_rng(0)

        def moved(value):
            return value * (1 + x * rng.uniform(0.2, 1, np.shape(value)))

        self.array = tj.LinearArray(moved(0.5), orientation=moved(np.array([0.1, 0.2, 0.3])))
        self.system = BASE.replace(
            t_max=moved(11e-12), carrier=moved(300e9), bandwidth=moved(60e9), array=self.array
        )
        chains = random_precoder(BASE, batch=(3,))
        self.chains = tj.Precoder(moved(chains.phases), moved(chains.delays))
        self.precoder, self.psi, self.snr = self.chains[0], moved(0.83), moved(2.0)
        self.point = tj.Point(moved(np.array([0.05, 0.03, 0.01])))
        self.direction = tj.Direction(moved(0.7), moved(1.2))

        def channel(shape, **sizes):
            angles = [moved(rng.uniform(-0.9, 0.9, shape)) for _ in range(2)]
            gains = jax.lax.complex(*(moved(jnp.array(rng.normal(size=shape))) for _ in range(2)))
            return tj.Channel(*angles, gains, moved(rng.uniform(0, 1e-10, shape)), **sizes)

        self.channel = channel((2, 4), n_chains=3, n_receive=3)
        self.users = tj.MultiUser(channel((2, 3, 2), n_chains=1, n_receive=1))
        self.beam = (self.system, self.precoder, self.psi)
        self.link = (self.system, self.chains, self.channel)
        self.bands = (self.system, self.precoder, tj.SubBands(moved(np.array([0.3, -0.6]))))
        self.served = (self.system, self.chains, self.users)


def designed(method):
    return lambda i: tj.analog_matrix(i.system, tj.design(i.system, i.psi, method))


def chained(i):
    return i.system.replace(wiring=tj.wiring.Hybrid(), losses=tj.Losses(i.psi, 9 * i.snr, True))


def real(i):
    band, turns = [200e9, 290.5e9, 400e9], np.outer([0.0, 0.1, 0.2], [1, 1.5, 2])
    shifter = tj.Device(np.exp(-2j * np.pi * turns), band)
    ttd = tj.Device.lines(i.snr * np.array([0, 2e-12, 5e-12]))
    return i.system.replace(pattern=tj.patterns.Cosine(i.snr), phase_shifter=shifter, ttd=ttd)


def table(i):
    return tj.AbsorptionTable([200e9, 400e9], i.snr * np.array([1.0, 30.0]))


STREAMS = {"equal": {}, "water": {"allocation": "water_filling"}, "fewer": {"n_streams": 2}}
CASES = {
    "array_gain": lambda i: tj.array_gain(*i.beam),
    "array_gain/point": lambda i: tj.array_gain(i.system, i.precoder, i.point),
    "array_gain/perfect": lambda i: tj.array_gain(BASE, tj.design(BASE, 0.0), i.psi - 0.83),
    "array_response": lambda i: tj.array_response(*i.beam),
    "matched": lambda i: tj.analog_matrix(
        i.system, tj.matched(i.system, i.point, i.precoder.delays, i.precoder.phases)
    ),
    "beam_pattern": lambda i: tj.beam_pattern(i.system, i.chains, i.direction),
    "steering": lambda i: tj.steering(real(i), i.point),
    "weights": lambda i: tj.weights(chained(i), i.chains),
    "design/steering": lambda i: tj.weights(
        i.system, tj.design(i.system, tj.Steering(tj.steering(i.system, i.point)), tj.Centered())
    ),
    "achievable_rate/weights": lambda i: tj.achievable_rate(
        i.system, tj.Weights(tj.weights(chained(i), i.chains)), i.channel, i.snr
    ),
    "ideal_delays": lambda i: tj.ideal_delays(i.system, i.direction),
    "swept_beam": lambda i: tj.array_gain(*i.beam[:2], tj.swept_beam(i.system, i.psi, i.snr / 9)),
    "split_beam": lambda i: tj.split_beam(i.system, jnp.stack([i.psi, i.snr / 9])),
    **{f"design/{name}": designed(method) for name, method in PUBLISHED.items()},
    "design/line_search": designed(tj.JPTA(2, "line_search")),
    "phase_matrix": lambda i: tj.phase_matrix(i.system, i.chains),
    "delay_matrix": lambda i: tj.delay_matrix(i.system, i.chains),
    "analog_matrix": lambda i: tj.analog_matrix(i.system, i.chains),
    "ideal_matrix": lambda i: tj.ideal_matrix(i.system, i.channel),
    "channel_matrix": lambda i: tj.channel_matrix(i.system, i.channel),
    **{
        f"{function.__name__}/{name}": lambda i, f=function, o=options: f(*i.link, i.snr, **o)
        for function in (tj.achievable_rate, tj.digital_precoder)
        for name, options in STREAMS.items()
    },
    **{
        f"digital_rate/{name}": lambda i, o=options: tj.digital_rate(
            i.system, i.channel, i.snr, **o
        )
        for name, options in STREAMS.items()
    },
    "combiner_matrix": lambda i: tj.combiner_matrix(*i.link),
    "design_both_ends": lambda i: tj.achievable_rate(
        *i.link, i.snr, receiver=(i.system, tj.design_both_ends(i.system, i.system, i.channel)[1])
    ),
    "user_gains": lambda i: tj.user_gains(*i.bands),
    "objectives.fair_gain": lambda i: objectives.fair_gain(*i.bands),
    "objectives.min_user_gain": lambda i: objectives.min_user_gain(*i.bands),
    "training.measure": lambda i: training.measure(
        jax.random.key(0), i.system, i.chains, i.point, i.snr
    ),
    "training.rainbow": lambda i: tj.analog_matrix(
        wide := i.system.replace(n_ttd=16, t_max=1e-9), training.rainbow(wide)
    ),
    "training.rainbow_range": lambda i: (
        1e10 * training.rainbow_range(i.system, 2, distances=i.snr * np.array([0.01, 0.1]))
    ),
    "training.cramer_rao": lambda i: training.cramer_rao(i.system, i.chains, i.psi, i.snr),
    "user_rates": lambda i: tj.user_rates(*i.served, i.snr),
    "sum_rate": lambda i: tj.sum_rate(*i.served, i.snr, scheme="zero_forcing"),
    "multiuser_precoder": lambda i: tj.multiuser_precoder(*i.served, i.snr),
    "random_channel": lambda i: tj.random_channel(jax.random.key(0), i.system, distance=i.snr),
    "clustered_channel": lambda i: tj.clustered_channel(
        jax.random.key(0), i.system, angle_spread=i.psi
    ),
    "near_field_users": lambda i: tj.near_field_users(
        jax.random.key(0), i.system, reflection=i.psi
    ),
    "choose_paths": lambda i: tj.choose_paths(i.system, i.channel, i.snr).gains ** 2,
    "perturb": lambda i: tj.perturb(jax.random.key(0), *i.beam[:2], i.psi**2),
    "device_delays": lambda i: 1e11 * tj.device_delays(chained(i), tj.design(chained(i), i.psi)),
    "array_gain/losses": lambda i: tj.array_gain(chained(i), *i.beam[1:]),
    "array_gain/real": lambda i: tj.array_gain(real(i), i.precoder, i.point),
    "path_spectrum": lambda i: tj.path_spectrum(i.system, 50 * i.snr, table(i)),
    "power_draw": lambda i: tj.power_draw(i.system, ttd_power=i.psi**2),
    "energy_efficiency": lambda i: tj.energy_efficiency(i.system, i.psi, i.snr),
    "objectives.mean_gain": lambda i: objectives.mean_gain(*i.beam),
    "objectives.min_gain": lambda i: objectives.min_gain(*i.beam),
    "objectives.frobenius": lambda i: objectives.frobenius(*i.beam),
    "objectives.RobustGain": lambda i: objectives.RobustGain(i.snr / 20, 3)(*i.beam),
    "objectives.Null": lambda i: objectives.Null(i.direction, i.snr / 99)(*i.beam),
    "objectives.Sidelobes": lambda i: objectives.Sidelobes(0.1, i.snr / 9)(*i.beam),
    "objectives.soft_min": lambda i: objectives.soft_min(tj.array_gain(*i.beam), i.psi / 9),
    "objectives.Objective": lambda i: (i.snr * objectives.mean_gain - i.psi)(*i.link),
    "objectives.Rate": lambda i: objectives.Rate(i.snr, n_streams=1)(*i.link),
    "objectives.SumRate": lambda i: objectives.SumRate(i.snr)(*i.served),
    **{
        f"sizing.{name}": lambda i, name=name: getattr(sizing, name)(i.system, i.psi)
        for name in set(sizing.__all__) - {"min_ttds"}
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CASES))
def test_first_and_second_derivative(name, float64, monkeypatch):
    # Two links run in a loop, as many would. There JAX treats rules for derivatives differently.
    monkeypatch.setattr(batching, "_block_size", lambda count, _: 1 if count == 2 else count)

    def scalar(x):
        rng, leaves = np.random.default_rng(1), jax.tree.leaves(CASES[name](Inputs(x)))
        parts = [part(leaf) for leaf in leaves for part in (jnp.real, jnp.imag)]
        return sum(jnp.sum(part * rng.normal(size=part.shape)) for part in parts)

    @jax.jit
    def derivatives(x):
        (value, first), (_, second) = jax.jvp(jax.value_and_grad(scalar), (x,), (1.0,))
        return jnp.stack([value, first, second])

    step = 1e-6
    differences = (derivatives(step) - derivatives(-step)) / (2 * step)
    found = derivatives(0.0)
    assert found[2] != 0
    np.testing.assert_allclose(found[1:], differences[:2], rtol=1e-5, atol=1e-8 * abs(found[0]))


def test_the_table_has_every_public_function():
    on_the_host = ("io.", "plot.", "studies.", "bounds.", "itu_absorption", "sizing.min_ttds")
    on_the_host += ("pure", "fit", "codes", "objectives.Hints", "order_bands")
    on_the_host += tuple(
        f"training.{x}" for x in ("estimate", "tabulate", "learn", "swept_sectors")
    )
    # It has a first derivative only, which tests/optimize holds to a formula.
    on_the_host += ("maximize",)
    functions = {
        name
        for name, value in public_objects()
        if inspect.isfunction(value) or name.startswith("objectives.")
    }
    covered = {name.partition("/")[0] for name in CASES}
    assert not {name for name in functions - covered if not name.startswith(on_the_host)}


@pytest.mark.slow
@pytest.mark.parametrize("options", STREAMS.values(), ids=STREAMS)
def test_derivatives_stay_finite_at_repeated_singular_values(options, precision):
    system = BASE.replace(n_subcarriers=1)
    orthogonal = np.array([0.0, 0.5, -0.5, 1.0])
    gains = np.array([[1, 1, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0], [1e-7, 1e-7, 2e-7, 0]])
    channel = tj.Channel(*[np.tile(orthogonal, (4, 1))] * 2, gains)
    start = tj.design(system, channel)

    def total(x):
        link = (system, tj.Precoder(start.phases * x, start.delays), channel, x)
        weights = tj.digital_precoder(*link, **options)
        return tj.achievable_rate(*link, **options).sum() + weights.real.sum()

    one = jnp.ones(())
    assert np.isfinite(jax.jit(lambda x: jax.jvp(jax.grad(total), (x,), (x,)))(one)).all()
