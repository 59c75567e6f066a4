"""Memory, by the compiler's own count, and what can be checked of a GPU without one."""

import functools
import gc
import mmap
import re
import sys
from types import SimpleNamespace

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import METHODS, SMALL
from ttdjax._runtime import cache, compiling, memory, tables
from ttdjax._runtime.jaxprs import nested

WIDE = tj.System(n_subcarriers=3300)


@pytest.fixture
def backend(request, monkeypatch):
    """Plans as for that device. Each has shapes of its own, so no trace serves the other."""
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    return request.param


def greedy_objective(system, precoder, psi):
    phases = precoder.phases.ravel()
    pairs = jnp.sin(phases[:, None] * phases[None])
    return (pairs @ pairs).max()


def greedy_method(system, psi):
    pairs = jnp.sin(psi * jnp.outer(jnp.arange(700.0), jnp.arange(700.0)))
    return tj.Precoder((pairs @ pairs)[:16, :16], jnp.zeros(16))


def designing(method):
    return lambda psi: tj.design(WIDE, psi, method)


def on_channels(function):
    def run(psi):
        paths = jnp.stack([psi, psi / 2, psi / 3, -psi], axis=-1)
        channel = tj.Channel(paths, paths, 1.0)
        return function(channel, tj.design(WIDE, channel))

    return run


def sum_rate(psi):
    paths = jnp.stack([psi, psi / 2, -psi], axis=-1)[..., None]
    users = tj.MultiUser(tj.Channel(paths, paths, 1.0, n_receive=1))
    return tj.sum_rate(WIDE, tj.design(WIDE, users), users, 1.0)


PROGRAMS = {
    "jpta": designing(tj.JPTA()),
    "line_search": designing(tj.JPTA(update="line_search")),
    "refine": designing(tj.Refine()),
    "traced_band": lambda psi: tj.design(WIDE.replace(bandwidth=psi[0] * 3e10), psi, tj.Refine()),
    "min_gain": designing(tj.Refine(tj.objectives.min_gain)),
    "greedy_objective": designing(tj.Refine(greedy_objective)),
    "greedy_method": designing(greedy_method),
    "gain": lambda psi: tj.array_gain(WIDE, tj.design(WIDE, psi), psi),
    "rate": on_channels(
        lambda c, p: tj.achievable_rate(WIDE, p, c, [1.0, 2.0], allocation="water_filling")
    ),
    "digital_rate": on_channels(lambda c, _: tj.digital_rate(WIDE, c, 1.0)),
    "sum_rate": sum_rate,
}


@functools.cache
def jitted(name):
    """Keeps the trace from one test to the next."""
    return jax.jit(lambda psi: PROGRAMS[name](psi))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize(
    ("backend", "limit", "budget"),
    [("cpu", 0.06, 0.06e9), ("gpu", 1, 0.5e9)],
    indirect=["backend"],
)
def test_scratch_stays_within_the_budget(name, backend, limit, budget, monkeypatch):
    monkeypatch.setenv("TTDJAX_MEMORY_GB", str(limit))
    psi = jax.ShapeDtypeStruct((1000 if backend == "cpu" else 2000,), jnp.float32)
    compiled = jitted(name).lower(psi).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < budget


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["gpu"], indirect=True)
@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_export_for_cuda_without_the_host(name, backend, monkeypatch):
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "16")
    psi = jax.ShapeDtypeStruct((2000,), jnp.float32)
    export = jax.export.export(jitted(name), platforms=["cuda"])
    text = export(psi).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text)
    assert "cusolver" not in text


@pytest.mark.parametrize("backend", ["gpu"], indirect=True)
def test_large_matrices_reach_cusolver_in_bounded_stacks(backend):
    def rate(key):
        channels = tj.random_channel(key, WIDE, 20, n_paths=9, n_receive=9)
        return tj.digital_rate(WIDE, channels, 1.0)

    text = jax.export.export(jax.jit(rate), platforms=["cuda"])(jax.random.key(0)).mlir_module()
    stacks = re.findall(r"cusolver_syevd.*: \(tensor<(\d+)x9x9xcomplex", text)
    assert stacks and all(int(size) <= 2048 for size in stacks)


def loops_in(function, *arguments):
    """The names of all loops and branches in a trace, with the count of each loop that has one."""

    def walk(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name in ("scan", "while", "cond"):
                yield equation.primitive.name, equation.params.get("length")
            for part in nested(equation):
                yield from walk(part)

    return list(walk(jax.make_jaxpr(function)(*arguments).jaxpr))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["gpu"], indirect=True)
def test_a_card_is_filled_and_never_waits_for_the_host(backend, monkeypatch):
    def of(method, count=4096):
        return loops_in(lambda psi: tj.design(tj.System(), psi, method), jnp.zeros(count))

    monkeypatch.setenv("TTDJAX_MEMORY_GB", "15")
    jax.clear_caches()  # The small products of earlier tests were traced for a CPU.
    for method in (tj.TwoStage(), tj.Refine(), tj.Refine(lambda *x: tj.array_gain(*x).min())):
        assert {name for name, _ in of(method, 8)} == {"scan"}
    assert of(tj.JPTA()) == [("scan", tj.JPTA().iterations)]
    monkeypatch.setenv("TTDJAX_BLOCK_GB", "0.1")
    assert of(tj.JPTA(), 4097)[0][1] > 10
    monkeypatch.setenv("TTDJAX_BLOCK_GB", "huge")
    with pytest.raises(tj.InputError, match="TTDJAX_BLOCK_GB = 'huge'"):
        of(tj.JPTA(), 4098)
    jax.clear_caches()


def test_a_table_is_sent_to_the_device_once_at_each_precision():
    field, psi = np.full((32, 181), 1 + 1e-9j), np.array([0.1, 0.4])
    system = SMALL.replace(pattern=tj.patterns.Table(field, np.linspace(-1.6, 1.6, 181)))
    field *= 2  # The user's array stays the user's.

    def table():
        return compiling.fresh_numpy_views(system).pattern.field

    assert table() is table() and table().dtype == jnp.complex64
    with jax.enable_x64(True):
        np.testing.assert_array_equal(table(), field / 2)
    copies = tables._COPIES[key := id(system.pattern.field)]
    copies.clear()
    study = tj.studies.monte_carlo(system, {"own": tj.Centered()}, targets=psi, chunk_size=1)
    assert any(isinstance(place, jax.NamedSharding) for _, place in copies)
    wanted = tj.array_gain(SMALL, tj.design(SMALL, psi, tj.Centered()), psi).mean()
    np.testing.assert_allclose(study.mean_gain, wanted, rtol=1e-5)
    system = study = None
    jax.clear_caches()
    gc.collect()
    assert key not in tables._COPIES


def test_a_card_without_statistics_gets_a_small_plan(monkeypatch):
    card = SimpleNamespace(platform="gpu", device_kind="Card", memory_stats=lambda: None)
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    with pytest.warns(RuntimeWarning, match="Card does not report its memory.* 2 GB"):
        assert memory._available_bytes.__wrapped__() / 2 == 2e9


@pytest.mark.parametrize("backend", ["gpu"], indirect=True)
def test_gpu_processes_share_neither_a_cache_nor_their_autotuning(backend, monkeypatch, tmp_path):
    monkeypatch.setenv("TTDJAX_CACHE", str(tmp_path))
    assert not compiling.compiler_options()
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    assert compiling.compiler_options() == {"xla_gpu_shard_autotuning": False}
    with cache.keeping_programs():
        assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("objective", [lambda *x: jnp.log(tj.array_gain(*x)).mean(), "rate"])
def test_starts_side_by_side_find_the_same(objective, monkeypatch):
    target = np.array([0.9, -0.7, 1.0])
    if objective == "rate":
        objective, target = tj.objectives.Rate(1.0), tj.random_channel(jax.random.key(0), SMALL, 3)
    in_turn = tj.Refine(objective, steps=30).solve(SMALL, target).value
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    together = tj.Refine(objective, steps=30).solve(SMALL, target).value
    jax.clear_caches()
    np.testing.assert_allclose(together, in_turn, 2e-3)


@pytest.mark.slow
def test_an_exported_refinement_designs_the_same():
    psi = jnp.array([0.9, -0.4])
    exported = jax.export.export(jax.jit(lambda x: tj.design(SMALL, x, METHODS["refine"])))(psi)
    expected = tj.design(SMALL, psi, METHODS["refine"])
    np.testing.assert_allclose(
        *(tj.array_gain(SMALL, x, psi).mean(axis=1) for x in (exported.call(psi), expected)), 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["gpu"], indirect=True)
def test_a_study_of_slow_designs_has_small_chunks_and_lowers_for_cuda(backend, monkeypatch):
    from ttdjax.studies.engine import compiled

    lowered = []

    def stop_at_the_totals(self, call):
        arrays, static = compiled.split(call)
        program = jax.jit(lambda *inputs: compiled.on_mesh(self._mesh, static, *inputs))
        exported = jax.export.export(program, platforms=["cuda"])(arrays, call.sharded)
        lowered.append(exported.out_avals[0].shape)
        if call.whole:
            raise KeyboardInterrupt
        zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in exported.out_avals]
        return compiled.Timed(jax.tree.unflatten(exported.out_tree, zeros), 0.0, 0.0)

    monkeypatch.setattr(compiled.Compiler, "run", stop_at_the_totals)
    with pytest.raises(KeyboardInterrupt):
        tj.studies.monte_carlo(tj.System(n_subcarriers=127), {"own": tj.Refine.thorough()}, 10**6)
    assert len(lowered) == 4 and 1 < lowered[0][0] < 1000


def test_what_cannot_fit_is_refused_with_estimate_and_limit(monkeypatch):
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "0.5")
    with pytest.raises(tj.InputError, match=r"about 1.09 GB, and the limit is 0.5 GB"):
        tj.design(tj.System(), np.zeros(1_000_000))
    with pytest.raises(tj.InputError, match="n_antennas = 1099511627776.*limit"):
        tj.design(tj.System(n_antennas=2**40), 0.5)
    with pytest.raises(tj.InputError, match="One target would take"):
        tj.design(tj.System(2**14), 0.5, tj.Refine(greedy_objective))
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "lots")
    with pytest.raises(tj.InputError, match="TTDJAX_MEMORY_GB"):
        tj.design(SMALL, 0.5)


@pytest.mark.parametrize(
    ("files", "address_space"),
    [
        ({"job/step/memory.max": "max", "job/memory.max": "600000000"}, None),
        ({"memory/job/step/memory.limit_in_bytes": "600000000"}, None),
        ({"memory.max": "600000000"}, None),
        ({}, 600_000_000 + 1000 * mmap.PAGESIZE),
    ],
    ids=["version_2", "version_1", "container", "ulimit"],
)
def test_the_limit_follows_the_job(files, address_space, tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/self/cgroup": "4:memory:/job/step\n0::/job/step\n", "proc/self/statm": "1000 9"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_available_bytes", memory._available_bytes.__wrapped__)
    monkeypatch.setattr(resource, "getrlimit", lambda _: [address_space or resource.RLIM_INFINITY])
    with pytest.raises(tj.InputError, match="the limit is 0.3 GB"):
        tj.design(tj.System(), np.zeros(1_000_001))


def test_the_limit_follows_the_machine_on_windows(monkeypatch):
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=6e8))
    assert memory._available_bytes.__wrapped__() == 6e8


def test_mappings_are_counted_against_the_allowance(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.share_of_mappings() == 0
    for name, text in {"sys/vm/max_map_count": b"400\n", "self/maps": b"caf\xe9\n" * 100}.items():
        (tmp_path / "proc" / name).parent.mkdir(parents=True)
        (tmp_path / "proc" / name).write_bytes(text)
    assert memory.share_of_mappings() == pytest.approx(0.25, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["design", "sweep"])
def test_many_sizes_do_not_pile_up_programs(through, monkeypatch):
    sizes, held = [24, 28, 36, 40, 44, 52], []

    def n_programs():
        return len(jax.extend.backend.get_backend().live_executables())

    def run():
        jax.clear_caches()
        gc.collect()
        held[:] = [n_programs()]
        if through == "sweep":
            study = {"targets": np.array([0.7]), "progress": lambda *_: held.append(n_programs())}
            over, methods = {"n_antennas": sizes}, {"theorem": tj.ClosedForm()}
            return tj.studies.sweep(SMALL, over, methods, **study).mean_gain.values
        found = []
        for count in sizes:
            system = tj.System(n_antennas=count, n_ttd=4, n_subcarriers=9)
            found.append(np.asarray(tj.design(system, 0.7, tj.ClosedForm()).delays))
            held.append(n_programs())
        return found

    expected = run()
    growth = max(held) - held[0]
    monkeypatch.setattr(memory, "share_of_mappings", lambda: (n_programs() - held[0]) * 3 / growth)
    np.testing.assert_array_equal(run(), expected)
    assert max(held) - held[0] <= growth / 2
