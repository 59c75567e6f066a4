"""These modules read the files that describe real antennas and devices."""
