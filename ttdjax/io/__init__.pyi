from .hardware.devices import read_device
from .hardware.patterns import read_pattern
from .hardware.touchstone import read_coupling
from .matrices import read_matrices
from .paths import EXAMPLE_PATHS, Paths, read_paths
from .saved.checkpoint import Checkpoint
from .saved.designs import load_design, save_design
from .saved.results import load_results, save_results
from .saved.targets import save_targets
from .tables.small import read_absorption, read_positions

__all__ = [
    "EXAMPLE_PATHS",
    "Checkpoint",
    "Paths",
    "load_design",
    "load_results",
    "read_absorption",
    "read_coupling",
    "read_device",
    "read_matrices",
    "read_paths",
    "read_pattern",
    "read_positions",
    "save_design",
    "save_results",
    "save_targets",
]
