"""`maximize`, which climbs any function of any pytree. It knows nothing about antennas."""
