from .estimates import AngleError
from .iterations import convergence
from .metric import Metric
from .sampling import uniform_aod
from .sweeps import draw_targets, monte_carlo, sweep

__all__ = [
    "AngleError",
    "Metric",
    "convergence",
    "draw_targets",
    "monte_carlo",
    "sweep",
    "uniform_aod",
]
