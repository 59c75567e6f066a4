"""`design`, which prepares a method, maps it over targets, fits the hardware and reports faults."""

import numpy as np

from ttdjax._runtime.jaxprs import is_traced
from ttdjax.errors import InputError, require_choice, warn
from ttdjax.methods.closed_forms import ClosedForm
from ttdjax.methods.method import Designs, MethodLike, prepared
from ttdjax.methods.rounding import ROUNDINGS, fitted
from ttdjax.model.channels.target_checks import check_designed_for
from ttdjax.model.hardware.settings import lost_digits
from ttdjax.model.precoder import Precoder, Weights, check_precoder
from ttdjax.model.system import System, check_system, is_quantized
from ttdjax.model.targets.base import TargetLike, as_target

# For each flag of `Designs`, what went wrong and what to do about it.
FAULTS = {
    "failed": (
        "The objective, its gradient or the method's result is not finite (NaN or infinite)",
        "Look for a logarithm, root or division at zero.",
    ),
    "clipped": (
        "The delays span more than t_max and the wiring allow, and were clipped",
        "That costs gain: on parallel TTDs, keep the longest within t_max of the shortest.",
    ),
    "infeasible": (
        "The constraints are not met",
        "Refine.solve gives the violation. Loosen them, or try Refine.thorough or finer hardware.",
    ),
}
_THEOREM_1 = ClosedForm()


def design(
    system: System,
    target: TargetLike,
    method: MethodLike = _THEOREM_1,
    rounding: str = "compensated",
) -> Precoder:
    """Return a precoder that the hardware can realise, with phases in `[0, 2 pi)`.

    Args:
        system: The hardware and the band.
        target: `psi = sin(AoD)` or a target object, of any batch shape. A `Channel` or `MultiUser`
            gets a precoder for each RF chain, on an axis after its batch axes.
        method: A `Method`, a function `(system, target) -> Precoder` of one target, or given
            precoders, which are only fitted to the hardware. Delays outside their range are shifted
            into it by a common delay, which costs no gain. If they span more than the range, they
            are clipped with a warning. `Weights` are returned unchanged, but a system with
            quantised settings refuses them.
        rounding: `"compensated"` rounds the delays first, and corrects the phases for the delays'
            rounding error before rounding the phases. `"nearest"` rounds delays and phases
            separately, as Nguyen and Kim do.

    Examples:
        >>> import ttdjax as tj
        >>> precoder = tj.design(tj.System(), [0.3, -0.9])
        >>> precoder.phases.shape, precoder.delays.shape
        ((2, 16, 16), (2, 16))
    """
    check_system(system)
    require_choice("rounding", rounding, ROUNDINGS)
    target = as_target(target)
    check_designed_for(system, target)
    designs = fitted(system, prepared(method, system).design_batch(system, target), rounding)
    report(system, designs)
    return designs.precoder


def report(system: System, designs: Designs) -> None:
    """Raise if every design failed, and warn of every other fault.

    Faults are not reported under tracing (such as in `jit`), because a call to the host would
    prevent exporting the program or caching it between runs.
    """
    if isinstance(designs.precoder, Weights):
        if is_quantized(system):
            check_precoder(system, designs.precoder, "The method's result")
    elif problem := lost_digits(system, designs.precoder):
        warn(problem)
    for name, (problem, mend) in FAULTS.items():
        flags = getattr(designs, name)
        if is_traced(flags) or not len(found := np.argwhere(flags := np.asarray(flags))):
            continue
        if name == "failed":
            if len(found) == flags.size:
                raise InputError(f"{problem} for every target. {mend}")
            mend = f"The other targets are unaffected, and Refine leaves these at a start. {mend}"
        where = ", ".join(str(index) for index in found[:5].tolist())
        count = f" for {len(found)} of {flags.size} targets, first at {where}" if flags.ndim else ""
        warn(f"{problem}{count}. {mend}")
