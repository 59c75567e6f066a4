"""Readers of paths, with one module for each source. `ttdjax/io/paths.py` lists them."""
