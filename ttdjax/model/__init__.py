"""This package describes the system, targets, precoders and channels, and the signal model."""
