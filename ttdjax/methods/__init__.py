"""The design methods, and the rounding of their results to finite-resolution hardware."""
