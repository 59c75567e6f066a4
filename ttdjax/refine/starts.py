"""The starts that depend on the target alone, and not on the objective."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ttdjax.methods.alternating import alternate, random_settings
from ttdjax.methods.choice import choose_paths, has_choice
from ttdjax.methods.closed_forms import Centered, ClosedForm
from ttdjax.methods.jpta import JPTA
from ttdjax.methods.lag_search.method import lag_designs
from ttdjax.methods.rounding import realize
from ttdjax.model.channels.channel import matrices_in
from ttdjax.model.channels.sub_connected import unwrapped
from ttdjax.model.hardware.network import network_of, vmap_chains
from ttdjax.model.precoder import Precoder, Residual, matched, to_residual
from ttdjax.model.system import System, layout_of, without_codes, without_grids
from ttdjax.model.targets.base import AnyTarget, Target, beams_of, is_link
from ttdjax.model.targets.wavefront import wavefront, wavefronts
from ttdjax.model.targets.waves import Wavefront
from ttdjax.numerics import band, safe
from ttdjax.numerics.trees import held, join, pick, stack
from ttdjax.numerics.turns import wrap
from ttdjax.refine.variables import Variables

# A fit to the digital precoder costs as much as an ascent, so at most this many starts are fits.
_MOST_FITTED = 3
# With fewer starts than this, the lag search uses its quick form: up to three designs of each kind.
_MANY = 32
# The kinds that `_varied` takes in turn, and the largest defocus of each, in beamwidths. The first
# ones stay near the target, which suits a search with few starts.
_KINDS = (0, 1, 0, 1, 0, 2, 0, 3, 2, 0, 2, 3, 0, 1)
_WIDTHS = (2, 2, 2, 2, 2, 0, 5, 0, 0, 5, 0, 0, 5, 2)


class Starts(NamedTuple):
    """Designs for one target, each along a first axis.

    Attributes:
        own: The user's starts, from `init`.
        searched: The starts from the lag search and from `_varied`.
        rivals: Designs by other methods. The result must not be worse than any of them.
    """

    own: Variables
    searched: Variables | None
    rivals: Variables | None


class StartMaker(eqx.Module):
    """The settings by which one target's starts are made.

    Attributes:
        count: The number of starts to search for, besides the user's.
        snr: The objective's SNR if the objective is a rate, or `None`.
        line_search: `JPTA` with a line search sized for the system, if the target varies across the
            band. Otherwise `None`.
    """

    count: int
    n_nodes: int
    lag_rounds: int
    snr: ArrayLike | None
    line_search: JPTA | None

    def __call__(self, real: System, target: AnyTarget, own: tuple[Precoder, ...]) -> Starts:
        real, target, own, snr = held((real, target, own, self.snr))
        system, front = without_grids(real), wavefronts(real, target)

        def variables(designs: list[Precoder]) -> Variables:
            possible = (to_residual(system, front, realize(system, x)) for x in designs)
            return stack([Variables.of(system, x) for x in possible])

        given = variables([_on_ideal_ttds(real, target, x) for x in own])
        if not self.count:
            return Starts(given, None, None)
        rivals = [Centered().design_batch(system, target).precoder]
        if self.line_search is not None:
            # No closed form follows a target that varies over the band, so add both forms of JPTA.
            rivals += [x.design_batch(system, target).precoder for x in (JPTA(), self.line_search)]
        if has_choice(target):
            chosen = _with_paths_chosen(system, target, snr)
            rivals.append(ClosedForm().design_batch(system, chosen).precoder)
            searched = self._for_many_paths(system, target, chosen)
        elif is_link(target) and matrices_in(target) is not None:
            searched = self._for_many_paths(system, target, target)
        else:
            searched = _toward(system, target, self.count, self.n_nodes, self.lag_rounds)
        if system.losses is not None:  # A common delay costs gain, and an ascent removes it slowly.
            searched = searched._replace(
                delays=searched.delays - searched.delays.min(-1, keepdims=True)
            )
        return Starts(given, jax.vmap(partial(Variables.of, system))(searched), variables(rivals))

    def _for_many_paths(self, system: System, target: AnyTarget, chosen: AnyTarget) -> Residual:
        """For a rate, first fit the digital precoder. Half of the rest aim at the chosen paths."""
        (channel, n_parts), front = unwrapped(chosen), wavefronts(system, target)
        # For a `MatrixChannel`, only a fitted start does not rely on the antennas' positions.
        fits = n_parts == 1 and (self.snr is not None or matrices_in(target) is not None)
        n_fitted = min(self.count, _MOST_FITTED) if fits else 0
        n_aimed, starts = (self.count - n_fitted + 1) // 2, []

        def aimed(own: AnyTarget) -> Residual:
            found = _toward(system, own, n_aimed, self.n_nodes, self.lag_rounds)
            apart = front.turns - wavefronts(system, own).turns
            return found._replace(turns=found.turns + apart[None])

        if n_fitted:
            origins = [Centered().design_batch(system, chosen).precoder]
            origins += [
                random_settings(system, channel.n_beams, n, 1 / n**2) for n in range(1, n_fitted)
            ]
            fitted = lambda x: to_residual(system, front, alternate(system, channel, x))  # noqa: E731
            starts.append(jax.vmap(fitted)(stack(origins)))
        if n_aimed and chosen is target:
            starts.append(
                _toward(system, target, self.count - n_fitted, self.n_nodes, self.lag_rounds)
            )
        elif n_aimed:
            both = jax.vmap(aimed)(stack([chosen, target]))
            starts.append(jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), both))
        return pick(join(*starts), slice(self.count))


def _on_ideal_ttds(system: System, target: AnyTarget, design: Precoder) -> Precoder:
    """Return the design for ideal TTDs with the same residual phases as a design on codes."""
    if system.ttd is None:
        return design
    offsets = design.phases - matched(system, target, design.delays).phases
    delays = design.delays - design.delays.min(axis=-1, keepdims=True)
    return matched(without_codes(system), target, delays, offsets)


def _with_paths_chosen(system: System, target: AnyTarget, snr: ArrayLike | None) -> AnyTarget:
    """Order the paths greedily by rate. `snr=None` means 0 dB between two single antennas."""
    usual = safe.divide(1, safe.power(jnp.asarray(unwrapped(target)[0].gains)).sum())
    assert isinstance(target, Target)
    return choose_paths(system, target, usual if snr is None else snr)


@eqx.filter_jit
def _toward(system: System, target: AnyTarget, count: int, n_nodes: int, rounds: int) -> Residual:
    """Return starts for each beam. The lag search gives the first two, and up to half of all."""
    if is_link(target):
        of_chain = partial(_toward, count=count, n_nodes=n_nodes, rounds=rounds)
        each = vmap_chains(of_chain, system, beams_of(system, target))
        return jax.tree.map(lambda x: x.swapaxes(0, 1), each)
    n_each = count // 4 if count >= _MANY else min((count + 2) // 4, 3)
    n_high, n_flat = min(count, max(2, n_each)), n_each if count > 3 else 0
    searched = lag_designs(system, target, n_nodes, rounds, n_high, n_flat)
    if count == n_high:
        return searched
    return join(searched, _varied(system, wavefront(system, target), count - n_high - n_flat))


def _varied(system: System, front: Wavefront, count: int) -> Residual:
    """Return starts with delays clipped around a common lag, and phases that spread the gain.

    There are four kinds: chirped and defocused phases (0); the signs of a low-pass filter's taps,
    which flatten the gain across the band (1); a random phase for each subarray (2); and random
    phases with random delays (3).
    """
    network = network_of(system, system.carrier)
    reach, centered = network.reach, front.subarray - front.subarray.mean()
    excess = jnp.maximum(jnp.ptp(front.subarray) - reach, 0)
    # At broadside the wavefront is flat, so only their positions distinguish the antennas.
    places = jnp.where(jnp.ptp(front.cycles) > 0, front.cycles, layout_of(system).positions.sum(-1))
    places = safe.divide(places - places.mean(), jnp.ptp(places))
    relative_bandwidth, lobe = system.bandwidth / system.carrier, system.carrier / system.bandwidth

    def start(draws: Float[Array, "3"], noise: Residual, kind: Int[Array, ""]) -> Residual:
        (shift, chirp, defocus), is_filter = draws, kind == 1
        wanted = centered + reach / 2 + 2 * wrap(shift) * excess
        delays = network.fit(wanted)
        if not network.is_parallel:  # A tree has dropped the common delay.
            wanted += (delays - wanted).mean()
        # A filter does better with its outer taps further out still.
        outward = jnp.clip(wanted - delays, -lobe, lobe) * 1.5 * chirp
        moved = jnp.where(
            kind == 3, noise.delays * reach, delays - jnp.where(is_filter, outward, 0)
        )
        delays = network.clip(moved)
        lags = ((wanted - delays)[:, None] + front.element) * relative_bandwidth
        # At a chirp of 1, the lags together cover half of the band.
        bent = chirp * safe.divide((lags - lags.mean()) ** 2, 4 * jnp.ptp(lags))
        bent += defocus * places**2
        signs = jnp.floor(abs(lags) + 0.2) / 2 + 0.02 * bent
        by_subarray = jnp.broadcast_to(noise.turns[:, :1], bent.shape)
        return Residual(jnp.stack([bent, signs, by_subarray, noise.turns])[kind], delays)

    rng, shape = np.random.default_rng(0), (count, system.n_ttd, system.antennas_per_ttd)
    noise = Residual(band.as_constant(rng.random(shape)), band.as_constant(rng.random(shape[:2])))
    draws = band.evenly(count + 1, 3)[1:]
    draws[:, 2] *= np.resize(_WIDTHS, count)
    return jax.vmap(start)(band.as_constant(draws), noise, jnp.array(np.resize(_KINDS, count)))
