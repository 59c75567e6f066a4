"""Targets of a beam (directions, points and sub-bands) and their wavefronts."""
