"""The two arrays of the signal model, `steering` and `weights`, for a batch."""

from collections.abc import Callable
from functools import partial

import jax
from jaxtyping import Array, Complex, PyTree

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.model import signal
from ttdjax.model.channels.target_checks import check_beams
from ttdjax.model.hardware.network import map_chains
from ttdjax.model.hardware.settings import warn_if_too_wide
from ttdjax.model.precoder import AnyPrecoder, check_scored
from ttdjax.model.system import System, check_system, on_band
from ttdjax.model.targets.base import TargetLike, as_target, batch_shape, beams_of


def steering(system: System, target: TargetLike) -> Complex[Array, "*batch antenna subcarrier"]:
    r"""Return the steering vector toward `target`: a factor for each antenna and subcarrier.

    $$s_{nk} = e^{j 2\pi f_k \tau_n}$$

    Here $\tau_n$ are the `ideal_delays`. The system's antenna pattern and coupling are included.
    Antennas are ordered subarray by subarray. For a link, an axis over the RF chains follows the
    batch axes. `array_response` is the mean over the antennas of `steering` times `weights`.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System()
        >>> terms = tj.steering(system, 0.9) * tj.weights(system, tj.design(system, 0.9))
        >>> print(terms.shape, f"{abs(terms.mean(axis=0)).mean():.3f}")
        (256, 129) 0.822
    """
    check_system(system)
    check_beams(system, beams := beams_of(system, as_target(target)))
    return _written_out(signal.steering, batch_shape(beams), system, beams)


def weights(system: System, precoder: AnyPrecoder) -> Complex[Array, "*batch antenna subcarrier"]:
    r"""Return the complex weight that the hardware applies to each antenna, on each subcarrier.

    $$w_{nk} = e^{j(\phi_n - 2\pi f_k t_m)}$$

    Here $t_m$ is the delay of antenna $n$'s TTD. The system's losses and measured devices are
    included. To evaluate your own array of this shape, wrap it in `Weights`.
    """
    check_system(system)
    check_scored(system, precoder)
    warn_if_too_wide(system, precoder)
    return _written_out(signal.weights, precoder.batch_shape, system, precoder)


@at_either_precision
@partial(jax.jit, static_argnums=(0, 1))
def _written_out(
    function: Callable[..., signal.Signal], batch: tuple[int, ...], system: System, items: PyTree
) -> Array:
    def one(system: System, item: PyTree) -> Complex[Array, "antenna subcarrier"]:
        return jax.lax.collapse(signal.dense(system, function(system, item)), 0, 2)

    return map_chains(one, on_band(system), batch, (items, batch))
