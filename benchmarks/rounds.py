"""The serial rounds of the main programs, as lowered for a CUDA card: counted, not timed.

A round is one pass through the body of a loop, for which the host must start kernels. A loop that
may stop early counts with its limit, and a branch as if it were taken.
"""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import ttdjax as tj
from benchmarks.own_objective import bits

COUNT = 4096
# JAX takes three quarters of a card of 40 GB, and the default limit is half of that.
LIMIT_GB = 40 * 0.75 / 2
_NAME = r"([^(]+)"


def serial_rounds(function: Callable[..., object], *arguments: object) -> int:
    """Count the rounds of all loops in the StableHLO that JAX exports for CUDA."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    parts = re.split(rf"\n  func\.func \w+ @{_NAME}", text)
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))

    @functools.cache
    def rounds_in(name: str) -> int:
        total, known, loops, lines = 0, {}, [(0, 1)], iter(bodies[name].splitlines())
        for line in lines:
            depth = len(line) - len(line.lstrip())
            loops = [loop for loop in loops if loop[0] < depth] or [(0, 1)]
            known |= _constants(line)
            if line.strip() == "cond {":
                test = "\n".join(iter(lines.__next__, " " * depth + "} do {"))
                known |= _constants(test)
                limit = max(known.get(x, 0) for x in re.findall(r"%\w+", test))
                assert limit, f"This loop names no limit: {test}"
                loops.append((depth, loops[-1][1] * limit))
                total += loops[-1][1]
            total += sum(loops[-1][1] * rounds_in(x) for x in re.findall(f"call @{_NAME}", line))
        return total

    return rounds_in("main")


def _constants(code: str) -> dict[str, int]:
    pattern = r"(%\w+) = stablehlo\.constant dense<(\d+)> : tensor<i\d+>"
    return {name: int(value) for name, value in re.findall(pattern, code)}


@contextlib.contextmanager
def planned_for_a_card() -> Iterator[None]:
    """Let the library plan its blocks and loops as it would on that card."""
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.dict(os.environ, TTDJAX_MEMORY_GB=str(LIMIT_GB)),
    ):
        yield


def programs(count: int) -> dict[str, tuple[Callable[..., object], object]]:
    """Return each program, with a batch for it."""
    system, psi = tj.System(), np.zeros(count, np.float32)
    channels = jax.eval_shape(lambda: tj.random_channel(jax.random.key(0), system, count))
    leaves, structure = jax.tree.flatten(channels)

    def designing(method: Callable[..., tj.Precoder]) -> tuple[Callable[..., object], object]:
        return lambda psi: tj.design(system, psi, method), psi

    def rate(leaves: list[jax.Array]) -> jax.Array:
        channel = structure.unflatten(leaves)
        return tj.achievable_rate(system, tj.design(system, channel), channel, 1.0)

    best_rate = tj.Refine(tj.objectives.Rate(1.0))
    return {
        "ClosedForm and array_gain": (
            lambda x: tj.array_gain(system, tj.design(system, x), x),
            psi,
        ),
        "ClosedForm and achievable_rate": (rate, leaves),
        "JPTA": designing(tj.JPTA()),
        "Refine": designing(tj.Refine()),
        "Refine, an objective of your own": designing(tj.Refine(bits)),
        "Refine(min_gain)": designing(tj.Refine(tj.objectives.min_gain)),
        "Refine(Rate)": (lambda x: tj.design(system, structure.unflatten(x), best_rate), leaves),
    }


def on_a_card() -> None:
    print(f"serial rounds for {COUNT} targets, lowered for CUDA and 40 GB: counted, not timed")
    jax.clear_caches()  # Earlier traces were planned for the CPU.
    with planned_for_a_card():
        for name, (function, batch) in programs(COUNT).items():
            print(f"  {name:<46}{serial_rounds(function, batch):>10,}", flush=True)


if __name__ == "__main__":
    on_a_card()
