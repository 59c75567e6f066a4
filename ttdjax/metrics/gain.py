"""Array gain of a batch of precoders."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ttdjax._runtime.compiling import at_either_precision
from ttdjax.checks import common_shape
from ttdjax.metrics import kernels
from ttdjax.model.network import map_chains
from ttdjax.model.precoder import Precoder, check_precoder, to_residual
from ttdjax.model.system import System, check_system
from ttdjax.model.targets import AnyTarget, TargetLike, as_target, batch_shape, beams_of
from ttdjax.model.wavefront import wavefront


def array_gain(
    system: System, precoder: Precoder, target: TargetLike
) -> Float[Array, "*batch subcarrier"]:
    r"""The normalised amplitude toward `target` on each subcarrier, from 0 to 1.

    $$g_k = \left|\frac{1}{N_t}\sum_{m,n} e^{j(2\pi f_k(\tau_{mn} - t_m) + \phi_{mn})}\right|$$

    This is equation (10) of Nguyen and Kim. The batch shapes of `precoder` and `target`
    broadcast. For a channel it is the gain of each RF chain toward its own path. Any `losses`
    lower it.

    Examples:
        >>> import ttdjax as tj
        >>> system = tj.System()
        >>> gain = tj.array_gain(system, tj.design(system, 0.9), 0.9)
        >>> print(gain.shape, f"{gain.mean():.3f}")
        (129,) 0.822
    """
    check_system(system)
    check_precoder(system, precoder)
    beams = beams_of(as_target(target))
    common_shape(precoder=precoder.batch_shape, target=batch_shape(beams))
    return _array_gain(system, precoder, beams)


@at_either_precision
@partial(jax.jit, static_argnums=3)
def _array_gain(
    system: System, precoder: Precoder, beams: AnyTarget, n_new_axes: int = 0
) -> Float[Array, "*batch subcarrier"]:
    def one(system: System, precoder: Precoder, beam: AnyTarget) -> Float[Array, " subcarrier"]:
        front = wavefront(system, beam)
        return kernels.gain(system, front, to_residual(system, front, precoder))

    batch = precoder.batch_shape
    operands = (precoder, batch), (beams, batch_shape(beams))
    return map_chains(one, system, batch, *operands, n_later_axes=n_new_axes)


def beam_pattern(
    system: System, precoder: Precoder, targets: TargetLike
) -> Float[Array, "... subcarrier"]:
    """The gain of every precoder toward every target: `[*precoder batch, *target batch, K]`.

    Examples:
        >>> import numpy as np, ttdjax as tj
        >>> system = tj.System()
        >>> tj.beam_pattern(system, tj.design(system, [0.2, 0.9]), np.linspace(-1, 1, 50)).shape
        (2, 50, 129)
    """
    check_system(system)
    check_precoder(system, precoder)
    beams = beams_of(as_target(targets))
    first = len(precoder.batch_shape)
    new_axes = tuple(range(first, first + len(batch_shape(beams))))
    return _array_gain(
        system, jax.tree.map(lambda x: jnp.expand_dims(x, new_axes), precoder), beams, len(new_axes)
    )
