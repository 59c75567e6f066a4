"""Metrics of a precoder: array gain, rate and power consumption."""
