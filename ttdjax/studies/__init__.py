"""Monte Carlo runs and sweeps use every device that JAX sees."""

from ttdjax.studies.sampling import uniform_aod
from ttdjax.studies.sweeps import draw_targets, monte_carlo, sweep

__all__ = ["draw_targets", "monte_carlo", "sweep", "uniform_aod"]
