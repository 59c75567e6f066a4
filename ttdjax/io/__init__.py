"""Readers and writers. Writes are atomic, and replace a file only when told to."""

from ttdjax.io.paths import EXAMPLE_PATHS, read_paths
from ttdjax.io.saved.checkpoint import Checkpoint
from ttdjax.io.saved.designs import load_design, save_design
from ttdjax.io.saved.results import load_results, save_results
from ttdjax.io.tables.small import read_absorption, read_positions
from ttdjax.model.paths import Paths

__all__ = [
    "EXAMPLE_PATHS",
    "Checkpoint",
    "Paths",
    "load_design",
    "load_results",
    "read_absorption",
    "read_paths",
    "read_positions",
    "save_design",
    "save_results",
]
