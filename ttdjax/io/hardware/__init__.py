"""Readers of the files that describe real antennas and devices."""
