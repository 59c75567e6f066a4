"""Antenna arrays, their patterns and their coupling."""
