"""`LagSearch`, and the choice between the two forms of the search."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp

from ttdjax._runtime.batching import map_starts
from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import pure
from ttdjax.methods.lag_search.dense import code_search, dense_search
from ttdjax.methods.lag_search.factored import factored_search
from ttdjax.methods.method import Method
from ttdjax.methods.rounding import realize
from ttdjax.metrics.gain import array_gain
from ttdjax.model.precoder import Precoder, Residual, from_residual, to_residual
from ttdjax.model.signal import Factored, steering
from ttdjax.model.system import System, has_codes, on_band, without_codes
from ttdjax.model.targets.base import AnyTarget, TargetLike, as_target
from ttdjax.model.targets.wavefront import wavefront
from ttdjax.numerics.trees import held, pick
from ttdjax.subclassing import replaced

# This many frequencies (nodes) per 1 / B of delay across the aperture resolve the gain's ripple.
_NODES_PER_LOBE = 1.5
# No gradient ascent follows `LagSearch`, so it uses more designs and rounds than `Refine` does.
_DESIGNS, _ROUNDS = 3, 4


class LagSearch(Method):
    r"""A search for the highest mean gain, in which each TTD can jump to any delay in its range.

    An antenna's lag $l$ is its ideal delay minus its TTD's delay. For given phases $a_k$ of the
    array response $A_k$, an antenna adds at most $|h(l)|$ to the mean gain:

    $$h(l) = \operatorname*{mean}_k \bar a_k\, e^{j 2\pi (f_k - f_c) l}, \qquad a_k = A_k / |A_k|$$

    The search alternates between choosing the best lags and updating $a_k$. It runs from many
    starts and uses no gradient. It works best when the delay range is much too short. Its delays
    lie on a grid, so `Centered` is slightly better when the range is sufficient. `Refine` uses
    designs of the lag search as starts for its gradient ascent.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System(t_max=83e-12)
        >>> for method in (tj.Centered(), tj.LagSearch()):
        ...     print(f"{tj.array_gain(system, tj.design(system, 0.89, method), 0.89).mean():.1f}")
        0.3
        0.5
    """

    _n_nodes: int | None = eqx.field(
        static=True, default=None, init=False, repr=False, compare=False
    )

    def prepare(self, system: System) -> "LagSearch":
        """Choose the number of frequencies for the search, before the system is traced."""
        return replaced(self, _n_nodes=count_nodes(system))

    @pure
    def __call__(self, system: System, target: TargetLike) -> Precoder:
        front, (fixed, aim) = wavefront(system, target), held((system, as_target(target)))
        ideal, n_nodes = without_codes(fixed), self._n_nodes or count_nodes(system)
        found = lag_designs(ideal, aim, n_nodes, _ROUNDS, _DESIGNS, 0)
        designs = jax.vmap(
            lambda x: from_residual(system, front, x.delays / system.carrier, x.turns)
        )(found)
        gains = map_starts(lambda x: array_gain(ideal, x, aim).mean(), held(designs))
        best = pick(designs, jnp.argmax(gains))
        if has_codes(system):
            return code_search(on_band(fixed), aim, realize(fixed, held(best)))
        return best


def lag_designs(
    system: System, target: AnyTarget, n_nodes: int, rounds: int, n_high: int, n_flat: int
) -> Residual:
    """Return designs for ideal devices: `n_high` of high mean gain, and then `n_flat` flat ones."""
    front = wavefront(system, target)
    if isinstance(steering(system, target), Factored):
        return factored_search(system, front, n_nodes, rounds, n_high, n_flat)
    designs = dense_search(system, target, n_nodes, n_high, n_flat)
    found = jax.vmap(lambda x: to_residual(system, front, x))(designs)
    return found._replace(delays=found.delays - found.delays.min(axis=1, keepdims=True))


def count_nodes(system: System, per_lobe: float | None = None) -> int:
    """Choose enough frequencies for any `t_max` and target, so that neither causes a recompile."""
    if is_traced(system.bandwidth, system.carrier, system.array):
        return system.n_subcarriers
    relative_bandwidth = float(system.bandwidth) / float(system.carrier)
    lobes = system.array.extent(system.n_antennas, system.carrier) * relative_bandwidth
    needed = (per_lobe or _NODES_PER_LOBE) * lobes + 4
    # Half of a multiple of 32 fills the SIMD lanes: 32 nodes are faster than 24.
    return min(32 * math.ceil(needed / 32), system.n_subcarriers)
