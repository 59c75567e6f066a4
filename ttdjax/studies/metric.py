"""Metrics with labels, which say how their results are named and drawn."""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from ttdjax.checks import Numbers, as_finite
from ttdjax.errors import InputError

# A metric takes a system, a precoder and a target of whatever kind the user studies.
MetricFunction = Callable[..., Any]


class Metric(eqx.Module):
    """A metric of a study, with labels for its results.

    A metric that needs no labels can be a plain function.

    Args:
        function: The metric, `(system, precoder, target) -> scalar or vector`, for one target.
        axis: The name and the coordinate values of a vector metric's dimension, such as `("snr_db",
            [0, 10])`. With `None`, the dimension is named `<metric>_index`.
        units: The unit of the metric's values, for labels. `None` means no unit.
        log: Whether figures draw the metric on a logarithmic scale.
    """

    function: MetricFunction
    axis: tuple[str, tuple[float, ...]] | None = eqx.field(static=True)
    units: str | None = eqx.field(static=True, compare=False)
    log: bool = eqx.field(static=True, compare=False)

    def __init__(
        self,
        function: MetricFunction,
        *,
        axis: tuple[str, Numbers] | None = None,
        units: str | None = None,
        log: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(f"function = {function!r:.60} must take (system, precoder, target).")
        self.function, self.units, self.log, self.axis = function, units, bool(log), None
        if axis is not None:
            is_pair = isinstance(axis, tuple | list) and len(axis) == 2 and is_plain_name(axis[0])
            if not is_pair or np.ndim(axis[1]) != 1:
                raise InputError(
                    f"axis = {axis!r:.60} must be a name of letters, digits and underscores, and "
                    "a list of numbers, such as ('snr_db', [0, 10])."
                )
            self.axis = axis[0], tuple(np.asarray(as_finite("axis", axis[1])).tolist())

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def is_plain_name(name: object) -> bool:
    """Tell whether NetCDF and MATLAB accept the name, even with a suffix such as `_ci`."""
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z]\w{0,39}", name, re.ASCII))
