"""Each source of paths has a file here. `ttdjax/io/paths.py` lists them."""
