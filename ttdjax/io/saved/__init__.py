"""The file formats of ttdjax itself. Each has a version, and opens in every later release."""
