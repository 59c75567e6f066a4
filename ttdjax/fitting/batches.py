"""The batches of targets to train on, and the targets that are held out."""

import contextlib
import inspect
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from ttdjax.errors import InputError
from ttdjax.model.system import System
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target, batch_shape, flattened
from ttdjax.studies.sampling import check_drawn, draw

# The numbers of targets that select the best parameters, and that a sampler draws for the final
# score.
_WATCHED, _HELD_OUT = 256, 1024


class Batch(NamedTuple):
    """The indices of some targets. Entries that are not `real` are padding for the last device."""

    indices: UInt32[np.ndarray | Array, " target"]
    real: Bool[np.ndarray | Array, " target"]


class Batches:
    """A numbering of all targets, given or drawn, so that a batch is a list of indices.

    Attributes:
        take: A function from indices to their targets.
        watched: The fixed training targets on which parameters are compared.
        held_out: The targets that play no part in training; `None` if there are none.
    """

    def __init__(
        self,
        targets: TargetLike | Callable[..., TargetLike],
        system: System | None,
        held_out: float,
        seed: int,
        n_devices: int,
    ) -> None:
        if not 0 <= held_out < 1:
            raise InputError(f"held_out = {held_out} must be a share from 0 to below 1.")
        self._rng, self._n_devices, self._training = np.random.default_rng(seed), n_devices, None
        if callable(targets):
            self.take = eqx.Partial(_drawn, _with_system(targets, system), np.uint32(seed))
            kept, watched = np.split(np.arange(_HELD_OUT + _WATCHED), [_HELD_OUT])
        else:
            targets = flattened(as_target(targets))
            if not (count := batch_shape(targets)[0]):
                raise InputError("targets is empty. Give at least one, or a sampler.")
            self.take = eqx.Partial(_picked, jax.device_put(targets))
            n_kept = min(int(np.ceil(held_out * count)), count - 1)
            kept, self._training = np.split(self._rng.permutation(count), [n_kept])
            watched = self._training[:_WATCHED]
        self.watched = self._padded(watched)
        self.held_out = self._padded(kept) if len(kept) and held_out else None

    def check(self) -> None:
        """Refuse a sampler whose draws are out of range."""
        if self._training is None:
            try:
                check_drawn(eqx.filter_jit(self.take)(self.watched.indices))
            except AttributeError as error:
                if error.obj is not None:
                    raise
                raise InputError("The sampler reads its system. Give that as system=.") from error

    def training(self, size: int) -> Batch:
        """Return the next batch to train on."""
        if self._training is None:
            return self._padded(self._rng.integers(_HELD_OUT, 2**32 - 1, size))
        return self._padded(self._rng.choice(self._training, min(size, len(self._training)), False))

    def _padded(self, indices: np.ndarray) -> Batch:
        places = np.arange(len(indices) + -len(indices) % self._n_devices)
        return Batch(indices[places % len(indices)].astype(np.uint32), places < len(indices))


def _with_system(
    sampler: Callable[..., TargetLike], system: System | None
) -> Callable[[PRNGKeyArray, object], TargetLike]:
    for arguments in ((), (system,))[:: 1 if system is None else -1]:
        with contextlib.suppress(TypeError):
            inspect.signature(sampler).bind(None, *arguments)
            return lambda key, _, own=arguments: sampler(key, *own)
    raise InputError("The sampler must be a function of a key, or of a key and a system.")


def _drawn(sampler: Callable[..., TargetLike], seed: Array, indices: Array) -> AnyTarget:
    return jax.vmap(lambda index: draw(sampler, None, seed, index))(indices)


def _picked(targets: AnyTarget, indices: Array) -> AnyTarget:
    return jax.tree.map(lambda leaf: leaf[indices], targets)
