"""The command line. No module here imports JAX before a command runs."""
