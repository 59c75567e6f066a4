"""What polishing changes in the derivative of `Refine`'s value, and what it costs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ttdjax as tj
from experiments.common import seconds

SYSTEM = tj.System(t_max=200e-12)
PSI = np.linspace(0.55, 1, 46)


def slopes(method: tj.Refine) -> Float[Array, " psi"]:
    """The derivative of the best value with respect to the delay range."""
    value = lambda t_max: method.solve(SYSTEM.replace(t_max=t_max), PSI).value  # noqa: E731
    return jax.jacfwd(value)(jnp.asarray(SYSTEM.t_max))


if __name__ == "__main__":
    for name in ("mean_gain", "min_gain"):
        methods = [tj.Refine(getattr(tj.objectives, name), polish=x) for x in (False, True)]
        rough, polished = map(slopes, methods)
        errors = np.abs(rough / polished - 1)
        times = [seconds(partial(tj.design, SYSTEM, PSI, x), 1) / len(PSI) for x in methods]
        print(
            f"{name}: without polishing the derivative is off by {np.median(errors):.1%} in the "
            f"median and {errors.max():.1%} at most; a design takes {times[0] * 1e3:.2g} ms "
            f"without and {times[1] * 1e3:.2g} ms with it",
            flush=True,
        )
