"""All that a search begins with. None of it depends on the objective's code."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ttdjax.methods.closed_forms import Centered, ClosedForm
from ttdjax.methods.jpta import JPTA
from ttdjax.methods.rounding import realize
from ttdjax.model.precoder import Precoder, Residual, to_residual
from ttdjax.model.system import System, is_quantized
from ttdjax.model.targets import AnyTarget
from ttdjax.model.wavefront import Wavefront, wavefronts
from ttdjax.numerics import band
from ttdjax.numerics.trees import join, stack
from ttdjax.refine.link_starts import starts_of_link, with_paths_chosen
from ttdjax.refine.starts import extra_starts

# Their places among the given designs, and how many of those there can be.
INITIAL, CENTERED, MOST_GIVEN = 0, 1, 6
# A symmetric design is a stationary point. Phases this many turns off it cost 1e-7 of the gain.
_NUDGE = 1e-4


class Seeds(NamedTuple):
    """Where the climbs start, and given designs that the result must not be below."""

    starts: Residual
    given: Precoder


class Seeding(eqx.Module):
    """How to find them. `snr` is that of an objective that is a rate."""

    starts: int
    n_nodes: int
    rounds: int
    snr: Any

    def __call__(self, system: System, target: AnyTarget, initial: Precoder) -> Seeds:
        system, target, initial, snr = jax.lax.stop_gradient((system, target, initial, self.snr))
        front = wavefronts(system, target)
        chosen = with_paths_chosen(system, target, snr) if self.starts > 1 else None
        given = [initial, Centered().over_batch(system, target).precoder]
        if chosen is not None:
            given.append(ClosedForm().over_batch(system, chosen).precoder)
        if front.drift is not None and self.starts > 1:
            # No formula follows a moving target, so there the baseline's two forms are the rivals.
            for update in ("least_squares", "line_search"):
                given.append(JPTA(update=update).over_batch(system, target).precoder)
        given = [realize(system, design) for design in given]
        if is_quantized(system):
            given.append(realize(system, initial, "nearest"))
        return Seeds(self._starts(system, front, chosen, initial), stack(given))

    def _starts(
        self, system: System, front: Wavefront, chosen: AnyTarget | None, initial: Precoder
    ) -> Residual:
        continuous = system.replace(phase_bits=None, delay_step=None)
        starts = stack([to_residual(system, front, realize(continuous, initial))])
        if self.starts > 1:
            search = self.starts - 1, self.n_nodes, self.rounds
            if chosen is None:
                extra = extra_starts(system, front, *search)
            else:
                extra = starts_of_link(system, front, chosen, self.snr is not None, *search)
            starts = join(extra, starts)
        nudges = np.random.default_rng(0).uniform(-_NUDGE, _NUDGE, starts.turns.shape)
        starts = starts._replace(turns=starts.turns + band.as_constant(nudges))
        if system.losses is None:
            return starts
        # A common delay costs gain, and a climb sheds it only slowly.
        return starts._replace(delays=starts.delays - starts.delays.min(axis=-1, keepdims=True))
