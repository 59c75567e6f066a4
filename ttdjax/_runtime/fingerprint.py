"""Fingerprints: digests of what a program computes, independent of its source and its names."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ttdjax._runtime.jaxprs import once_per_jaxpr

# These parameters name an equation or say how to transform it. None changes what it computes.
_IGNORED = {"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy"}


class Fingerprint(NamedTuple):
    """The identity of a program. Equal programs have equal fingerprints.

    Attributes:
        digest: A hash that is the same in every process.
        opaque: The objects that a trace cannot inspect, such as host callbacks. They are compared
            by identity.
    """

    digest: str
    opaque: tuple[Any, ...] = ()


def fingerprint(*parts: Any) -> Fingerprint:
    """Digest jaxprs, concrete arrays, fingerprints and plain values, also in lists."""
    hasher, opaque = hashlib.sha256(), []

    def add(part: Any) -> None:
        if isinstance(part, ClosedJaxpr):
            part = fingerprint(_of_jaxpr(part.jaxpr), part.consts)
        elif isinstance(part, Jaxpr):
            part = _of_jaxpr(part)
        if isinstance(part, Fingerprint):
            opaque.extend(part.opaque)
            hasher.update(part.digest.encode())
        elif hasattr(part, "random_bits"):  # A PRNG's implementation, a tuple of its functions.
            add(part.name)
        elif isinstance(part, list | tuple):
            for item in (len(part), *part):
                add(item)
        elif hasattr(part, "__array__") and not isinstance(part, type):
            array = np.asarray(without_keys(part))
            hasher.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        elif " at 0x" in (text := repr(part)):
            opaque.append(part)
        else:
            hasher.update(f"{text};".encode())

    add(parts)
    return Fingerprint(hasher.hexdigest()[:32], tuple(opaque))


def is_key(array: Any) -> bool:
    """Tell whether `array` is a typed PRNG key, which NumPy cannot hold."""
    return isinstance(array, jax.Array) and jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key)


def without_keys(array: Any) -> Any:
    """Return a PRNG key as its integers, and any other array as it is."""
    return jax.random.key_data(array) if is_key(array) else array


@once_per_jaxpr
def _of_jaxpr(jaxpr: Jaxpr) -> Fingerprint:
    numbers: dict[Any, int] = {}

    def named(atoms: Iterable[Any]) -> list[Any]:
        return [
            np.asarray(x.val, x.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]
            if isinstance(x, Literal)
            else f"{numbers.setdefault(x, len(numbers))}:{x.aval}"
            for x in atoms
        ]

    inputs = named([*jaxpr.constvars, *jaxpr.invars])
    equations = [
        (
            equation.primitive.name,
            named([*equation.invars, *equation.outvars]),
            [item for item in sorted(equation.params.items()) if item[0] not in _IGNORED],
        )
        for equation in jaxpr.eqns
    ]
    return fingerprint(inputs, equations, named(jaxpr.outvars))
