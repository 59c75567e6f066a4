"""These are our own formats. Each has a version, and opens in every later release."""
