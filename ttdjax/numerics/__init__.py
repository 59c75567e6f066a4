"""These numerical helpers know nothing about antennas."""
