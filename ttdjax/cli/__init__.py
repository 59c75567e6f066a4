"""This is the command line. Nothing here imports JAX before a command runs."""
