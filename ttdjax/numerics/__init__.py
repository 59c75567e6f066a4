"""Numerical helpers that are independent of the antenna model."""
