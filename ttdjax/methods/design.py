"""The entry point of every method."""

from typing import Any

import equinox as eqx

from ttdjax.errors import require_choice
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.methods.method import Designs, Method, MethodLike, as_method, report, run_method
from ttdjax.methods.rounding import ROUNDINGS, realize
from ttdjax.model.channel import check_resolution
from ttdjax.model.precoder import Precoder
from ttdjax.model.system import System, check_system
from ttdjax.model.targets import AnyTarget, TargetLike, as_target

_THEOREM_1 = ClosedForm()


def design(
    system: System,
    target: TargetLike,
    method: MethodLike = _THEOREM_1,
    rounding: str = "compensated",
) -> Precoder:
    """Settings for the hardware: delays that its devices can give, and phases in `[0, 2 pi)`.

    Args:
        system: The hardware and the band.
        target: `psi = sin(AoD)` or a target object, of any batch shape. A `Channel` or `MultiUser`
            gets a precoder for each RF chain, on an axis after its batch axes.
        method: A built-in method, or a function `(system, target) -> Precoder` of one target.
            Given precoders are only fitted to the hardware. Delays outside the range are
            shifted into it together, which costs no gain; if they span more, a warning says so.
        rounding: `"compensated"` rounds the delays and moves their error into the phases before
            rounding those. `"nearest"` rounds both separately, as the paper does.

    Examples:
        >>> import ttdjax as tj
        >>> precoder = tj.design(tj.System(), [0.3, -0.9])
        >>> precoder.phases.shape, precoder.delays.shape
        ((2, 16, 16), (2, 16))
    """
    check_system(system)
    require_choice("rounding", rounding, ROUNDINGS)
    target = as_target(target)
    check_resolution(system, target)
    method = as_method(method).sized_for(system).traced_for(system, target)
    precoder, faults = run_method(design_batch, system, target, method, rounding)
    report(system, precoder, faults)
    return precoder


@eqx.filter_jit
def design_batch(
    system: System, target: AnyTarget, method: Method, rounding: str, groundwork: Any = None
) -> Designs:
    """`design` for checked arguments and a sized, traced method, with its faults returned."""
    if groundwork is None:
        precoder, faults = method.over_batch(system, target)
    else:
        precoder, faults = method._after_groundwork(system, target, groundwork)
    return Designs(realize(system, precoder, rounding), faults)
