"""The `Method` base class, and the mapping of a method over a batch of targets."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.jaxprs import one_of
from ttdjax._runtime.tracing import explaining, is_pure, trace
from ttdjax.checks import common_shape
from ttdjax.errors import InputError
from ttdjax.model.channels.channel import matrices_in
from ttdjax.model.hardware.network import map_chains, one_chain
from ttdjax.model.precoder import Precoder, Weights, check_scored
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, aimed, batch_shape, beams_of, beams_shape, is_link
from ttdjax.subclassing import redefines, replaced

Flags = Bool[Array, "..."] | bool
# The target is of whatever kind the user designs for.
MethodFunction = Callable[[System, Any], Precoder]


class Designs(NamedTuple):
    """A batch of precoders, with flags on those that `design` and studies should report.

    Attributes:
        precoder: One precoder for each target or, for links, for each RF chain.
        failed: True where the method failed. A precoder that is not finite is flagged for you.
        clipped: True where delays had to be clipped to their range.
        infeasible: True where a constraint is not met.
    """

    precoder: Precoder
    failed: Flags = False
    clipped: Flags = False
    infeasible: Flags = False


class Method(eqx.Module):
    """The base class of design methods.

    Subclass it if your method precomputes a table or designs a whole link at once. Otherwise a
    plain function `(system, target) -> Precoder` is enough.

    Attributes:
        whole_link: Set it to `True` in a subclass to receive a whole `Channel` or `MultiUser` and
            return a precoder for each RF chain. If `False`, the method is called separately for
            each RF chain's beam.

    Examples:
        >>> import jax, ttdjax as tj
        >>> class SharedDelays(tj.Method):  # All chains take the delays of the first.
        ...     whole_link = True
        ...
        ...     def __call__(self, system, link):
        ...         return tj.matched(system, link, tj.design(system, link).delays[0])
        >>> channel = tj.random_channel(jax.random.key(0), tj.System(), shape=10)
        >>> tj.design(tj.System(), channel, SharedDelays()).batch_shape
        (10, 4)
    """

    whole_link: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, system: System, target: Any) -> Precoder:
        """Design for one target, in `jax.numpy`. `design` then fits the result to the hardware."""

    def prepare(self, system: System) -> "Method | MethodFunction":
        """Do the work that is the same for all targets, and return the method or function to use.

        `design` calls `prepare` once, and a study calls it once for each system. The system holds
        concrete values unless the caller traces it. So you can fill a table with NumPy, and choose
        array sizes from the system's values.
        """
        return self

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        """Design for a whole batch. Redefine it to share work among targets, or to set flags.

        If a further subclass redefines `__call__` or `solve`, the inherited `design_batch` is
        skipped, so that the subclass's own code runs.
        """
        return _design_each(self, system, target, self.whole_link)

    def iterates(self, system: System, target: Any) -> Precoder:
        """Return the designs for one target along a first axis: the start first, the result last.

        A method without iterations returns one design. Redefine `iterates` in your own iterative
        method, using `jax.numpy`, so that `studies.convergence` can draw its curve.

        Examples:
            >>> import ttdjax as tj
            >>> tj.JPTA(iterations=5).iterates(tj.System(), 0.9).batch_shape
            (6,)
        """
        from ttdjax.methods.design import design  # That module needs this one.

        return jax.tree.map(lambda x: x[None], design(system, target, self))

    def shortened(self, system: System) -> "dict[int, MethodLike]":
        """Return a dict from some iteration numbers to methods that stop after that iteration.

        Each of these methods does the same work as the full method until it stops.
        `studies.convergence` times them, and assumes that the iterations between them take equal
        time. Redefine `shortened` if the start or some iterations cost much more than the others.
        """
        return {}


class Iterative(Method):
    """The base of a method whose `iterations` all cost the same."""

    iterations: eqx.AbstractVar[int]

    def shortened(self, system: System) -> "dict[int, MethodLike]":
        return {1: replaced(self, iterations=1)}


MethodLike = Method | Precoder | Weights | Callable[[System, Any], Precoder | Weights]


def as_method(method: object, name: str = "method") -> Method:
    """Return a `Method` as it is, and wrap a function or given precoders as one."""
    if isinstance(method, Method):
        return method
    if isinstance(method, Precoder | Weights):
        return Given(method)  # pyright: ignore[reportArgumentType]
    if isinstance(method, type):
        raise InputError(f"{name} is the class {method.__name__}. Call it: {method.__name__}().")
    if not callable(method):
        raise InputError(
            f"{name} = {method!r} must be a method such as ttdjax.ClosedForm(), or a function "
            "(system, target) -> Precoder."
        )
    return _Prepared(method, False)


def prepared(method: MethodLike, system: System) -> Method:
    """Call a method's `prepare` unless already done, and return the method that designs a batch."""
    if isinstance(method := as_method(method), _Prepared):
        return method
    result = method.prepare(system)
    checked = as_method(result, f"The result of {type(method).__name__}.prepare")
    if isinstance(result, Method | Precoder | Weights):
        return _Prepared(checked, checked.whole_link, is_batched=not has_own_call(checked))
    return _Prepared(result, method.whole_link)


def prepared_part(owner: Method, part: MethodLike, system: System) -> Method:
    """Prepare a nested method, unless a subclass of `owner` might call it with another system."""
    return as_method(part) if has_own_call(owner) else prepared(part, system)


def has_own_call(method: Method) -> bool:
    """Return whether a subclass redefines `__call__` or `solve` but inherits `design_batch`."""
    return redefines(method, "__call__", "solve", after="design_batch")


class _Prepared(Method):
    """A prepared method or function, with a record of how it must be called."""

    inner: Method | Callable[..., Any]
    takes_links: bool = eqx.field(static=True)
    is_batched: bool = eqx.field(static=True, default=False, compare=False)

    def __call__(self, system: System, target: AnyTarget) -> Precoder:
        return self.inner(system, target)

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        if self.is_batched and isinstance(self.inner, Method):
            return self.inner.design_batch(system, target)
        return _design_each(self.inner, system, target, self.takes_links)


class Given(Method):
    """Precoders that were made elsewhere: one for all targets, or one for each."""

    precoder: Precoder

    def __call__(self, system: System, target: AnyTarget) -> Precoder:
        return self.precoder

    def design_batch(self, system: System, target: AnyTarget) -> Designs:
        check_scored(system, self.precoder, "The given precoder")
        given, shape = self.precoder.batch_shape, beams_shape(target)
        if common_shape(precoder=given, target=shape) != shape:
            raise InputError(f"The given precoders {given} outnumber the targets {shape}.")
        spread = lambda x: jnp.broadcast_to(x, shape + x.shape[len(given) :])  # noqa: E731
        return Designs(jax.tree.map(spread, self.precoder))


def for_each(
    one: Callable[..., PyTree], system: System, target: AnyTarget, whole_link: bool, *own: PyTree
) -> PyTree:
    """Call `one(system, target, *own)` for each whole link, or else for each beam."""
    each = aimed(system, target) if whole_link else beams_of(system, target)
    shape = batch_shape(each)
    chains = shape if is_link(target) and not whole_link else ()
    return map_chains(one, system, chains, *((x, shape) for x in (each, *own)))


def example_of(system: System, target: AnyTarget, whole_link: bool) -> tuple[System, PyTree]:
    """Return a system and the shapes of one target, as `for_each` passes them to its function."""
    if is_link(target) and not whole_link:
        system, target = one_chain(system), eqx.filter_eval_shape(beams_of, system, target)
    elif matrices_in(target) is not None:
        target = eqx.filter_eval_shape(aimed, system, target)
    return system, one_of(target, batch_shape(target))


def _design_each(
    function: MethodFunction, system: System, target: AnyTarget, whole_link: bool
) -> Designs:
    if not is_pure(function):
        checked = eqx.Partial(_checked_call, function)
        function = trace("The method", checked, *example_of(system, target, whole_link))
    return Designs(_map_method(function, system, target, whole_link))


@compiled
def _map_method(
    function: MethodFunction, system: System, target: AnyTarget, whole_link: bool
) -> Precoder:
    return for_each(eqx.Partial(_checked_call, function), system, target, whole_link)


def _checked_call(function: MethodFunction, system: System, target: AnyTarget) -> Precoder:
    with explaining("The method", "system, target"):
        precoder = function(system, target)
    check_scored(system, precoder, "The method's result")
    if precoder.batch_shape != beams_shape(target):
        more = " for each RF chain" if is_link(target) else ", not a batch"
        raise InputError(f"A method gets one target and must return one precoder{more}.")
    return precoder
