"""A file for each source of paths. `ttdjax/io/paths.py` lists them."""
