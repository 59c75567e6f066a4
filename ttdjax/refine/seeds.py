"""Seeds are all that a search begins with. None of them depends on the objective's code."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ttdjax.methods.closed_forms import Centered, ClosedForm
from ttdjax.methods.jpta import JPTA
from ttdjax.methods.method import Method
from ttdjax.methods.rounding import realize
from ttdjax.model.precoder import Precoder, Residual, to_residual
from ttdjax.model.system import System, is_quantized, without_grids
from ttdjax.model.targets.base import AnyTarget
from ttdjax.model.targets.wavefront import wavefronts
from ttdjax.numerics import band
from ttdjax.numerics.trees import join, stack
from ttdjax.refine.link_starts import starts_of_link, with_paths_chosen
from ttdjax.refine.starts import extra_starts
from ttdjax.refine.tuning import TUNING

# Their places among the given designs, and how many there can be besides the user's.
INITIAL, CENTERED, MOST_GIVEN = 0, 1, 5


class Seeds(NamedTuple):
    """These are what a search begins with.

    Attributes:
        starts: Where the climbs start.
        given: Designs that the result must not be below.
        follows_gain: Whether only the starts of high gain are needed; the others may be void.
    """

    starts: Residual
    given: Precoder
    follows_gain: Bool[Array, ""]


class Seeding(eqx.Module):
    """This finds the seeds of one target.

    Attributes:
        snr: That of an objective that is a rate.
        line_search: JPTA's, sized for the system, if the target differs across the band.
    """

    n_extra: int
    n_nodes: int
    lag_rounds: int
    snr: ArrayLike | None
    line_search: JPTA | None

    def __call__(
        self,
        system: System,
        target: AnyTarget,
        own: tuple[Precoder, ...],
        follows_gain: Bool[Array, ""],
    ) -> Seeds:
        system, target, own, snr = jax.lax.stop_gradient((system, target, own, self.snr))
        chosen = with_paths_chosen(system, target, snr) if self.n_extra else None
        rivals: list[tuple[Method, AnyTarget]] = [(Centered(), target)]
        if chosen is not None:
            rivals.append((ClosedForm(), chosen))
        if self.line_search is not None and self.n_extra:
            # No formula follows a moving target, so there the baseline's two forms are the rivals.
            rivals += [(JPTA(), target), (self.line_search, target)]
        designs = [method.design_batch(system, aim).precoder for method, aim in rivals]
        given = [realize(system, design) for design in (own[0], *designs, *own[1:])]
        if is_quantized(system):
            given.append(realize(system, own[0], "nearest"))
        return Seeds(
            self._starts(system, target, chosen, own, follows_gain), stack(given), follows_gain
        )

    def _starts(
        self,
        system: System,
        target: AnyTarget,
        chosen: AnyTarget | None,
        own: tuple[Precoder, ...],
        follows_gain: Bool[Array, ""],
    ) -> Residual:
        front = wavefronts(system, target)
        starts = stack([to_residual(system, front, realize(without_grids(system), x)) for x in own])
        if self.n_extra:
            search = self.n_extra, self.n_nodes, self.lag_rounds
            if chosen is None:
                extra = extra_starts(system, target, *search, ~follows_gain)
            else:
                extra = starts_of_link(system, target, chosen, self.snr is not None, *search)
            starts = join(extra, starts)
        nudges = np.random.default_rng(0).uniform(-TUNING.nudge, TUNING.nudge, starts.turns.shape)
        starts = starts._replace(turns=starts.turns + band.as_constant(nudges))
        if system.losses is None:
            return starts
        # A common delay costs gain, and a climb sheds it only slowly.
        return starts._replace(delays=starts.delays - starts.delays.min(axis=-1, keepdims=True))
