"""What `design` needs from a method."""

import abc
import copy
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ttdjax._runtime.calls import Call, is_outermost, run
from ttdjax._runtime.jaxprs import is_traced, one_of
from ttdjax._runtime.tracing import is_foreign, is_overridden, trace
from ttdjax.checks import common_shape
from ttdjax.errors import InputError
from ttdjax.methods.rounding import shifted_into_range
from ttdjax.model.devices import lost_digits
from ttdjax.model.network import map_chains, one_chain
from ttdjax.model.precoder import Precoder, check_precoder
from ttdjax.model.system import System
from ttdjax.model.targets import AnyTarget, batch_shape, beams_of, is_link

# What can go wrong with a design, and what to do about it.
FAULTS = {
    "failed": (
        "The objective, its gradient or the method's result is not finite (NaN or infinite)",
        "Look for a logarithm, root or division at zero.",
    ),
    "clipped": (
        "The delays span more than t_max and the wiring allow, and were clipped",
        "That costs gain: on parallel TTDs, keep the longest within t_max of the shortest.",
    ),
    "infeasible": (
        "The constraints are not met",
        "Refine.solve gives the violation. Loosen them, or try Refine.thorough or finer hardware.",
    ),
}
Faults = dict[str, Bool[Array, "..."]]


class Designs(NamedTuple):
    """A batch of precoders and, for some of `FAULTS`, which of them have it."""

    precoder: Precoder
    faults: Faults


class Method(eqx.Module):
    """A way from one target to a precoder, which `design` then fits to the hardware."""

    @abc.abstractmethod
    def __call__(self, system: System, target: Any) -> Precoder: ...

    def sized_for(self, *systems: System) -> "Method":
        """A copy whose static sizes suffice for the values of all these systems.

        Called before tracing. Where a system is traced all the same, sizes hold for any values.
        """
        return self

    def traced_for(self, system: System, target: AnyTarget) -> "Method":
        """A copy that holds what its users' functions compute now, for targets like these."""
        if not is_foreign(self):
            return self
        one = one_of(target, batch_shape(target))
        if self._per_beam:
            beams = jax.eval_shape(beams_of, one)
            system, one = one_chain(system), one_of(beams, batch_shape(beams))
        return _UserMethod(trace("The method", self, system, one), self._per_beam)

    def over_batch(self, system: System, target: AnyTarget) -> Designs:
        """A precoder for every beam of `target`."""
        precoder = for_each(self, system, target, self._per_beam)
        return Designs(precoder, {"failed": ~is_finite(precoder)})

    @property
    def _per_beam(self) -> bool:
        """Whether it designs each RF chain of a link on its own."""
        return True

    def _groundwork(self, system: System, target: AnyTarget) -> Call | None:
        """A part of `over_batch` that is worth a program of its own, if there is one."""
        return None

    def _after_groundwork(self, system: System, target: AnyTarget, groundwork: Any) -> Designs:
        """The rest, given that part's result."""
        raise NotImplementedError


class Improver(Method):
    """A method that starts from `init`, and is sized with it."""

    init: eqx.AbstractVar[Any]

    def sized_for(self, *systems: System) -> "Improver":
        if self.init is None:
            return self
        return replaced(self, init=as_method(self.init).sized_for(*systems))


if TYPE_CHECKING:
    MethodLike = Method | Precoder | Callable[[System, Any], Precoder]
else:
    MethodLike = Any


def run_method(
    jitted: Callable[..., Any], system: System, target: AnyTarget, method: Method, *rest: Any
) -> Any:
    """Call it with these and, outside of any trace, with the method's groundwork."""
    if not is_outermost(system, target, method):
        return jitted(system, target, method, *rest)
    return run((jitted, system, target, method, *rest), method._groundwork(system, target))


def replaced(method: Method, /, **fields: Any) -> Any:
    """A changed copy. `dataclasses.replace` calls `__init__`, which a subclass may have changed."""
    changed = copy.copy(method)
    vars(changed).update(fields)
    return changed


def for_each(
    one: Callable[..., Any], system: System, target: AnyTarget, is_per_beam: bool, *own: Any
) -> Any:
    """`one(system, target, *own)` for each beam, or else for each whole link."""
    each = beams_of(target) if is_per_beam else target
    shape = batch_shape(each)
    chains = shape if is_per_beam and is_link(target) else ()
    return map_chains(one, system, chains, *((x, shape) for x in (each, *own)))


def is_finite(precoder: Precoder) -> Bool[Array, "..."]:
    """Whether each precoder of a batch holds only finite numbers."""
    return jnp.isfinite(precoder.phases.sum(axis=(-2, -1)) + precoder.delays.sum(axis=-1))


def as_method(method: Any, name: str = "method") -> Method:
    """A built-in method as it is; a user's function or a given precoder wrapped as one."""
    if isinstance(method, Method):
        # The parent's way through a batch need not pass through a subclass's own code.
        is_own = is_overridden(method, "__call__", "solve")
        return _UserMethod(method, method._per_beam) if is_own else method
    if isinstance(method, Precoder):
        return _Given(method)
    if isinstance(method, type):
        raise InputError(f"{name} is the class {method.__name__}. Call it: {method.__name__}().")
    if not callable(method):
        raise InputError(
            f"{name} = {method!r} must be a method such as ttdjax.ClosedForm(), or a function "
            "(system, target) -> Precoder."
        )
    return _UserMethod(method)


class _UserMethod(Method):
    function: Callable[..., Any]
    is_per_beam: bool = eqx.field(static=True, default=True)

    def __call__(self, system: System, target: Any) -> Precoder:
        precoder = self.function(system, target)
        check_precoder(system, precoder, "The method's result")
        if precoder.batch_shape != batch_shape(beams_of(target)):
            more = " for each RF chain" if is_link(target) else ", not a batch"
            raise InputError(f"A method gets one target and must return one precoder{more}.")
        return precoder

    @property
    def _per_beam(self) -> bool:
        return self.is_per_beam

    def sized_for(self, *systems: System) -> Method:
        if not isinstance(self.function, Method):
            return self
        return replaced(self, function=self.function.sized_for(*systems))

    def over_batch(self, system: System, target: AnyTarget) -> Designs:
        return _in_range(system, super().over_batch(system, target).precoder)


class _Given(Method):
    precoder: Precoder

    def __call__(self, system: System, target: Any) -> Precoder:
        return self.precoder

    def over_batch(self, system: System, target: AnyTarget) -> Designs:
        check_precoder(system, self.precoder, "The given precoder")
        given, shape = self.precoder.batch_shape, batch_shape(beams_of(target))
        if common_shape(precoder=given, target=shape) != shape:
            raise InputError(f"The given precoders {given} outnumber the targets {shape}.")
        precoder = jax.tree.map(
            lambda x: jnp.broadcast_to(x, shape + x.shape[len(given) :]), self.precoder
        )
        return _in_range(system, precoder)


def _in_range(system: System, precoder: Precoder) -> Designs:
    shifted, clipped = shifted_into_range(system, precoder)
    return Designs(shifted, {"failed": ~is_finite(precoder), "clipped": clipped})


def report(system: System, precoder: Precoder, faults: Faults) -> None:
    """Raise if every design failed, and warn of every other fault.

    Traced faults go unreported: a call to the host would keep the program from being exported,
    or cached between runs.
    """
    if problem := lost_digits(system, precoder):
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    for name, flags in faults.items():
        if is_traced(flags) or not len(found := np.argwhere(np.asarray(flags))):
            continue
        problem, mend = FAULTS[name]
        if name == "failed":
            if len(found) == flags.size:
                raise InputError(f"{problem} for every target. {mend}")
            mend = f"The other targets are unaffected, and Refine leaves these at a start. {mend}"
        where = ", ".join(str(index) for index in found[:5].tolist())
        count = f" for {len(found)} of {flags.size} targets, first at {where}" if flags.ndim else ""
        warnings.warn(f"{problem}{count}. {mend}", RuntimeWarning, stacklevel=3)
