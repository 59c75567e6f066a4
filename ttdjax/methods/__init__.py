"""The design methods, and rounding to finite hardware."""
