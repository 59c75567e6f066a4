"""Every batched function under each kind of JAX's sharding. `test_sharding.py` runs this file."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ttdjax as tj
from ttdjax import objectives, sizing

SYSTEM = tj.System(16, 4, 11e-12, bandwidth=60e9, n_subcarriers=5)
CHAINED = SYSTEM.replace(wiring=tj.wiring.Serial(), losses=tj.Losses(0.3), delay_step=1e-12)
COARSE = SYSTEM.replace(phase_bits=3, delay_step=2e-12)
REAL = SYSTEM.replace(
    pattern=tj.patterns.Table([1.0, 2.0, 1.0], [-1.6, 0.0, 1.6]),
    phase_shifter=tj.Device([1, 0.9j, -0.8, -0.7j]),
    ttd=tj.Device.lines([0.0, 4e-12, 9e-12]),
)
PSI = np.linspace(-0.93, 0.85, 8, dtype=np.float32)
WEIGHTS = np.linspace(1, 2, 5, dtype=np.float32)
BRIEFLY = {"steps": 3, "starts": 2}


def own_objective(system, precoder, psi):
    return (WEIGHTS * tj.array_gain(system, precoder, psi)).mean()


def own_method(system, psi):
    return tj.matched(system, psi, tj.design(system, psi).delays / 2)


def channel(psi, **sizes):
    paths = jnp.stack([psi, psi / 2, -psi], axis=-1)
    return tj.Channel(paths, paths / 3, 1 + paths, **{"n_receive": 2, "n_chains": 2} | sizes)


def users(psi):
    return tj.MultiUser(channel(jnp.stack([psi, 0.3 - psi / 2], -1), n_receive=1, n_chains=1))


def gain_of(method, system=SYSTEM, aim=lambda psi: psi):
    return lambda psi: tj.array_gain(system, tj.design(system, aim(psi), method), aim(psi))


def scored(*functions, aim=lambda psi: psi, system=SYSTEM):
    return lambda psi: [f(system, tj.design(system, aim(psi)), aim(psi)) for f in functions]


def solved(psi):
    found = tj.Refine(objectives.min_gain, constraints=own_objective, **BRIEFLY).solve(COARSE, psi)
    return found.value, found.history, found.feasible


def maximum(wanted):
    found = tj.maximize(lambda x: -((x - wanted) ** 2), [0.1, 0.2], (0, 1), lambda x: 0.5 - x)
    return found.parameters, found.value


def both_ends(psi):
    seen = tj.studies.AngleError(0.0)(jax.random.key(0), SYSTEM, true := channel(psi))
    precoder, combiner = tj.design_both_ends(SYSTEM, COARSE, seen)
    return tj.achievable_rate(
        SYSTEM, precoder, true, 1.0, receiver=(COARSE, combiner), estimate=seen
    )


def from_matrices(psi):
    link = tj.MatrixChannel(tj.channel_matrix(SYSTEM, channel(psi)))
    methods = tj.Centered(), tj.AltMin(2)
    return [tj.achievable_rate(SYSTEM, tj.design(SYSTEM, link, x), link, 1.0) for x in methods]


def trained(psi):
    pilots = tj.matched(SYSTEM, np.linspace(-0.9, 0.9, 12), 0.0)
    samples = tj.training.measure(jax.random.key(0), SYSTEM, pilots, psi, 1e4)
    found = tj.training.estimate(SYSTEM, pilots, samples, np.linspace(-0.95, 0.95, 40))
    return found, tj.training.cramer_rao(SYSTEM, pilots, psi, 1.0)


CASES = {
    "formulas": lambda psi: [
        gain_of(method)(psi) for method in (tj.ClosedForm(), tj.DPP(), own_method)
    ],
    "signal_model": lambda psi: (
        gain_of(tj.Centered(), aim=lambda psi: tj.Steering(tj.steering(SYSTEM, psi)))(psi),
        objectives.min_gain(SYSTEM, tj.Weights(tj.weights(SYSTEM, tj.design(SYSTEM, psi))), psi),
    ),
    "chained": gain_of(tj.Centered(), CHAINED),
    "real_parts": lambda psi: (
        gain_of(tj.Refine(**BRIEFLY), REAL)(psi),
        tj.codes(REAL, tj.design(REAL, psi)),
    ),
    "both_ways": gain_of(tj.Centered(), SYSTEM.replace(wiring=tj.wiring.SerialBothWays()), users),
    "baselines": lambda psi: [gain_of(tj.JPTA(2))(psi), gain_of(tj.TwoStage(), aim=users)(psi)],
    "alternating": gain_of(tj.Alternating(2), aim=channel),
    "codebook": gain_of(tj.Codebook(tj.Centered(), 9)),
    "given": lambda psi: gain_of(tj.design(SYSTEM, 0.3))(psi),
    "refine": gain_of(tj.Refine(own_objective, **BRIEFLY)),
    "refine_link": gain_of(tj.Refine(objectives.Rate(1.0), steps=2, starts=5), aim=channel),
    "solve": solved,
    "scan": gain_of(tj.Refine(own_objective, steps=3, starts=4, screening_steps=2)),
    "maximize": jax.vmap(maximum),
    "targets": lambda psi: [
        gain_of(tj.Centered(), aim=lambda _, x=x: x)(psi)
        for x in (
            tj.Direction(psi, 1.2),
            tj.Point(jnp.stack([1 + 0 * psi, psi, psi], -1)),
            tj.WithData(psi, {"own": psi, "shared": 2.0}),
            tj.swept_beam(SYSTEM, psi, 0.2),
            tj.split_beam(SYSTEM, jnp.stack([psi, -psi], -1)),
            tj.split_beam(SYSTEM, jnp.stack([psi, -psi], -1), [1, 2]),
        )
    ],
    "gains": scored(tj.array_response, lambda s, p, _: tj.beam_pattern(s, p, [0.1, 0.2, 0.3])),
    "one_precoder": lambda psi: tj.array_gain(SYSTEM, tj.matched(SYSTEM, 0.3, 0.0), psi),
    "delays": lambda psi: (
        1e12 * tj.ideal_delays(SYSTEM, psi),
        1e12 * tj.device_delays(CHAINED, tj.design(CHAINED, psi)),
        tj.array_gain(SYSTEM, tj.matched(SYSTEM, psi, 0.0, 0.1), psi),
        tj.perturb(jax.random.key(0), CHAINED, tj.design(CHAINED, psi)).delays * 1e12,
    ),
    "objectives": scored(
        objectives.min_gain - 2 * objectives.frobenius,
        objectives.RobustGain(0.1, 3),
        objectives.Null(0.2),
        objectives.Sidelobes(0.1, 0.3),
    ),
    "matrices": scored(
        lambda s, p, _: [f(s, p) for f in (tj.phase_matrix, tj.delay_matrix, tj.analog_matrix)],
        lambda s, _, c: [tj.ideal_matrix(s, c), tj.channel_matrix(s, c)],
        aim=channel,
    ),
    "rates": scored(
        lambda *link: tj.achievable_rate(*link, [1.0, 2.0], allocation="water_filling"),
        lambda *link: tj.digital_precoder(*link, 1.0),
        lambda s, _, c: tj.energy_efficiency(s, tj.digital_rate(s, c, 1.0), 9.0),
        lambda s, _, c: tj.choose_paths(s, c, 1.0).gains,
        aim=channel,
    ),
    "both_ends": both_ends,
    "from_matrices": from_matrices,
    "training": trained,
    "sub_bands": scored(
        tj.user_gains,
        lambda *x: tj.user_rates(*x, 1.0),
        aim=lambda psi: tj.SubBands(jnp.stack([psi, psi / 2], -1), [2, 3]),
    ),
    "users": scored(
        lambda *link: tj.sum_rate(*link, 1.0, scheme="wmmse"),
        lambda *link: tj.user_rates(*link, 1.0),
        lambda *link: tj.multiuser_precoder(*link, 1.0),
        aim=users,
    ),
    "sizing": lambda psi: (
        sizing.gain_loss_bound(SYSTEM, psi),
        sizing.max_backoff(SYSTEM, abs(psi)),
        sizing.max_antennas(SYSTEM, abs(psi)),
        tj.path_spectrum(SYSTEM, 2 + psi),
    ),
    "bound": lambda psi: tj.bounds.mean_gain(SYSTEM, psi),
    "gradient": lambda psi: jax.vjp(lambda x: gain_of(tj.Centered())(x)[:, 0], psi)[1](psi),
}


@functools.cache
def expected(name):
    return jax.device_get(jax.jit(CASES[name])(PSI))


def mesh_of(kind, shape=(4,)):
    return jax.make_mesh(shape, ("x", "y")[: len(shape)], (kind,) * len(shape))


def assert_sharded_and_equal(found, wanted):
    for own, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert own.addressable_data(0).size <= own.size / 4
        np.testing.assert_allclose(own, other, atol=2e-3, rtol=1e-3)


def run_without_gathers(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert not re.findall(r"all-gather|all-to-all|collective-permute", compiled.as_text())
    return compiled(*arguments)


@pytest.mark.parametrize("way", ["set_mesh", "auto", "shard_map"])
@pytest.mark.parametrize("name", CASES)
def test_a_sharded_batch_stays_sharded(name, way):
    wanted, function = expected(name), CASES[name]
    mesh = mesh_of(AxisType.Auto if way == "auto" else AxisType.Explicit)
    psi = jax.device_put(PSI, NamedSharding(mesh, P("x")))
    if way == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    with jax.set_mesh(mesh) if way == "set_mesh" else contextlib.nullcontext():
        assert_sharded_and_equal(run_without_gathers(function, psi), wanted)


@pytest.mark.parametrize(
    ("name", "way"),
    # JAX itself wants `set_mesh` for a gradient, or a `vmap` of a loop, on an Explicit mesh.
    [(name, "explicit") for name in CASES if name not in ("gradient", "maximize")]
    + [
        (name, way)
        for name in ("formulas", "refine", "rates", "maximize")
        for way in ("set_mesh", "auto")
    ],
)
def test_without_jit(name, way):
    wanted, mesh = expected(name), mesh_of(AxisType.Auto if way == "auto" else AxisType.Explicit)
    with jax.set_mesh(mesh) if way != "explicit" else contextlib.nullcontext():
        found = CASES[name](jax.device_put(PSI, NamedSharding(mesh, P("x"))))
    assert_sharded_and_equal(found, wanted)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("spec", [P("x", "y"), P(("x", "y")), P("x")])
def test_a_mesh_of_two_axes(kind, spec):
    psi, function = PSI.reshape(4, 2), gain_of(tj.Centered())
    sharded = jax.device_put(psi, NamedSharding(mesh_of(kind, (2, 2)), spec))
    found = jax.jit(function)(sharded)
    assert found.addressable_data(0).size < found.size
    np.testing.assert_allclose(found, function(psi), atol=1e-5)


def test_shard_map_over_one_of_two_axes_and_over_a_weight():
    def value(weight):
        def weighted(system, precoder, psi):
            return weight[0] * own_objective(system, precoder, psi)

        method = tj.Refine(weighted, constraints=objectives.mean_gain, **BRIEFLY)
        return method.solve(SYSTEM, 0.9).value[None]

    mesh, weights = mesh_of(AxisType.Auto, (2, 2)), np.array([1.0, 3.0], np.float32)
    found = jax.shard_map(value, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    np.testing.assert_allclose(jax.jit(found)(weights), weights * value(weights[:1]), 1e-3)


def test_vmap_over_a_sharded_batch():
    with jax.set_mesh(mesh_of(AxisType.Auto)):
        found = run_without_gathers(jax.vmap(CASES["formulas"]), jax.device_put(PSI, P("x")))
    assert_sharded_and_equal(found, expected("formulas"))


class Scaled(tj.Method):
    factor: jax.Array

    def __call__(self, system, psi):
        return tj.matched(system, psi, self.factor * tj.design(system, psi).delays)


@pytest.mark.parametrize("way", ["set_mesh", "auto", "shard_map"])
def test_the_gradient_by_shared_numbers_sums_over_the_devices(way):
    def gains(shared, psi):
        system = CHAINED.replace(t_max=3e-12 * shared[0], delay_step=None)
        link = channel(psi)
        rate = tj.achievable_rate(system, tj.design(system, link), link, shared[1])
        best = tj.Refine(shared[1] * objectives.mean_gain, **BRIEFLY).solve(system, psi).value
        moved = tj.array_gain(
            system, tj.design(system, psi, tj.Refine(polish=True, **BRIEFLY)), 0.3
        )
        return (
            moved.mean(axis=-1)
            + rate
            + best
            + gain_of(Scaled(shared[1]), system)(psi).mean(axis=-1)
        )

    def slope(function, *arguments):
        return jax.jit(jax.grad(lambda *x: function(*x).sum()))(*arguments)

    wanted = slope(gains, shared := np.array([1.0, 0.8], np.float32), PSI)
    mesh = mesh_of(AxisType.Auto if way == "auto" else AxisType.Explicit)
    if way == "shard_map":
        gains = jax.shard_map(gains, in_specs=(P(), P("x")), out_specs=P("x"))
    with jax.set_mesh(mesh):
        found = slope(gains, jnp.array(shared), jax.device_put(PSI, P("x")))
    np.testing.assert_allclose(found, wanted, 1e-2)


def test_a_function_may_close_over_arrays_of_the_mesh():
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        weights, psi = jnp.array(WEIGHTS), jax.device_put(PSI, P("x"))
        weighted = tj.Refine(lambda *x: (weights * tj.array_gain(*x)).mean(), **BRIEFLY)
        assert_sharded_and_equal(run_without_gathers(gain_of(weighted), psi), expected("refine"))

        def tied(system, psi):
            return tj.matched(system, psi, tj.design(system, psi).delays * weights[0] / 2)

        with pytest.warns(RuntimeWarning, match="Make that array with NumPy"):
            assert_sharded_and_equal(gain_of(tied)(psi), expected("formulas")[2])
        with pytest.raises(tj.InputError, match="Make that array with NumPy"):
            tj.studies.monte_carlo(SYSTEM, {"own": tied}, 8)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("shape", [(4,), (2,)])
def test_a_study_under_a_mesh(kind, shape):
    def run(**options):
        methods = {"own": Scaled(jnp.array(0.5)), "given": tj.design(SYSTEM, 0.3)}
        methods |= {"table": tj.Codebook(tj.Centered(), 8)}
        system = SYSTEM.replace(t_max=jnp.array(11e-12))
        return tj.studies.monte_carlo(system, methods, **options).mean_gain

    wanted = run(n_samples=30), run(targets=PSI)
    with jax.set_mesh(mesh := mesh_of(kind, shape)):
        found = run(n_samples=30), run(targets=jax.device_put(PSI, P("x")))
        assert jax.sharding.get_mesh() == mesh
    np.testing.assert_allclose(found, wanted, 1e-5)


def test_fit_counts_each_target_once_on_any_number_of_devices():
    def score(value, psi):
        return -((value - psi) ** 2)

    def fitted():
        return tj.fit(score, jnp.array(0.1), PSI[:7], steps=200, held_out=0).parameters

    np.testing.assert_allclose(fitted(), PSI[:7].mean(), atol=1e-3)
    with jax.set_mesh(mesh_of(AxisType.Explicit, (2,))):
        np.testing.assert_allclose(fitted(), PSI[:7].mean(), atol=1e-3)
