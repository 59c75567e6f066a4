"""Beam training schemes for the `estimate` argument of a study."""

import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ttdjax._runtime.batching import map_batch
from ttdjax._runtime.compiling import compiled
from ttdjax._runtime.fingerprint import fingerprint
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import explaining
from ttdjax.checks import Scalar
from ttdjax.errors import InputError, require_choice
from ttdjax.methods.closed_forms import Centered
from ttdjax.methods.design import design
from ttdjax.metrics.links import as_snr
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target, with_data_of
from ttdjax.numerics.trees import pick
from ttdjax.subclassing import replaced
from ttdjax.training.coordinates import as_candidates
from ttdjax.training.estimators import ESTIMATORS, estimate
from ttdjax.training.samples import measure
from ttdjax.training.table import ResponseTable, tabulate

# Sweep points that differ only in SNR share one table, as long as one of them refers to it.
_TABLES: weakref.WeakValueDictionary[object, ResponseTable] = weakref.WeakValueDictionary()
# The number of strongest beams that `Exhaustive` uses. The other beams add little but noise.
_LOUDEST = 8


class Training(eqx.Module):
    """Beam training with the given pilots, for the `estimate` argument of a study.

    It simulates the samples that the true target receives, and estimates the target from them. The
    estimate is one beam, so a `Channel` must have `n_chains=1`.

    Args:
        pilots: A batch of precoders, or a function that makes them from the system, such as
            `rainbow`. A study can sweep the parameters of that function, such as `n_pilots`.
        candidates: The grid of places to compare, as for `estimate`.
        snr: The linear SNR of one sample, as for `measure`. It must be one number.
        estimator: The name of the estimator, as for `estimate`.
        phases: `True` if the user reports complex samples, `False` if only their magnitudes.
    """

    pilots: Precoder | Callable[..., Precoder]
    candidates: AnyTarget
    snr: Scalar
    estimator: str = eqx.field(static=True)
    phases: bool = eqx.field(static=True)
    _table: ResponseTable | None = eqx.field(init=False, repr=False, compare=False)

    def __init__(
        self,
        pilots: Precoder | Callable[..., Precoder],
        candidates: TargetLike,
        snr: ArrayLike,
        *,
        estimator: str = "polished",
        phases: bool = True,
    ) -> None:
        if not (callable(pilots) or isinstance(pilots, Precoder)):
            raise InputError(
                f"pilots = {pilots!r:.60} must be precoders, or a function of the system."
            )
        require_choice("estimator", estimator, ESTIMATORS)
        self.pilots, self.candidates, self.snr = pilots, as_candidates(candidates), _one_snr(snr)
        self.estimator, self.phases, self._table = estimator, bool(phases), None

    def prepare(self, system: System) -> "Training":
        """Make the pilots and their response table. A study calls this once per sweep point."""
        with explaining("The function that makes the pilots", "system"):
            pilots = self.pilots(system) if callable(self.pilots) else self.pilots
        if is_traced(inputs := (system, pilots, self.candidates), jax.device_put(0)):
            return replaced(self, _table=tabulate(*inputs))
        leaves, structure = jax.tree.flatten(inputs)
        key = structure, fingerprint(leaves).digest, jnp.result_type(float)
        if (table := _TABLES.get(key)) is None:
            table = _TABLES[key] = tabulate(*inputs)
        return replaced(self, _table=table)

    def __call__(self, key: PRNGKeyArray, system: System, target: TargetLike) -> AnyTarget:
        table = self._table or self.prepare(system)._table
        assert table is not None
        samples = measure(key, system, table.pilots, target, self.snr)
        reported = samples if self.phases else abs(samples)
        return _with_data_of(
            target, estimate(system, table.pilots, reported, table, estimator=self.estimator)
        )


class Exhaustive(eqx.Module):
    """An exhaustive beam sweep, for the `estimate` argument of a study.

    It sends one ordinary beam toward each place, and estimates the target from the samples of the
    eight beams with the highest received power.

    Args:
        places: `psi`, directions or points. Each place costs one pilot, which `Centered` designs.
        snr: The linear SNR of one sample, as for `measure`. It must be one number.
        estimator: As for `estimate`, except that `"strongest"` picks the place whose beam has the
            highest received power.
        phases: `True` if the user reports complex samples, `False` if only their magnitudes.
    """

    places: AnyTarget
    snr: Scalar
    estimator: str = eqx.field(static=True)
    phases: bool = eqx.field(static=True)
    _beams: Precoder | None = eqx.field(init=False, repr=False, compare=False)

    def __init__(
        self,
        places: TargetLike,
        snr: ArrayLike,
        *,
        estimator: str = "polished",
        phases: bool = True,
    ) -> None:
        require_choice("estimator", estimator, ESTIMATORS)
        self.places, self.snr, self._beams = as_candidates(places), _one_snr(snr), None
        self.estimator, self.phases = estimator, bool(phases)

    def prepare(self, system: System) -> "Exhaustive":
        """Design the beams. A study calls this once per sweep point."""
        return replaced(self, _beams=design(system, self.places, Centered()))

    def __call__(self, key: PRNGKeyArray, system: System, target: TargetLike) -> AnyTarget:
        beams = self.prepare(system)._beams if self._beams is None else self._beams
        assert beams is not None
        samples = measure(key, system, beams, target, self.snr)
        reported = samples if self.phases else abs(samples)
        found = _from_loudest(system, beams, self.places, reported, self.estimator)
        return _with_data_of(target, found)


@compiled
def _from_loudest(
    system: System, beams: Precoder, places: AnyTarget, samples: Array, estimator: str
) -> AnyTarget:
    def one(system: System, beams: Precoder, places: AnyTarget, samples: Array) -> AnyTarget:
        loudest = jax.lax.top_k(jnp.sum(abs(samples) ** 2, axis=1), min(_LOUDEST, len(samples)))[1]
        beams, places, samples = pick((beams, places, samples), loudest)
        if estimator == "strongest":
            return pick(places, 0)
        return estimate(system, beams, samples, places, estimator=estimator)

    return map_batch(eqx.Partial(one, system, beams, places), (samples, samples.shape[:-2]))


def _one_snr(snr: ArrayLike) -> Scalar:
    if (level := as_snr(snr)).shape:
        raise InputError("snr must be one number. For several, sweep over {'snr': [...]}.")
    return level


def _with_data_of(true: TargetLike, found: AnyTarget) -> AnyTarget:
    return with_data_of(as_target(true), found)
