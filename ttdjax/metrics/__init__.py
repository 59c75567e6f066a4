"""These functions give the gain, rate and power of a precoder."""
