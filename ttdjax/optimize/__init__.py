"""`maximize`, a gradient ascent for any function of any pytree. It knows nothing about antennas."""
