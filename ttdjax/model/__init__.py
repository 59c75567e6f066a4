"""Systems, precoders, targets and channels, and the signal model that joins them."""
