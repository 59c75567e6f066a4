"""These are the design methods, and the rounding to finite hardware."""
