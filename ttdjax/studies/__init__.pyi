from .sampling import uniform_aod
from .sweeps import draw_targets, monte_carlo, sweep

__all__ = ["draw_targets", "monte_carlo", "sweep", "uniform_aod"]
