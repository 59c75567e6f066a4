"""`fit` learns parameters that all targets share."""
