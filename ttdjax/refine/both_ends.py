"""The design of a precoder and a combiner, which `Refine` improves in turn."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import pure
from ttdjax.checks import as_tuple
from ttdjax.errors import require_choice
from ttdjax.methods.alternating import Alternating
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.methods.design import report
from ttdjax.methods.fully_digital import FullyDigital
from ttdjax.methods.method import Designs, Given, Method, MethodLike, as_method, prepared
from ttdjax.methods.rounding import ROUNDINGS, fitted
from ttdjax.model.channels.channel import map_channels
from ttdjax.model.channels.receiver import (
    check_arrivals,
    heard_by,
    one_receivers_channel,
    split_receiver,
)
from ttdjax.model.channels.target_checks import check_designed_for, check_target
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import (
    AnyTarget,
    TargetLike,
    WithData,
    aimed,
    as_target,
    with_data_of,
    without_data,
)
from ttdjax.numerics import loops
from ttdjax.objectives.base import Objective, Score, Scores, hints_of
from ttdjax.objectives.hints import Hints
from ttdjax.refine.method import Refine, goals_of
from ttdjax.subclassing import replaced

# A system alone uses the transmitter's method. `(system, None)` is a fully digital receiver.
Receiving = System | tuple[System, MethodLike | None]
_THEOREM_1 = ClosedForm()
# The two ends of a link are refined in turn. Further rounds add under 0.1% to a rate.
_ROUNDS = 2


def design_both_ends(
    system: System,
    receiver: Receiving,
    channel: TargetLike,
    method: MethodLike = _THEOREM_1,
    rounding: str = "compensated",
) -> tuple[Precoder, Precoder | None]:
    """Return a precoder and a combiner, each with one setting for each RF chain of the channel.

    The method designs the combiner as if it were a precoder for the uplink. If the method is
    `Refine` with an objective of the whole link, such as a rate, it improves the precoder and the
    combiner in turn, with the other one fixed. Its constraints apply only to the transmitter.

    Args:
        system: The transmitter and the band.
        receiver: The receiver's `System`, on the same band. Give `(system, method)` to design the
            combiner by another method. `(system, None)` is a fully digital receiver, for which the
            returned combiner is `None`.
        channel: A `Channel` or a `MatrixChannel` of any batch shape.
        method: The design method, as in `design`. If it is given precoders, `ClosedForm` designs
            the combiner.
        rounding: `"compensated"` or `"nearest"`, as in `design`.

    Examples:
        >>> import jax, ttdjax as tj
        >>> system, phone = tj.System(64, 8), tj.System(16, 2)
        >>> channel = tj.random_channel(jax.random.key(0), system)
        >>> precoder, combiner = tj.design_both_ends(system, phone, channel)
        >>> tj.achievable_rate(system, precoder, channel, 1.0, receiver=(phone, combiner)).shape
        ()
    """
    check_system(system)
    require_choice("rounding", rounding, ROUNDINGS)
    check_designed_for(system, target := as_target(channel))
    own = split_receiver(system, receiver, "method")[0]
    check_arrivals(own, link := one_receivers_channel(target))
    check_target(own, link.reversed(system))
    sent, heard = BothEnds.of(method, system, receiver)(system, own, target, rounding)
    report(system, sent)
    if heard is not None:
        report(own, heard)
    return sent.precoder, None if heard is None else heard.precoder


class BothEnds(eqx.Module):
    """The prepared methods of both ends. A `Refine` at one end takes the other end into account.

    Attributes:
        sending: The method that designs the initial precoder.
        hearing: The method that designs the initial combiner, or `None` for a digital receiver.
        refining: For each end, the `Refine` that then improves it, or `None`.
    """

    sending: Method
    hearing: Method | None
    refining: tuple[Refine | None, Refine | None]

    @classmethod
    def of(cls, method: MethodLike, system: System, receiver: Receiving) -> "BothEnds":
        if isinstance(method, FullyDigital):  # It is digital at both ends, unless told otherwise.
            receiver = (receiver, None) if isinstance(receiver, System) else receiver
            method = replaced(method, _receiver=receiver[0])
        sending, sent = _stages(as_method(method), system)
        if isinstance(receiver, System):
            receiver = receiver, _for_the_combiner(as_method(method))
        if receiver[1] is None:
            return cls(sending, None, (sent, None))
        hearing, heard = _stages(as_method(receiver[1], "The receiver's method"), receiver[0])
        return cls(sending, hearing, (sent, heard))

    def __call__(
        self, system: System, receiver: System, target: AnyTarget, rounding: str
    ) -> tuple[Designs, Designs | None]:
        check_arrivals(receiver, channel := one_receivers_channel(target))
        uplink, target = channel.reversed(system).aimed(receiver), aimed(system, target)
        target = map_channels(lambda x: replaced(x, n_receive=receiver.n_antennas), target)
        sent, heard = fitted(system, self.sending.design_batch(system, target), rounding), None
        if self.hearing is not None:
            seen = with_data_of(target, uplink)
            heard = fitted(receiver, self.hearing.design_batch(receiver, seen), rounding)

        def improved(both: tuple[Designs, Designs | None], _: None = None) -> tuple[tuple, None]:
            (sent, heard), (sender, hearer) = both, self.refining
            if sender is not None:
                end = _End(system, receiver, sends=True)
                sent = end.refined(sender, without_data(target), target, sent, heard)
            if hearer is not None and heard is not None:
                heard = _End(receiver, system, sends=False).refined(
                    hearer, uplink, target, heard, sent
                )
            return (sent, heard), None

        both = sent, heard
        if None in self.refining:
            return improved(both)[0]
        if is_traced(target, jax.device_put(0)):  # In a loop, each search is compiled once.
            both = _flagged_by_link(sent), heard and _flagged_by_link(heard)
            return loops.scan(improved, both, length=_ROUNDS)[0]
        for _ in range(_ROUNDS):
            both = improved(both)[0]
        return both


def _flagged_by_link(designs: Designs) -> Designs:
    """Give the `infeasible` flag the shape that `Refine` returns: one entry for each link."""
    return designs._replace(infeasible=jnp.zeros(designs.precoder.batch_shape[:-1], bool))


def _for_the_combiner(method: Method) -> MethodLike:
    """Drop what belongs to the transmitter alone: given precoders, and constraints."""
    if isinstance(method, Given):
        return _THEOREM_1
    if isinstance(method, Refine | Alternating) and method.init is not None:
        method = replaced(method, init=_for_the_combiner(as_method(as_tuple(method.init)[0])))
    return replaced(method, constraints=()) if isinstance(method, Refine) else method


def _stages(method: Method, system: System) -> tuple[Method, Refine | None]:
    """Return an initial method, and the `Refine` that follows it if a whole link is scored."""
    if not isinstance(method, Refine) or not method.whole_link:
        return prepared(method, system), None
    first, *others = as_tuple(method.init)
    return prepared(first, system), replaced(method, init=(_SoFar(), *others)).prepare(system)


class _BothSides(NamedTuple):
    """The data of the target for which one end is refined: the link, and each end's settings."""

    link: AnyTarget
    own: Precoder
    other: Precoder | None


class _SoFar(Method):
    """The start of one end's refinement: the settings that this end already has."""

    whole_link = True

    @pure
    def __call__(self, system: System, target: WithData) -> Precoder:
        return target.data.own


class _End(eqx.Module):
    """One end of a link. Its target's data holds the link and the other end's settings."""

    system: System
    other: System
    sends: bool

    def refined(
        self, method: Refine, aim: AnyTarget, link: AnyTarget, own: Designs, other: Designs | None
    ) -> Designs:
        objective, *constraints = (
            _FromOneEnd(x, self.other, self.sends) for x, _ in goals_of(method)
        )
        data = _BothSides(link, own.precoder, other and other.precoder)
        step = prepared(
            replaced(method, objective=objective, constraints=tuple(constraints)), self.system
        )
        found = fitted(self.system, step.design_batch(self.system, WithData(aim, data)), "nearest")
        return found._replace(clipped=own.clipped | found.clipped)


class _FromOneEnd(Objective):
    objective: Objective
    other: System
    sends: bool

    def score(self, system: System, precoder: Precoder, target: AnyTarget) -> Scores:
        return self.objective.score(*self._arguments(system, precoder, target))

    def smooth(
        self, system: System, precoder: Precoder, target: AnyTarget, progress: Score
    ) -> Scores:
        return self.objective.smooth(*self._arguments(system, precoder, target), progress)

    @property
    def hints(self) -> Hints:
        # `snr=None` turns off the starts fitted to a digital precoder, which ignore the combiner.
        return hints_of(self.objective).replace(
            per_beam=False, of_gain=None, snr=None, margins=None
        )

    def _arguments(
        self, system: System, precoder: Precoder, target: AnyTarget
    ) -> tuple[System, Precoder, AnyTarget]:
        assert isinstance(target, WithData)
        link, _, other = target.data
        if self.sends:
            return system, precoder, heard_by(link, self.other, other)
        return self.other, other, heard_by(link, system, precoder)
