"""What XLA's GPU compiler makes of each program, for an H100 that is only described."""

import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from benchmarks.gpu.programs import PROGRAMS, study
from ttdjax._runtime.cost import cost_of
from ttdjax._runtime.jaxprs import stage
from ttdjax.studies.engine import chunk, compiled

COUNT, CHANNELS = 65_536, 4096
_CARD_BYTES = 85e9
# JAX takes three quarters of the card, and the default limit is half of that.
LIMIT_GB = _CARD_BYTES * 0.75 / 2 / 1e9
_H100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: {_CARD_BYTES:.0f} memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
"""
# These operations only name or regroup values, or start other computations.
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
# The limits for `Refine` on a user's objective.
_MOST_KERNELS, _MOST_WAITS = 300, 2
_CONTROL = {"while", "conditional", "call"}
_ROW = "{:<16}{:>8}{:>13}{:>9}{:>7}{:>10}{:>11}"


class Report(NamedTuple):
    """The measures of one compiled program.

    Attributes:
        kernels: Each counts once, also if a loop repeats it.
        waits: The conditionals, and the loops without a fixed count. The host waits at each.
        used: The bytes of XLA's temporaries and results.
        planned: The estimate of those bytes from the trace, by which ttdjax sizes its blocks.
    """

    seconds: float
    kernels: int
    waits: int
    used: float
    planned: float


def count_kernels(text: str) -> tuple[int, int]:
    """Return the kernels and the waits in the text of a compiled program."""
    found = re.findall(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: body for _, name, body in found}
    pending, seen, kernels, waits = [name for entry, name, _ in found if entry], set(), 0, 0
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        for line in bodies[name].splitlines():
            if (match := re.search(r" = .*?[\]})] ([a-z][a-z\-]*)\(", line)) is None:
                continue
            if match[1] in _CONTROL:
                attributes = line[match.end() :].partition(")")[2].partition("metadata=")[0]
                pending += [x for x in re.findall(r"[\w.\-]+", attributes) if x in bodies]
                waits += match[1] != "call" and "known_trip_count" not in line
            else:
                kernels += match[1] not in _NO_KERNEL
    return kernels, waits


@contextlib.contextmanager
def planned_for_a_card() -> Iterator[None]:
    """Let the library plan its blocks and loops as it would on that card."""
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.dict(os.environ, TTDJAX_MEMORY_GB=str(LIMIT_GB)),
    ):
        yield


def described_card() -> Any:
    """Return the device to compile for."""
    return topologies.get_topology_desc(
        platform="cuda", target_config=_H100, topology="1x1x1"
    ).devices[0]


def compile_program(name: str, card: Any) -> tuple[int, Report]:
    """Return the number of targets, and the report of a program for so many."""
    mesh = Mesh(np.array([card]), (chunk.AXIS,))
    with planned_for_a_card():
        if name == "study":
            return COUNT, _compile_a_chunk(mesh)
        function, batch, *_ = PROGRAMS[name]
        count = CHANNELS if name == "refine_rate" else COUNT
        return count, _compile(function, mesh, jax.eval_shape(lambda: batch(count)))


def _compile(function: Callable[..., PyTree], mesh: Mesh, *arguments: PyTree) -> Report:
    def on_card(x: jax.Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            x.shape,
            jax.dtypes.canonicalize_dtype(x.dtype),
            sharding=NamedSharding(mesh, PartitionSpec()),
        )

    lowered = jax.jit(function).lower(*jax.tree.map(on_card, arguments))
    began = time.process_time()
    program = lowered.compile()
    seconds, memory = time.process_time() - began, program.memory_analysis()
    assert memory is not None
    used = memory.temp_size_in_bytes + memory.output_size_in_bytes
    planned = cost_of(stage(function, *arguments)[0]).peak
    return Report(seconds, *count_kernels(program.as_text() or ""), used, planned)


class _ChunkIsDoneError(Exception):
    pass


def _compile_a_chunk(mesh: Mesh) -> Report:
    """Compile each stage that a study would run, and hand it zeros for the stage's result."""
    reports = []

    def instead(_: compiled.Compiler, call: compiled.Call) -> compiled.Timed:
        arrays, static = compiled.split(call)
        function = lambda *inputs: compiled.on_mesh(mesh, static, *inputs)  # noqa: E731
        reports.append(_compile(function, mesh, arrays, call.sharded))
        if call.whole:
            raise _ChunkIsDoneError
        shapes = jax.eval_shape(function, arrays, call.sharded)
        return compiled.Timed(
            jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), shapes), 0, 0
        )

    with (
        mock.patch.object(compiled.Compiler, "run", instead),
        contextlib.suppress(_ChunkIsDoneError),
    ):
        study(COUNT)
    seconds, kernels, waits, used, planned = zip(*reports, strict=True)
    return Report(sum(seconds), sum(kernels), sum(waits), max(used), max(planned))


def compile_all(names: list[str]) -> bool:
    """Print a line for each program, and tell whether all stay within their plan and limits."""
    card, within = described_card(), True
    print(f"Compiled by JAX {jax.__version__} for an H100, and not run.")
    print(
        _ROW.format(
            "program", "targets", "compile (s)", "kernels", "waits", "XLA (GB)", "plan (GB)"
        )
    )
    for name in names:
        count, (seconds, kernels, waits, used, planned) = compile_program(name, card)
        within &= (fits := used <= min(planned, LIMIT_GB * 1e9))
        sizes = (f"{x / 1e9:.2f}" for x in (used, planned))
        row = _ROW.format(name, count, f"{seconds:.1f}", kernels, waits, *sizes)
        within &= (
            is_lean := name != "refine_own" or (kernels <= _MOST_KERNELS and waits <= _MOST_WAITS)
        )
        print(row + "  EXCEEDS THE PLAN" * (not fits) + "  TOO MANY" * (not is_lean), flush=True)
    return within
