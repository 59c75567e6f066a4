"""Compiling a function for the devices, or taking it from a store that outlives the process."""

import contextlib
import contextvars
import functools
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ttdjax._runtime.batching import block_plan
from ttdjax._runtime.compiling import compiler_options, fresh_numpy_views
from ttdjax._runtime.fingerprint import fingerprint
from ttdjax._runtime.jaxprs import nested, once_per_jaxpr
from ttdjax._runtime.memory import memory_limit
from ttdjax._runtime.tracing import Traced
from ttdjax.studies.engine.chunk import AXIS

_SAME, _SPLIT = PartitionSpec(), PartitionSpec(AXIS)


class Store(Protocol):
    """Executables by key, for one machine and one state of the libraries."""

    def get(self, key: str) -> bytes | None: ...
    def put(self, key: str, content: bytes) -> None: ...


_STORE: contextvars.ContextVar[Store | None] = contextvars.ContextVar("store", default=None)


@contextlib.contextmanager
def kept_in(store: Store | None) -> Iterator[None]:
    """Let the studies inside keep their programs there."""
    token = _STORE.set(store)
    try:
        yield
    finally:
        _STORE.reset(token)


class Call(NamedTuple):
    """`function(*shared, *sharded)` on each device's samples.

    Attributes:
        whole: Whether all devices get one result.
        like: The shapes of one sample's result, where that is known without tracing.
    """

    function: Callable[..., Any]
    shared: tuple[Any, ...]
    sharded: tuple[Any, ...]
    whole: bool = False
    like: PyTree = None

    @property
    def static(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.shared)
        rest = tuple(None if eqx.is_array(x) else x for x in leaves)
        return self.function, self.whole, structure, rest

    @property
    def arrays(self) -> tuple[list[Any], tuple[Any, ...]]:
        return fresh_numpy_views(
            list(filter(eqx.is_array, jax.tree.leaves(self.shared)))
        ), self.sharded

    @property
    def signature(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.arrays)
        return self.static, structure, *((x.shape, x.dtype) for x in leaves)


Executable = Callable[..., Any]


class Outcome(NamedTuple):
    """A call's result, and its seconds."""

    result: Any
    running: float
    compiling: float


class Compiler:
    """Compiles each call once for each set of shapes, in the background."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._pool = mesh, ThreadPoolExecutor(2)
        self._pending: dict[Any, Future[tuple[Executable, float]]] = {}
        self._ready: dict[Any, tuple[Executable, float]] = {}

    def begin(self, call: Call) -> bool:
        """Whether it is new. Its sharded arguments need only their shapes."""
        signature = call.signature
        if is_new := signature not in self._pending and signature not in self._ready:
            self._pending[signature] = _prepare(self._mesh, call, self._pool)
        return is_new

    def shapes(self, call: Call, size: int) -> PyTree:
        """Of the result for `size` samples."""
        split = NamedSharding(self._mesh, _SPLIT)
        if call.like is None:
            found, leading = _on_mesh.eval_shape(self._mesh, call.static, *call.arrays), ()
        else:
            found, leading = call.like, (size,)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*leading, *x.shape), x.dtype, sharding=split), found
        )

    def run(self, call: Call) -> Outcome:
        """Once nothing is being compiled, so that its time is fair."""
        self.begin(call)
        self._ready |= {signature: x.result() for signature, x in self._pending.items()}
        self._pending.clear()
        executable, compiling = self._ready[signature := call.signature]
        self._ready[signature] = executable, 0.0
        began = time.perf_counter()
        result = jax.block_until_ready(executable(*call.arrays))
        return Outcome(result, time.perf_counter() - began, compiling)


def _prepare(mesh: Mesh, call: Call, pool: Executor) -> Future[tuple[Executable, float]]:
    """A function of `call.arrays`, and the seconds that it took. Tracing is done here and now."""
    began, store = time.perf_counter(), _STORE.get()
    key = _key(mesh, call) if store else None
    if store and key and (content := store.get(key)):
        # The loader is not a stable part of JAX. Whatever fails in it must cost only time.
        with contextlib.suppress(Exception):
            loaded = _loaded(mesh, call, content), time.perf_counter() - began
            return pool.submit(lambda: loaded)
    lowered = _on_mesh.lower(mesh, call.static, *call.arrays)
    tracing = time.perf_counter() - began

    def compiled() -> tuple[Executable, float]:
        began, options = time.perf_counter(), compiler_options() | (_afresh() if key else {})
        executable = lowered.compile(options)
        if store and key:
            with contextlib.suppress(Exception):
                store.put(
                    key,
                    mesh.devices[0].client.serialize_executable(executable.runtime_executable()),
                )
        return executable, tracing + time.perf_counter() - began

    return pool.submit(compiled)


def _afresh() -> dict[str, Any]:
    """Options that JAX's own cache has not seen: what it loads is saved without its kernels."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        return {}
    return {"xla_disable_hlo_passes": uuid.uuid4().hex}  # No pass has that name.


@functools.partial(jax.jit, static_argnums=(0, 1), keep_unused=True)
def _on_mesh(mesh: Mesh, static: tuple[Any, ...], arrays: list[Any], sharded: Any) -> Any:
    function, whole, structure, rest = static

    def on_device(arrays: list[Any], sharded: Any) -> Any:
        given = iter(arrays)
        return function(
            *structure.unflatten([next(given) if x is None else x for x in rest]), *sharded
        )

    specs = {"in_specs": (_SAME, _SPLIT), "out_specs": _SAME if whole else _SPLIT}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(arrays, sharded)


def _key(mesh: Mesh, call: Call) -> str | None:
    """By the traces, so that no edit of a user's code can be missed; `None` if they hide some."""
    nodes = jax.tree.leaves(call.shared, is_leaf=lambda node: isinstance(node, Traced))
    programs = [node for node in nodes if isinstance(node, Traced)]
    leaves = jax.tree.leaves_with_path((call.shared, call.sharded))
    kinds = [
        getattr(x, "dtype", float) for x in jax.tree.leaves((call.shared, call.sharded, call.like))
    ]
    has_keys = any(jax.numpy.issubdtype(kind, jax.dtypes.prng_key) for kind in kinds)
    if mesh.is_multi_process or has_keys or any(_hides_code(x.jaxpr) for x in programs):
        return None
    found = fingerprint(
        [call.function.__name__, call.whole, mesh.size, block_plan(), memory_limit()],
        [program.program.key[0] for program in programs],
        [f"{path}{(x.shape, x.dtype) if hasattr(x, 'shape') else x}" for path, x in leaves],
        repr(sorted(jax.config.values.items())),
    )
    return None if found.opaque else found.digest


@once_per_jaxpr
def _hides_code(jaxpr: Jaxpr) -> bool:
    """A call to the host, or a rule for `vmap` other than ours, whose own function is empty."""
    return bool(jaxpr.effects) or any(
        any(
            part.eqns if "custom_vmap" in x.primitive.name else _hides_code(part)
            for part in nested(x)
        )
        for x in jaxpr.eqns
    )


def _loaded(mesh: Mesh, call: Call, content: bytes) -> Executable:
    """JAX's own way to do this loads a pickle."""
    same, split = NamedSharding(mesh, _SAME), NamedSharding(mesh, _SPLIT)
    executable = mesh.devices[0].client.deserialize_executable(content, list(mesh.devices), None)
    like = _on_mesh.eval_shape(mesh, call.static, *call.arrays) if call.like is None else call.like
    if len(executable.get_parameter_layouts()) != len(jax.tree.leaves(call.arrays)):
        raise TypeError("This JAX passes further arguments.")

    def joined(parts: list[Any]) -> Any:
        shape = parts[0].shape if call.whole else (len(parts) * len(parts[0]), *parts[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, same if call.whole else split, parts)

    def run(arrays: list[Any], sharded: Any) -> Any:
        inputs = jax.tree.leaves((jax.device_put(arrays, same), jax.device_put(sharded, split)))
        results = executable.execute_sharded(inputs).disassemble_into_single_device_arrays()
        return jax.tree.structure(like).unflatten(map(joined, results))

    return run
